//! Just enough of an HTTP client for a node on loopback.

use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Rig, free_port};

#[derive(Clone, Copy)]
pub struct Http {
    pub port: u16,
}

pub struct Response {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Rig {
    /// One server and the node `n0`, ready, with HTTP and these further arguments.
    pub async fn with_http(config: &str, arguments: &[&str]) -> (Self, Http) {
        let (mut rig, port) = (Self::without_nodes().await, free_port());
        rig.folder.write("weir.toml", config);
        let address = format!("127.0.0.1:{port}");
        let node = rig.weir(&["serve", "--config", "weir.toml", "--node-id", "n0"]);
        rig.nodes.insert("n0".into(), node.args(&["--http", &address]).args(arguments).spawn());
        rig.ready().await;
        (rig, Http { port })
    }
}

impl Http {
    pub async fn get(self, path: &str) -> Response {
        self.send(&format!("GET {path}"), &[], "").await
    }

    pub async fn post(self, path: &str, body: impl ToString) -> Response {
        self.send(&format!("POST {path}"), &[], body.to_string()).await
    }

    /// `target` is a method and a path, and each header a whole line.
    pub async fn send(self, target: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Response {
        let (headers, body) = (headers.iter().map(|line| format!("{line}\r\n")), body.as_ref());
        let (headers, length) = (String::from_iter(headers), body.len());
        let head = format!("{target} HTTP/1.0\r\n{headers}Content-Length: {length}\r\n\r\n");
        Response::read(self.open([head.as_bytes(), body].concat()).await).await
    }

    /// A connection on which these bytes have been sent.
    pub async fn open(self, bytes: impl AsRef<[u8]>) -> TcpStream {
        let mut socket = TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        socket.write_all(bytes.as_ref()).await.unwrap();
        socket
    }
}

impl Response {
    /// Reads until the node closes the connection.
    pub async fn read(mut socket: TcpStream) -> Self {
        let mut response = String::new();
        socket.read_to_string(&mut response).await.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        Self { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(it, _)| it.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Asserts the status, and reads the body.
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }
}
