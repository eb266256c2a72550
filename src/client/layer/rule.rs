//! Which limit a request takes, from which partition, and how much of it.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use axum::extract::ConnectInfo;
use axum::http::Method;
use axum::http::request::Parts;

use crate::client::Requirement;
use crate::model::Key;

pub(super) type Reading<T> = Arc<dyn Fn(&Parts) -> T + Send + Sync>;

/// One named limit of a [`LimitLayer`](super::LimitLayer).
///
/// Requests whose key is missing share one partition, so leaving it out escapes no limit.
#[derive(Clone)]
pub struct Rule {
    limit: String,
    routes: Vec<Reading<bool>>,
    partition: Reading<Option<String>>,
    tier: Reading<Option<String>>,
    weight: Reading<u64>,
}

impl Rule {
    /// One unit for every request, from the bucket that all of them share.
    pub fn new(limit: impl Into<String>) -> Self {
        let none: Reading<_> = Arc::new(|_| None);
        let (partition, tier) = (none.clone(), none);
        Self { limit: limit.into(), routes: Vec::new(), partition, tier, weight: Arc::new(|_| 1) }
    }

    /// Only for requests like `/search`, `POST /v1/chat` or `/admin/*`. Each call adds a route.
    pub fn on(mut self, route: &str) -> Self {
        self.routes.push(matcher(route));
        self
    }

    /// A partition for each peer's address, and for each /64 in IPv6.
    ///
    /// Serve with `into_make_service_with_connect_info::<SocketAddr>()`, or put the `SocketAddr` in
    /// the request's extensions. Behind a proxy, use the header that the proxy sets instead.
    pub fn by_address(self) -> Self {
        self.by(|request| {
            let info = request.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| &info.0);
            Some(match info.or(request.extensions.get())?.ip().to_canonical() {
                IpAddr::V4(address) => address.to_string(),
                IpAddr::V6(address) => {
                    format!("{}/64", Ipv6Addr::from(address.to_bits() >> 64 << 64))
                }
            })
        })
    }

    /// A partition for each value of that header.
    pub fn by_header(self, name: &str) -> Self {
        let name = name.to_owned();
        self.by(move |request| {
            Some(String::from_utf8_lossy(request.headers.get(&name)?.as_bytes()).into())
        })
    }

    /// A partition for each key that the closure gives.
    pub fn by(self, key: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        Self { partition: Arc::new(key), ..self }
    }

    /// Uses the numbers of the tier that the closure names.
    pub fn tier_from(
        self,
        tier: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        Self { tier: Arc::new(tier), ..self }
    }

    /// Each request takes this many units.
    pub fn weight(self, weight: u64) -> Self {
        self.weight_from(move |_| weight)
    }

    /// Each request takes as many units as the closure returns.
    pub fn weight_from(self, weight: impl Fn(&Parts) -> u64 + Send + Sync + 'static) -> Self {
        Self { weight: Arc::new(weight), ..self }
    }

    pub(super) fn requirement(&self, request: &Parts) -> Option<Requirement> {
        let applies = self.routes.is_empty() || self.routes.iter().any(|it| it(request));
        applies.then(|| {
            Requirement::new(&self.limit)
                .with_partition(shortened((self.partition)(request)))
                .with_tier(shortened((self.tier)(request)))
                .with_weight((self.weight)(request))
        })
    }
}

impl fmt::Debug for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rule").field("limit", &self.limit).finish_non_exhaustive()
    }
}

/// Hashes a value that is longer than a key may be, as a bearer token can be.
fn shortened(key: Option<String>) -> String {
    match key.unwrap_or_default() {
        key if key.len() <= Key::MAX_BYTES => key,
        key => format!("{:032x}", xxhash_rust::xxh3::xxh3_128(key.as_bytes())),
    }
}

/// The test of whether a request is for a route like `GET /items/*`.
fn matcher(route: &str) -> Reading<bool> {
    let (method, pattern) = match route.trim().split_once(' ') {
        Some((method, path)) => (Some(method.to_uppercase()), path.trim().to_owned()),
        None => (None, route.trim().to_owned()),
    };
    Arc::new(move |request| {
        // Routers answer HEAD with the handler for GET.
        let is_method = |method: &String| {
            request.method == **method || (method == "GET" && request.method == Method::HEAD)
        };
        let path = request.uri.path();
        method.as_ref().is_none_or(is_method)
            && match pattern.strip_suffix('*') {
                Some(prefix) => path.starts_with(prefix),
                None => path.trim_end_matches('/') == pattern.trim_end_matches('/'),
            }
    })
}
