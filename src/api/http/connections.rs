//! Accepting connections, within bounds that keep file descriptors free for NATS.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// Below the usual limit of 1,024 open files. More wait to be accepted.
const MAX_CONNECTIONS: usize = 900;
/// Also ends an idle connection. Proxies keep theirs for up to a minute, and should close first.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
const REST_AFTER_ERROR: Duration = Duration::from_millis(50);
const DRAIN: Duration = Duration::from_secs(3);

pub async fn serve(listener: TcpListener, routes: Router, stop: CancellationToken) {
    let mut connections = JoinSet::new();
    let accept = async {
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            match listener.accept().await {
                Ok((socket, _)) => {
                    drop(connections.spawn(talk(socket, routes.clone(), stop.clone())))
                }
                Err(_) => sleep(REST_AFTER_ERROR).await,
            }
        }
    };
    stop.run_until_cancelled(accept).await;
    drop(listener);
    let _ = timeout(DRAIN, async { while connections.join_next().await.is_some() {} }).await;
}

async fn talk(socket: TcpStream, routes: Router, stop: CancellationToken) {
    let _ = socket.set_nodelay(true);
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    let connection =
        builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes));
    let mut connection = pin!(connection);
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
