//! How an attempt went wrong, and the reply that says so.

use std::fmt::Display;
use std::time::Duration;

use async_nats::HeaderMap;

use super::error::Cause;
use super::{Error, Usage};
use crate::protocol::header;

/// The message travels in a header, of which a node keeps 4 KiB: 1,000 characters of up to 4 bytes.
const MAX_MESSAGE_CHARS: usize = 1000;

/// What a worker's closure returns for an attempt that did not finish its run.
///
/// `?` turns any error into a [`retry`](Self::retry), except that data of the wrong shape
/// ([`Error::Data`]) is [`fatal`](Self::fatal).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    code: u16,
    message: String,
    retry_after: Option<Duration>,
    limit: Option<String>,
    /// It is boxed so that a `Result` with a failure stays small.
    usage: Box<Usage>,
    is_requeue: bool,
}

impl Failure {
    /// The run is tried again after a backoff, until its `attempts` are used up.
    pub fn retry(message: impl Display) -> Self {
        Self::new(500, message)
    }

    /// The retry comes no sooner than this, even if the backoff is shorter.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let failure = weir::Failure::retry("down for maintenance").after(Duration::from_secs(90));
    /// ```
    ///
    /// This replaces the wait of a [`rate_limited`](Self::rate_limited), and means nothing to a
    /// [`fatal`](Self::fatal) or a [`requeue`](Self::requeue).
    pub fn after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }

    /// Hands the run back, for a worker that is about to stop. The run keeps its place and its
    /// attempt, and no cooldown begins. So a worker that goes on taking runs may get it again at
    /// once.
    pub fn requeue() -> Self {
        // A node that does not know `Weir-Requeue` would take a reply without a code for done.
        Self { is_requeue: true, ..Self::new(503, "the worker handed the run back") }
    }

    /// The provider answered 429. The key cools down this long; the run keeps its place and
    /// attempt.
    pub fn rate_limited(retry_after: Duration) -> Self {
        Self { retry_after: Some(retry_after), ..Self::new(429, "rate limited") }
    }

    /// Like [`rate_limited`](Self::rate_limited), but that named limit cools down instead of the
    /// key. Several limits are separated by commas, as in `"rpm, tpm"`.
    pub fn limit_reached(limit: &str, retry_after: Duration) -> Self {
        Self {
            limit: Some(limit.replace(char::is_control, " ")),
            ..Self::rate_limited(retry_after)
        }
    }

    /// Settles the attempt's named limits against what it used although it failed, and passes on
    /// the provider's headers.
    pub fn with_usage(self, usage: Usage) -> Self {
        Self { usage: usage.into(), ..self }
    }

    /// Another attempt would not help, so the run is dead as `failed`.
    pub fn fatal(message: impl Display) -> Self {
        Self::new(400, message)
    }

    fn new(code: u16, message: impl Display) -> Self {
        let one_line = format!("{message:#}").replace(char::is_control, " ");
        Self {
            code,
            message: one_line.chars().take(MAX_MESSAGE_CHARS).collect(),
            retry_after: None,
            limit: None,
            usage: Usage::new().into(),
            is_requeue: false,
        }
    }

    pub(super) fn headers(&self) -> HeaderMap {
        let mut headers = self.usage.reply_headers();
        self.limit.iter().for_each(|limit| headers.insert(header::LIMIT, limit.as_str()));
        headers.insert(header::SERVICE_ERROR_CODE, self.code.to_string());
        headers.insert(header::SERVICE_ERROR, self.message.as_str());
        if let Some(wait) = self.retry_after {
            headers.insert(header::RETRY_AFTER, wait.as_secs_f64().to_string());
        }
        if self.is_requeue {
            headers.insert(header::REQUEUE, "1");
        }
        headers
    }
}

impl<E: Into<Cause>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        match error.downcast_ref() {
            Some(Error::Data(_)) => Self::fatal(error),
            _ => Self::retry(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bad_data_is_fatal_by_itself() {
        assert_eq!(Failure::from(Error::Data("no field".into())).code, 400);
        assert_eq!(Failure::from(Error::Unacknowledged).code, 500);
        assert_eq!(Failure::from(std::io::Error::other("reset")), Failure::retry("reset"));
    }

    #[test]
    fn any_message_fits_in_a_header() {
        let headers = Failure::fatal(format!("a\r\nb{}", "é".repeat(100_000))).headers();
        let message = headers.get("Nats-Service-Error").unwrap().as_str();
        assert!(message.starts_with("a  bé"));
        assert_eq!(message.chars().count(), MAX_MESSAGE_CHARS);
    }
}
