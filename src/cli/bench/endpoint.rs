//! An HTTP worker that answers at once.

use std::collections::HashSet;
use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::traffic::{Body, RUN_TIMEOUT};

/// More than a node has in flight.
const QUEUED_CALLS: usize = 4096;

pub struct Endpoint {
    pub url: String,
    calls: mpsc::Receiver<(Instant, Bytes)>,
    /// Requests on several connections pass each other, so only repeats can be checked.
    seen: HashSet<(String, u32)>,
    _server: AbortOnDropHandle<()>,
}

impl Endpoint {
    pub fn open() -> Result<Self> {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let listener = socket.listen(QUEUED_CALLS as u32)?;
        let (url, (sender, calls)) =
            (format!("http://{}/run", listener.local_addr()?), mpsc::channel(QUEUED_CALLS));
        let _server = AbortOnDropHandle::new(tokio::spawn(serve(listener, sender)));
        Ok(Self { url, calls, seen: HashSet::new(), _server })
    }

    /// When each of the next so many calls came.
    pub async fn receive(&mut self, count: u64) -> Result<Vec<Instant>> {
        let (mut times, mut calls) = (Vec::new(), Vec::new());
        while let missing @ 1.. = count as usize - times.len() {
            let received = timeout(RUN_TIMEOUT, self.calls.recv_many(&mut calls, missing)).await;
            received.with_context(|| format!("runs are missing: none came for {RUN_TIMEOUT:?}"))?;
            for (at, body) in calls.drain(..) {
                let Body { user, n } = Body::read(&body)?;
                ensure!(
                    self.seen.insert((user.into(), n)),
                    "run {n} of the key {user} arrived twice"
                );
                times.push(at);
            }
        }
        Ok(times)
    }
}

async fn serve(listener: TcpListener, calls: mpsc::Sender<(Instant, Bytes)>) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let (calls, _) = (calls.clone(), socket.set_nodelay(true));
        connections.spawn(async move {
            let calls = &calls;
            let answer = |request: Request<Incoming>| async move {
                let body = request.into_body().collect().await?.to_bytes();
                let _ = calls.send((Instant::now(), Bytes::copy_from_slice(&body))).await;
                Ok::<_, hyper::Error>(Response::new(Empty::<Bytes>::new()))
            };
            http1::Builder::new().serve_connection(TokioIo::new(socket), service_fn(answer)).await
        });
    }
}
