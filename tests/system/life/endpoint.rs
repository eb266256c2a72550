//! An HTTP server on loopback whose every response a test writes by hand.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpSocket;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::harness::Identity;
use crate::support::DEADLINE;

pub struct Endpoint {
    pub address: SocketAddr,
    /// Until it listens, the socket refuses connections.
    socket: Option<TcpSocket>,
    calls: (mpsc::UnboundedSender<Call>, mpsc::UnboundedReceiver<Call>),
}

pub struct Call {
    pub line: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// Counts the connections, from 0.
    pub connection: usize,
    /// Sending nothing closes the connection. Dropping it lets the next request come.
    response: mpsc::Sender<Vec<u8>>,
}

impl Endpoint {
    pub fn closed() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        Self {
            address: socket.local_addr().unwrap(),
            socket: Some(socket),
            calls: mpsc::unbounded_channel(),
        }
    }

    pub fn open() -> Self {
        let mut endpoint = Self::closed();
        endpoint.listen(None);
        endpoint
    }

    pub fn listen(&mut self, tls: Option<&Identity>) {
        let (listener, calls) =
            (self.socket.take().unwrap().listen(64).unwrap(), self.calls.0.clone());
        let tls = tls.map(|Identity { cert, key }| {
            let (cert, key) = (
                CertificateDer::from_pem_file(cert).unwrap(),
                PrivateKeyDer::from_pem_file(key).unwrap(),
            );
            // The program has no other library for cryptography.
            #[allow(deprecated)]
            let provider = tokio_rustls::rustls::crypto::ring::default_provider();
            let config = ServerConfig::builder_with_provider(provider.into())
                .with_safe_default_protocol_versions()
                .unwrap();
            TlsAcceptor::from(Arc::new(
                config.with_no_client_auth().with_single_cert(vec![cert], key).unwrap(),
            ))
        });
        tokio::spawn(async move {
            for connection in 0.. {
                let (socket, calls, tls) =
                    (listener.accept().await.unwrap().0, calls.clone(), tls.clone());
                tokio::spawn(async move {
                    match tls {
                        Some(tls) => talk(tls.accept(socket).await.ok()?, connection, calls).await,
                        None => talk(socket, connection, calls).await,
                    }
                });
            }
        });
    }

    pub async fn next(&mut self) -> Call {
        timeout(DEADLINE, self.calls.1.recv()).await.expect("a call").unwrap()
    }

    pub fn has_call(&self) -> bool {
        !self.calls.1.is_empty()
    }
}

impl Call {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| str::from_utf8(value.as_bytes()).unwrap())
    }

    /// Returns whether the connection is still open.
    pub async fn write(&self, bytes: impl Into<Vec<u8>>) -> bool {
        self.response.send(bytes.into()).await.is_ok()
    }

    /// `head` is a status, and perhaps more lines.
    pub async fn respond(self, head: &str, body: &str) {
        self.write(format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
            .await;
    }
}

async fn talk(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    connection: usize,
    calls: mpsc::UnboundedSender<Call>,
) -> Option<()> {
    let mut socket = BufReader::new(socket);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            socket.read_line(&mut head).await.ok().filter(|&bytes| bytes > 0)?;
        }
        let fields = head.lines().skip(1).filter_map(|line| line.split_once(": "));
        let parse = |(name, value): (&str, &str)| {
            (
                name.parse::<HeaderName>().unwrap(),
                HeaderValue::from_bytes(value.as_bytes()).unwrap(),
            )
        };
        let headers: HeaderMap = fields.map(parse).collect();
        let length = headers.get("content-length").map_or("0", |it| it.to_str().unwrap());
        let mut body = vec![0; length.parse().unwrap()];
        socket.read_exact(&mut body).await.ok()?;
        let (response, mut parts) = mpsc::channel::<Vec<u8>>(1);
        calls
            .send(Call { line: head.lines().next()?.into(), headers, body, connection, response })
            .ok()?;
        while let Some(part) = parts.recv().await {
            (!part.is_empty()).then_some(())?;
            socket.write_all(&part).await.ok()?;
            socket.flush().await.ok()?;
        }
    }
}
