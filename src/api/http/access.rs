//! Who may use the API over HTTP.

use std::net::IpAddr;
use std::str::FromStr;

use axum::http::HeaderMap;
use axum::http::uri::Authority;
use subtle::ConstantTimeEq;

use crate::api::{ApiError, Result};

/// Sixteen random hex digits have 64 bits, which is too many to guess over a network.
const MIN_SECRET_BYTES: usize = 16;

#[derive(Clone)]
pub struct Secret(String);

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let text = text.trim();
        if text.len() < MIN_SECRET_BYTES || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "it needs {MIN_SECRET_BYTES} or more ASCII characters, and no spaces; \
                 `openssl rand -hex 16` makes one"
            ));
        }
        Ok(Self(text.into()))
    }
}

impl Secret {
    fn is(&self, given: &str) -> bool {
        self.0.as_bytes().ct_eq(given.as_bytes()).into()
    }
}

#[derive(Clone, Default)]
pub struct Access {
    pub token: Option<Secret>,
    /// This key lets a publisher send events, and do nothing else.
    pub event_key: Option<Secret>,
    /// The server listens on more than loopback.
    pub exposed: bool,
    /// The node has rights on NATS that other programs on its machine may lack.
    pub has_credentials: bool,
}

impl Access {
    pub(super) fn admit(&self, headers: &HeaderMap) -> Result<()> {
        let credentials = text(headers, "Authorization").and_then(|it| it.split_once(' '));
        let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"));
        match (&self.token, bearer) {
            (Some(token), Some((_, given))) if token.is(given.trim()) => Ok(()),
            (Some(_), Some(_)) => Err(ApiError::new(401, "that is not this node's token")),
            (Some(_), None) => Err(ApiError::new(401, "send `Authorization: Bearer <token>`")),
            (None, _) if self.exposed => Err(ApiError::new(
                403,
                "this node listens beyond loopback, so its API is off until it has --http-token",
            )),
            (None, _) if self.has_credentials => Err(ApiError::new(
                403,
                "this node has NATS credentials, so its API is off until it has --http-token",
            )),
            (None, _) => refuse_other_origins(headers),
        }
    }

    /// On loopback, NATS credentials do not close the metrics, which name no key and change
    /// nothing.
    pub(super) fn admit_scrape(&self, headers: &HeaderMap) -> Result<()> {
        let is_open = self.has_credentials && !self.exposed;
        if is_open && refuse_other_origins(headers).is_ok() { Ok(()) } else { self.admit(headers) }
    }

    pub(super) fn admit_events(&self, key: &str, headers: &HeaderMap) -> Result<()> {
        match Vec::from_iter(self.event_key.iter().chain(&self.token))[..] {
            [] => self.admit(headers),
            ref secrets if secrets.iter().any(|secret| secret.is(key)) => Ok(()),
            _ => Err(ApiError::new(401, "that is not this node's event key")),
        }
    }
}

/// Without a token any program on this machine may call, but a web page in its browser may not.
fn refuse_other_origins(headers: &HeaderMap) -> Result<()> {
    let host = text(headers, "Host");
    // A page can point its own name at 127.0.0.1, and would then be of the same origin.
    if host.is_some_and(|host| !names_loopback(host)) {
        let fix = "call this node as localhost or 127.0.0.1, or give it --http-token";
        return Err(ApiError::new(403, format!("the Host header names another machine: {fix}")));
    }
    let is_ours = |origin: &str| origin.split_once("://").is_some_and(|(_, it)| Some(it) == host);
    let is_foreign = text(headers, "Origin").is_some_and(|origin| !is_ours(origin))
        || text(headers, "Sec-Fetch-Site").is_some_and(|it| !["same-origin", "none"].contains(&it));
    if is_foreign { Err(ApiError::new(403, "pages of other origins may not call")) } else { Ok(()) }
}

fn names_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost")
        || name.parse::<IpAddr>().is_ok_and(|it| it.is_loopback())
}

/// A value that is not ASCII reads as empty, and so matches nothing.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderValue;
    use axum::http::header::ORIGIN;

    use super::*;

    const TOKEN: &str = "0123456789abcdef";
    const EVENT_KEY: &str = "fedcba9876543210";

    fn code(access: &Access, headers: &[(&'static str, &str)]) -> u16 {
        let pairs =
            headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        access.admit(&HeaderMap::from_iter(pairs)).map_or_else(|error| error.code, |()| 200)
    }

    #[test]
    fn beyond_loopback_nothing_works_without_the_token() {
        let mut access = Access { exposed: true, ..Access::default() };
        assert_eq!(code(&access, &[("host", "localhost")]), 403);
        assert!(access.admit_events("any", &HeaderMap::new()).is_err());
        (access.token, access.event_key) = (TOKEN.parse().ok(), EVENT_KEY.parse().ok());
        for (given, expected) in [
            (format!("bearer  {TOKEN}"), 200),
            (format!("Bearer {TOKEN}0"), 401),
            (format!("Bearer {EVENT_KEY}"), 401),
            (format!("Basic {TOKEN}"), 401),
            ("Bearer ".into(), 401),
        ] {
            assert_eq!(code(&access, &[("authorization", &given)]), expected, "{given}");
        }
        let admits = |key| access.admit_events(key, &HeaderMap::new()).is_ok();
        assert_eq!([EVENT_KEY, TOKEN, "other", ""].map(admits), [true, true, false, false]);
    }

    #[test]
    fn credentials_leave_the_metrics_open_only_to_programs_on_loopback() {
        let mut access = Access { has_credentials: true, ..Access::default() };
        let page = HeaderMap::from_iter([(ORIGIN, HeaderValue::from_static("null"))]);
        assert_eq!(access.admit_scrape(&HeaderMap::new()), Ok(()));
        assert!(access.admit_scrape(&page).is_err());
        access.exposed = true;
        assert!(access.admit_scrape(&HeaderMap::new()).is_err());
    }

    #[test]
    fn on_loopback_programs_and_the_dashboard_may_call_and_other_pages_may_not() {
        let (access, host) = (Access::default(), ("host", "127.0.0.1:7420"));
        for name in ["127.0.0.1:7420", "LOCALHOST", "[::1]:7420"] {
            assert_eq!(
                code(&access, &[("host", name), ("origin", &format!("http://{name}"))]),
                200
            );
        }
        for foreign in [
            [host, ("origin", "http://127.0.0.1:8080")],
            [host, ("origin", "null")],
            [host, ("sec-fetch-site", "same-site")],
            [host, ("sec-fetch-site", "cross-site")],
            [("host", "localhost.example"), ("origin", "http://localhost.example")],
        ] {
            assert_eq!(code(&access, &foreign), 403, "{foreign:?}");
        }
    }
}
