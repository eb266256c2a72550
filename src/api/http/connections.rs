//! Accepting connections, within bounds that keep file descriptors free for NATS.
//!
//! At the bound, a new connection takes the place of the one that has been idle longest. A
//! connection is idle unless the node is handling a request of it, so one whose headers come slowly
//! or whose response is not read is idle too.

use std::collections::HashMap;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::CONNECTION;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{self, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{self, AbortHandle, JoinError, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

/// The usual limit is 1,024 open files, and NATS and the logs need some of them.
pub const MAX_CONNECTIONS: usize = 900;
/// A connection buffers this much, 56 MiB for all of them. A request's line and headers must fit.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// This also ends an idle connection. Proxies keep theirs for up to a minute, and should close
/// first.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
/// A client has this long, a slow round trip, to send or read before it may be closed as idle.
const GRACE: Duration = Duration::from_millis(250);
/// How long the rest of a refused body is read and thrown away.
const LINGER: Duration = Duration::from_secs(10);
const REST_AFTER_ERROR: Duration = Duration::from_millis(50);
/// A call ends at most 8 seconds after the node begins to stop, and its response needs time too.
const DRAIN: Duration = Duration::from_secs(12);

#[derive(Default)]
struct Connections {
    tasks: JoinSet<()>,
    open: HashMap<task::Id, (AbortHandle, Arc<State>)>,
    is_crowded: Arc<AtomicBool>,
}

struct State {
    idle_since: Mutex<Option<Instant>>,
    /// This is set while a new connection waits for room. Each response then closes its connection.
    is_crowded: Arc<AtomicBool>,
}

pub async fn serve(listener: TcpListener, routes: Router, stop: CancellationToken) {
    let mut connections = Connections::default();
    let accept = async {
        loop {
            if let Ok((socket, _)) = listener.accept().await {
                connections.reduce_to(MAX_CONNECTIONS - 1).await;
                connections.add(socket, routes.clone(), stop.clone());
            } else {
                // The process may be out of files, under a lower limit than the usual one.
                let fewer = connections.open.len().saturating_sub(1);
                if fewer == 0 || timeout(GRACE, connections.reduce_to(fewer)).await.is_err() {
                    sleep(REST_AFTER_ERROR).await;
                }
            }
        }
    };
    stop.run_until_cancelled(accept).await;
    drop(listener);
    let _ = timeout(DRAIN, connections.reduce_to(0)).await;
}

impl Connections {
    fn add(&mut self, socket: TcpStream, routes: Router, stop: CancellationToken) {
        self.is_crowded.store(false, Ordering::Relaxed);
        let (idle_since, is_crowded) = (Some(Instant::now()).into(), self.is_crowded.clone());
        let state = Arc::new(State { idle_since, is_crowded });
        let task = self.tasks.spawn(talk(socket, routes, state.clone(), stop));
        self.open.insert(task.id(), (task, state));
    }

    /// Closes idle connections, and waits for busy ones, until no more than `count` remain.
    async fn reduce_to(&mut self, count: usize) {
        while let Some(ended) = self.tasks.try_join_next_with_id() {
            self.forget(ended);
        }
        while self.open.len() > count {
            let idle = self.open.values().filter_map(|(task, it)| Some((it.idle_since()?, task)));
            match idle.min_by_key(|(since, _)| *since) {
                Some((since, task)) if since.elapsed() >= GRACE => task.abort(),
                _ => self.is_crowded.store(true, Ordering::Relaxed),
            }
            if let Ok(Some(ended)) = timeout(GRACE / 10, self.tasks.join_next_with_id()).await {
                self.forget(ended);
            }
        }
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), JoinError>) {
        self.open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
    }
}

impl State {
    fn idle_since(&self) -> Option<Instant> {
        *self.idle_since.lock().unwrap()
    }

    fn set_idle(&self, is_idle: bool) {
        *self.idle_since.lock().unwrap() = is_idle.then(Instant::now);
    }
}

async fn talk(mut socket: TcpStream, routes: Router, state: Arc<State>, stop: CancellationToken) {
    let _ = socket.set_nodelay(true);
    let (routes, state) = (&TowerToHyperService::new(routes), &*state);
    let service = service_fn(|request| async move {
        state.set_idle(false);
        let Ok(mut response) = routes.call(request).await;
        state.set_idle(true);
        if state.is_crowded.load(Ordering::Relaxed) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    builder.max_buf_size(MAX_HEAD_BYTES);
    let mut connection = builder.serve_connection(TokioIo::new(&mut socket), service);
    if stop.run_until_cancelled(&mut connection).await.is_none() {
        Pin::new(&mut connection).graceful_shutdown();
        let _ = (&mut connection).await;
    }
    drop(connection);
    state.set_idle(true);
    let _ = socket.shutdown().await;
    // To close a socket that has unread bytes resets it, and the client would miss its refusal.
    let _ = timeout(LINGER, io::copy(&mut socket, &mut io::sink())).await;
}
