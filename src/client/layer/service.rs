//! One request's way through the layer.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use tower_service::Service;

use super::{LimitLayer, error_body};
use crate::client::{Error, Lease, Reservation, Usage, Verdict};

/// The service that a [`LimitLayer`] makes.
#[derive(Clone, Debug)]
pub struct LimitService<S> {
    pub(super) inner: S,
    pub(super) layer: Arc<LimitLayer>,
}

impl<S, B> Service<Request<B>> for LimitService<S>
where
    S: Service<Request<B>, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
    B: Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    /// The inner service is made ready only after a grant, so that a waiting request holds none of
    /// its capacity.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let Self { mut inner, layer } = self.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let lease = match layer.admit(&head).await {
                Ok(lease) => lease,
                Err(refusal) => return Ok(refusal),
            };
            std::future::poll_fn(|context| inner.poll_ready(context)).await?;
            let response = inner.call(Request::from_parts(head, body)).await?.into_response();
            Ok(match lease {
                Some(lease) => with_lease(lease, response),
                None => response,
            })
        })
    }
}

impl LimitLayer {
    async fn admit(&self, request: &Parts) -> Result<Option<Lease>, Response> {
        if self.exemptions.iter().any(|is_exempt| is_exempt(request)) {
            return Ok(None);
        }
        let needs = Vec::from_iter(self.rules.iter().filter_map(|rule| rule.requirement(request)));
        if needs.is_empty() {
            return Ok(None);
        }
        let (status, mut response) =
            match self.limiter.reserve(Reservation::new(needs).with_wait(self.wait)).await {
                Ok(Verdict::Granted(lease)) => return Ok(Some(lease)),
                Ok(Verdict::Denied(denial)) => {
                    let mut response = (self.denial_body)(&denial);
                    add_headers(&mut response, denial.headers());
                    (StatusCode::TOO_MANY_REQUESTS, response)
                }
                Err(Error::Overweight(cause)) => {
                    (StatusCode::TOO_MANY_REQUESTS, error_body("overweight", &cause))
                }
                Err(error @ (Error::UnknownLimit(_) | Error::Invalid(_))) => {
                    tracing::error!(%error, "the layer's rules do not fit the limits");
                    let body = error_body("internal", "the rate limits are misconfigured");
                    (StatusCode::INTERNAL_SERVER_ERROR, body)
                }
                Err(error) => {
                    tracing::warn!(%error, "the limiter cannot decide");
                    if self.fails_open {
                        return Ok(None);
                    }
                    let body = error_body("unavailable", "the rate limits cannot be checked");
                    (StatusCode::SERVICE_UNAVAILABLE, body)
                }
            };
        *response.status_mut() = status;
        Err(response)
    }
}

fn with_lease(lease: Lease, mut response: Response) -> Response {
    add_headers(&mut response, lease.headers());
    let (usage, holds_slots) = (response.extensions_mut().remove(), lease.holds_slots());
    let completion = scopeguard::guard(lease, move |lease| {
        if let Some(Err(error)) = usage.map(|usage: Usage| lease.complete_later(&usage)) {
            tracing::error!(%error, "a response's usage is ignored");
        }
    });
    if holds_slots {
        // The body owns this closure, so the slots are held until the body has been sent. Unlike
        // `map_frame`, `map_err` passes on the body's length.
        let keep_completion = move |error| {
            let _ = &completion;
            error
        };
        response.map(|body| Body::new(body.map_err(keep_completion)))
    } else {
        response
    }
}

fn add_headers(response: &mut Response, headers: impl Iterator<Item = (&'static str, String)>) {
    for (name, value) in headers {
        if let Ok(value) = HeaderValue::try_from(value) {
            response.headers_mut().insert(name, value);
        }
    }
}
