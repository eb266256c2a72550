//! The client for HTTP workers and for traces. It keeps connections, and follows no redirect.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A request that meets a connection which its server is closing would cost an attempt. So the node
/// closes first. Gunicorn, which is the quickest of the common servers, closes after 2 s.
const IDLE_TIMEOUT: Duration = Duration::from_millis(1500);
/// A response's status line and headers must fit.
const MAX_HEAD_BYTES: usize = 64 << 10;

pub type HttpClient = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// It trusts the system's certificates, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`.
pub fn new_client() -> HttpClient {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    // rustls deprecates ring because it has no post-quantum key exchange. The connections to NATS
    // use it too, so the program needs only one library for cryptography.
    #[allow(deprecated)]
    let provider = crypto::ring::default_provider();
    let tls = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .expect("ring has the default versions of TLS")
        .with_root_certificates(roots)
        .with_no_client_auth();

    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp);
    Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .http1_max_buf_size(MAX_HEAD_BYTES)
        .build(connector)
}

/// An error of the client in words. The outermost one says only which step has failed.
pub fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(error.source().or(Some(error)), |&it| it.source());
    Vec::from_iter(chain.map(ToString::to_string)).join(": ")
}
