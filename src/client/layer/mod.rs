//! A limiter in front of an HTTP service.

mod rule;
mod service;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde_json::json;

pub use rule::Rule;
pub use service::LimitService;

use self::rule::Reading;
use super::{Denial, Limiter};

/// A tower layer that takes named limits for each request, and answers 429 when it cannot.
///
/// A request takes the limits of all its rules or none, and holds its concurrency slots until its
/// response has been sent. A handler settles real weights by putting a [`Usage`](super::Usage) in
/// its response's extensions. Responses carry the `X-RateLimit-*` headers of the strictest limit.
///
/// ```
/// # fn main() -> Result<(), weir::Error> {
/// use weir::{LimitLayer, Limiter, Rule};
///
/// let limiter = Limiter::in_process(r#"limits.api = { limit = 60, period = "1m", burst = 10 }"#)?;
/// let layer = LimitLayer::new(limiter)
///     .rule(Rule::new("api").by_header("x-api-key").on("GET /items/*"))
///     .rule(Rule::new("api").by_header("x-api-key").on("POST /search").weight(5))
///     .exempt(|request| request.uri.path() == "/healthz");
/// let app: axum::Router = axum::Router::new().layer(layer);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct LimitLayer {
    limiter: Limiter,
    rules: Vec<Rule>,
    exemptions: Vec<Reading<bool>>,
    wait: Duration,
    fails_open: bool,
    denial_body: Arc<dyn Fn(&Denial) -> Response + Send + Sync>,
}

impl LimitLayer {
    /// The layer limits nothing until it has a [`rule`](Self::rule).
    pub fn new(limiter: Limiter) -> Self {
        let (rules, exemptions, wait, fails_open) = Default::default();
        let denial_body = Arc::new(|denial: &Denial| {
            let limits = Vec::from_iter(denial.limits()).join(", ");
            error_body("rate_limited", &format!("over the limit: {limits}"))
        });
        Self { limiter, rules, exemptions, wait, fails_open, denial_body }
    }

    /// Adds a limit.
    pub fn rule(mut self, rule: Rule) -> Self {
        self.rules.push(rule);
        self
    }

    /// Lets through, uncounted, the requests for which the closure is true.
    pub fn exempt(mut self, test: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.exemptions.push(Arc::new(test));
        self
    }

    /// Holds a request in line for up to this long before it is denied.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    /// Lets requests through while the limiter cannot decide. The default is to answer 503.
    pub fn fail_open(self) -> Self {
        Self { fails_open: true, ..self }
    }

    /// Replaces the JSON body of a 429. The status and the limit's headers are set afterwards.
    pub fn denial_body<R: IntoResponse>(
        self,
        body: impl Fn(&Denial) -> R + Send + Sync + 'static,
    ) -> Self {
        Self { denial_body: Arc::new(move |denial| body(denial).into_response()), ..self }
    }
}

impl<S> tower_layer::Layer<S> for LimitLayer {
    type Service = LimitService<S>;

    fn layer(&self, inner: S) -> LimitService<S> {
        LimitService { inner, layer: Arc::new(self.clone()) }
    }
}

impl fmt::Debug for LimitLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitLayer").field("rules", &self.rules).finish_non_exhaustive()
    }
}

fn error_body(code: &str, message: &str) -> Response {
    Json(json!({ "error": { "code": code, "message": message } })).into_response()
}
