//! A loopback proxy between one node and the NATS servers, which a test can cut.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::Nats;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Open,
    /// Nothing passes. What was sent meanwhile arrives once it is open, as after a network's fault.
    Stalled,
    /// Every connection is closed.
    Broken,
    /// Open, until the node sends this text. That still arrives, but the path is deaf from there.
    DeafAfter(&'static str),
    /// What the node sends arrives, and nothing comes back.
    Deaf,
    /// Open, but so many requests to this subject go to one that nobody serves.
    Unserved(&'static str, u32),
}

pub struct Proxy {
    pub url: String,
    path: watch::Sender<Path>,
    _acceptor: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn start(nats: &Nats) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("nats://{}", listener.local_addr().unwrap());
        let servers = Vec::from_iter(nats.urls().iter().map(|url| url.replace("nats://", "")));
        let path = watch::Sender::new(Path::Open);
        let acceptor = tokio::spawn(accept(listener, servers, path.clone()));
        Self { url, path, _acceptor: AbortOnDropHandle::new(acceptor) }
    }

    pub fn set(&self, path: Path) {
        self.path.send_replace(path);
    }

    pub fn path(&self) -> Path {
        *self.path.borrow()
    }
}

async fn accept(listener: TcpListener, servers: Vec<String>, path: watch::Sender<Path>) {
    let mut connections = JoinSet::new();
    while let Ok((node, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let server = fastrand::choice(&servers).unwrap().clone();
        connections.spawn(carry(node, server, path.clone()));
    }
}

async fn carry(mut node: TcpStream, server: String, path: watch::Sender<Path>) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    node.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_node, to_node), (from_server, to_server)) = (node.split(), server.split());
    let mut changes = path.subscribe();
    tokio::select! {
        biased;
        _ = changes.wait_for(|&path| path == Path::Broken) => Ok(()),
        ended = pump(from_node, to_server, &path, &[Path::Stalled]) => ended,
        ended = pump(from_server, to_node, &path, &[Path::Stalled, Path::Deaf]) => ended,
    }
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    path: &watch::Sender<Path>,
    held_while: &[Path],
) -> io::Result<()> {
    let (mut buffer, mut changes) = (vec![0; 64 << 10], path.subscribe());
    loop {
        let count = from.read(&mut buffer).await?;
        let now = changes.wait_for(|path| !held_while.contains(path)).await.map(|path| *path);
        if count == 0 {
            return Ok(());
        }
        if let Ok(Path::DeafAfter(text)) = now
            && String::from_utf8_lossy(&buffer[..count]).contains(text)
        {
            path.send_replace(Path::Deaf);
        }
        if let Ok(Path::Unserved(subject, times @ 1..)) = now
            && let Some(at) =
                buffer[..count].windows(subject.len()).position(|it| it == subject.as_bytes())
        {
            buffer[at] = b'_';
            path.send_replace(Path::Unserved(subject, times - 1));
        }
        to.write_all(&buffer[..count]).await?;
    }
}
