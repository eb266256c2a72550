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
    /// The name for which the server's certificate was checked, if the connection has TLS.
    pub tls_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub url: String,
    /// The name that the server's certificate must have, if it is not the URL's host.
    pub tls_name: Option<String>,
}

/// Starts the message for a server or an account that takes no more connections.
const OVER_CONNECTION_LIMIT: &str = "NATS allows no more connections";

pub fn is_over_connection_limit(error: &StoreError) -> bool {
    error.to_string().starts_with(OVER_CONNECTION_LIMIT)
}

/// The errors are those of async-nats, so that a node and a command give the same advice.
type Result<T> = std::result::Result<T, ConnectError>;

/// Signs in at the first of the servers that can be reached.
pub async fn connect<'a>(
    settings: &NatsSettings,
    addresses: &'a [Address],
    name: &str,
) -> crate::store::Result<Session> {
    let credentials = Credentials::load(settings).await?;
    let connecting = async {
        let parse = |it: &'a Address| Ok((it.url.parse()?, it.tls_name.as_deref()));
        let servers: std::io::Result<Vec<(ServerAddr, _)>> = addresses.iter().map(parse).collect();
        let servers = servers.map_err(|error| failure(ConnectErrorKind::ServerParse, error))?;
        // One `tls://` counts for all servers, so that no failover sends secrets in the clear.
        let wants_tls = settings.tls_first
            || settings.ca.is_some()
            || settings.cert.is_some()
            || servers.iter().any(|(server, _)| server.tls_required());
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
    async fn with_any(&self, servers: &[(ServerAddr, Option<&str>)]) -> Result<Session> {
        let mut outcome = Err(failure(ConnectErrorKind::ServerParse, "no server is named"));
        for (server, tls_name) in servers {
            outcome = self.with_server(server, tls_name.unwrap_or(server.host())).await;
            match outcome.as_ref().map_err(ConnectError::kind) {
                // The other servers would refuse the same credentials.
                Ok(_) | Err(ConnectErrorKind::AuthorizationViolation) => break,
                Err(_) => {}
            }
        }
        outcome
    }

    /// Tries each address that the server's name resolves to.
    async fn with_server(&self, server: &ServerAddr, tls_name: &str) -> Result<Session> {
        if server.is_websocket() {
            return Err(failure(ConnectErrorKind::Configuration, "a node cannot use WebSocket"));
        }
        let addresses = server.socket_addrs().await;
        let mut outcome = Err(failure(ConnectErrorKind::Dns, "the name has no address"));
        for address in addresses.map_err(|error| failure(ConnectErrorKind::Dns, error))? {
            let attempt = async {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                self.on_socket(Box::new(socket), tls_name).await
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
        Ok(Session { transport, server, tls_name: uses_tls.then(|| host.into()) })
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
    let cause = error.to_string();
    if cause.contains("maximum") && cause.contains("connections exceeded") {
        return StoreError::Unusable(format!(
            "{OVER_CONNECTION_LIMIT} at {urls} ({cause}). A node needs 2, and takes 4 where it \
             can. Raise max_connections for the account or the server, or stop other clients."
        ));
    }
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
