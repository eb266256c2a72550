//! Reaching a server: its address, TLS and the sign-in, and what to say when one of them fails.

use async_nats::{ConnectError, ConnectErrorKind, ServerAddr, ServerInfo};
use futures_util::StreamExt;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::codec::Framed;

use super::credentials::Credentials;
use super::frames::{Frame, FrameDecoder};
use super::{CALL_TIMEOUT, closed_by_server, tls};
use crate::store::StoreError;
use crate::store::nats::settings::mentions_certificate;
use crate::store::nats::{NatsSettings, likely_fix};

/// A TCP connection, with or without TLS.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Transport = Framed<Box<dyn Duplex>, FrameDecoder>;

/// A connection on which the server has accepted the sign-in.
pub struct Session {
    pub transport: Transport,
    pub server: ServerInfo,
}

/// The errors are those of async-nats, so that a node and a command give the same advice.
type Result<T> = std::result::Result<T, ConnectError>;

/// Signs in at the first of the servers that can be reached.
pub async fn connect(
    settings: &NatsSettings,
    urls: &[String],
    name: &str,
) -> crate::store::Result<Session> {
    let credentials = Credentials::load(settings).await?;
    let connecting = async {
        let servers: std::io::Result<Vec<ServerAddr>> = urls.iter().map(|it| it.parse()).collect();
        let servers = servers.map_err(|error| failure(ConnectErrorKind::ServerParse, error))?;
        // One `tls://` counts for all servers, so that no failover sends secrets in the clear.
        let wants_tls = settings.tls_first
            || settings.ca.is_some()
            || settings.cert.is_some()
            || servers.iter().any(ServerAddr::tls_required);
        Handshake { settings, credentials, name, wants_tls }.with_any(&servers).await
    };
    connecting.await.map_err(|error| refusal(settings, &error))
}

struct Handshake<'a> {
    settings: &'a NatsSettings,
    credentials: Credentials<'a>,
    name: &'a str,
    wants_tls: bool,
}

impl Handshake<'_> {
    async fn with_any(&self, servers: &[ServerAddr]) -> Result<Session> {
        let mut outcome = Err(failure(ConnectErrorKind::ServerParse, "no server is named"));
        for server in servers {
            outcome = self.with_server(server).await;
            match outcome.as_ref().map_err(ConnectError::kind) {
                // The other servers would refuse the same credentials.
                Ok(_) | Err(ConnectErrorKind::AuthorizationViolation) => break,
                Err(_) => {}
            }
        }
        outcome
    }

    /// Tries each address that the server's name resolves to.
    async fn with_server(&self, server: &ServerAddr) -> Result<Session> {
        if server.is_websocket() {
            return Err(failure(ConnectErrorKind::Configuration, "a node cannot use WebSocket"));
        }
        let addresses = server.socket_addrs().await;
        let mut outcome = Err(failure(ConnectErrorKind::Dns, "the name has no address"));
        for address in addresses.map_err(|error| failure(ConnectErrorKind::Dns, error))? {
            let attempt = async {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                self.on_socket(Box::new(socket), server.host()).await
            };
            let timed_out = |_| Err(ConnectErrorKind::TimedOut.into());
            outcome = timeout(CALL_TIMEOUT, attempt).await.unwrap_or_else(timed_out);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn on_socket(&self, mut socket: Box<dyn Duplex>, host: &str) -> Result<Session> {
        if self.settings.tls_first {
            socket = tls::start(self.settings, host, socket).await?;
        }
        let mut transport = Framed::new(socket, FrameDecoder);
        let Frame::Info(server) = next_frame(&mut transport).await? else {
            return Err(failure(ConnectErrorKind::Io, "the server did not begin with INFO"));
        };
        let uses_tls = self.wants_tls || server.tls_required;
        if uses_tls && !self.settings.tls_first {
            if !server.tls_required && !server.tls_available {
                let cause = format!("TLS is asked for, but the server at {host} does not offer it");
                return Err(failure(ConnectErrorKind::Tls, cause));
            }
            // This discards the read buffer, so nothing that came in the clear passes for secure.
            let socket = tls::start(self.settings, host, transport.into_inner()).await?;
            transport = Framed::new(socket, FrameDecoder);
        }
        let server = self.sign_in(&mut transport, *server, uses_tls).await?;
        Ok(Session { transport, server })
    }

    /// Returns the server's latest `INFO`.
    async fn sign_in(
        &self,
        transport: &mut Transport,
        mut server: ServerInfo,
        uses_tls: bool,
    ) -> Result<ServerInfo> {
        let mut options = json!({
            "name": self.name,
            "lang": "rust",
            "version": env!("CARGO_PKG_VERSION"),
            // With this, the server sends an `INFO` whenever its cluster changes.
            "protocol": 1,
            "verbose": false,
            "pedantic": false,
            // A node listens to some of its own messages.
            "echo": true,
            "headers": true,
            "no_responders": true,
            "tls_required": uses_tls,
        });
        for (field, value) in self.credentials.fields(&server.nonce)? {
            options[field] = value.into();
        }
        // The first `PONG` means that the server has let us in. From 2.12 an `INFO` follows it,
        // with the account's own `max_payload`, and the second `PONG` shows that this is in too.
        write(transport, &format!("CONNECT {options}\r\nPING\r\nPING\r\n")).await?;
        let mut pongs = 0;
        while pongs < 2 {
            match next_frame(transport).await? {
                Frame::Pong => pongs += 1,
                Frame::Info(newer) => server = *newer,
                Frame::Ping => write(transport, "PONG\r\n").await?,
                _ => {}
            }
        }
        Ok(server)
    }
}

async fn write(transport: &mut Transport, lines: &str) -> std::io::Result<()> {
    transport.get_mut().write_all(lines.as_bytes()).await?;
    transport.get_mut().flush().await
}

/// During the handshake, any `-ERR` is a refusal.
async fn next_frame(transport: &mut Transport) -> Result<Frame> {
    match transport.next().await.ok_or_else(closed_by_server)?? {
        Frame::Error(text) if text.eq_ignore_ascii_case("authorization violation") => {
            Err(ConnectErrorKind::AuthorizationViolation.into())
        }
        Frame::Error(text) => {
            Err(failure(ConnectErrorKind::Io, format!("the server says: {text}")))
        }
        frame => Ok(frame),
    }
}

pub fn failure(kind: ConnectErrorKind, cause: impl Into<async_nats::Error>) -> ConnectError {
    ConnectError::with_source(kind, cause)
}

/// Sorts a failure into `Unavailable`, which waiting may end, or `Unusable`, which needs the
/// operator.
fn refusal(settings: &NatsSettings, error: &ConnectError) -> StoreError {
    let (urls, fix) = (settings.urls.join(", "), likely_fix(error));
    let message = format!("cannot connect to NATS at {urls}: {error}\n{fix}");
    match error.kind() {
        ConnectErrorKind::Dns | ConnectErrorKind::TimedOut | ConnectErrorKind::Io
            if !mentions_certificate(error) =>
        {
            StoreError::Unavailable(message)
        }
        _ => StoreError::Unusable(message),
    }
}
