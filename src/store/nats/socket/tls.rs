//! Putting TLS on a socket.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use async_nats::{ConnectError, ConnectErrorKind};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio::task::spawn_blocking;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::handshake::{Duplex, failure};
use crate::store::nats::NatsSettings;

/// Checks the server's certificate against `host`. Files are read anew each time, so rotated files
/// take effect at the next connection.
pub async fn start(
    settings: &NatsSettings,
    host: &str,
    socket: Box<dyn Duplex>,
) -> Result<Box<dyn Duplex>, ConnectError> {
    let settings = settings.clone();
    let preparing = async {
        let config = spawn_blocking(move || client_config(&settings)).await??;
        anyhow::Ok((Arc::new(config), ServerName::try_from(host.to_owned())?))
    };
    let prepared = preparing.await;
    let (config, name) =
        prepared.map_err(|error| failure(ConnectErrorKind::Tls, format!("{error:#}")))?;
    Ok(Box::new(TlsConnector::from(config).connect(name, socket).await?))
}

fn client_config(settings: &NatsSettings) -> anyhow::Result<ClientConfig> {
    // rustls deprecates ring because it has no post-quantum key exchange. async-nats is built with
    // ring here too, so this way a node and a command can reach the same servers.
    #[allow(deprecated)]
    let provider = Arc::new(ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(trusted_roots(settings.ca.as_deref())?);
    let (Some(cert), Some(key)) = (&settings.cert, &settings.key) else {
        return Ok(builder.with_no_client_auth());
    };
    let pem = std::fs::read(key).with_context(|| format!("cannot read {}", key.display()))?;
    // The parser's own error may quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(&pem)
        .ok()
        .with_context(|| format!("{} holds no private key in PEM form", key.display()))?;
    let config = builder.with_client_auth_cert(certificates(cert)?, key);
    config.context("cannot use the client certificate with its key")
}

/// The certificates in the `ca` file if there is one, and otherwise the system's.
fn trusted_roots(ca: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca {
        for certificate in certificates(path)? {
            roots.add(certificate).with_context(|| format!("cannot trust {}", path.display()))?;
        }
        return Ok(roots);
    }
    let found = rustls_native_certs::load_native_certs();
    if let Some(error) = found.errors.first() {
        bail!("cannot load the system's certificates: {error}");
    }
    roots.add_parsable_certificates(found.certs);
    Ok(roots)
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let pem = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    // The parser's own error is left out here too, since one file may hold the key as well.
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => bail!("{} holds no certificates in PEM form", path.display()),
    }
}
