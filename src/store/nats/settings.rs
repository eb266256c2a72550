//! How to reach a NATS server.

use std::path::PathBuf;

use async_nats::{ConnectError, ConnectErrorKind, ConnectOptions};

/// Addresses, credentials and TLS files.
#[derive(Clone, Default)]
pub struct NatsSettings {
    /// The addresses hold no credentials, since errors and logs show them.
    pub urls: Vec<String>,
    pub creds: Option<PathBuf>,
    /// A seed, not a path.
    pub nkey: Option<String>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub token: Option<String>,
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub tls_first: bool,
    pub jetstream_domain: Option<String>,
    pub inbox_prefix: Option<String>,
}

impl NatsSettings {
    /// Whether the server is told who connects. A client certificate counts.
    pub fn has_credentials(&self) -> bool {
        let Self { creds, nkey, user, token, cert, .. } = self;
        creds.is_some() || nkey.is_some() || user.is_some() || token.is_some() || cert.is_some()
    }

    /// The options of async-nats, for a command's connection.
    pub async fn options(&self, connection_name: &str) -> std::io::Result<ConnectOptions> {
        let mut options = ConnectOptions::new().name(connection_name);
        if let Some(path) = &self.creds {
            options = options.credentials_file(path).await?;
        }
        if let Some(seed) = &self.nkey {
            options = options.nkey(seed.clone());
        }
        if let Some(user) = &self.user {
            options =
                options.user_and_password(user.clone(), self.password.clone().unwrap_or_default());
        }
        if let Some(token) = &self.token {
            options = options.token(token.clone());
        }
        if let Some(path) = &self.ca {
            options = options.add_root_certificates(path.clone()).require_tls(true);
        }
        if let (Some(cert), Some(key)) = (&self.cert, &self.key) {
            options = options.add_client_certificate(cert.clone(), key.clone()).require_tls(true);
        }
        if self.tls_first {
            options = options.tls_first();
        }
        if let Some(prefix) = &self.inbox_prefix {
            options = options.custom_inbox_prefix(prefix);
        }
        Ok(options)
    }
}

/// A refused certificate can come as an error of I/O, and then only its text shows the cause.
pub(super) fn mentions_certificate(error: &ConnectError) -> bool {
    error.to_string().to_lowercase().contains("certificate")
}

pub fn likely_fix(error: &ConnectError) -> &'static str {
    match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            "Check --creds, --nkey, --user and --password, or --token."
        }
        ConnectErrorKind::Tls if error.to_string().contains("does not offer") => {
            "Turn TLS on at the server, or use nats:// without --tls-ca and --tls-cert."
        }
        kind if kind == ConnectErrorKind::Tls || mentions_certificate(error) => {
            "Check --tls-ca, and --tls-cert and --tls-key if the server verifies its clients."
        }
        ConnectErrorKind::TimedOut => "Check --nats, and whether the server needs --tls-first.",
        _ => "Check --nats or NATS_URL. `weir dev` starts a server on this machine.",
    }
}
