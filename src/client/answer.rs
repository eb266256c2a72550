//! What a worker says of a run that it has done.

use async_nats::HeaderMap;
use bytes::Bytes;
use serde::Serialize;

use super::{Error, Usage};
use crate::protocol::header;

/// A run's result, for its history and for a caller who [waits](super::Client::submit_and_wait).
///
/// ```no_run
/// # async fn example(client: weir::Client) -> Result<(), weir::Error> {
/// let work = async |run: weir::Run| Ok(weir::Answer::json(&run.body().len())?);
/// client.worker("measure")?.run(work).await
/// # }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    body: Bytes,
    is_json: bool,
    usage: Usage,
}

impl Answer {
    /// The result as JSON.
    pub fn json(result: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        Ok(Self {
            is_json: true,
            ..Self::bytes(serde_json::to_vec(result).map_err(Error::invalid)?)
        })
    }

    /// A result that is already encoded.
    pub fn bytes(body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    /// Settles the run's named limits with what it has used.
    #[must_use]
    pub fn with_usage(self, usage: Usage) -> Self {
        Self { usage, ..self }
    }

    pub(super) fn into_reply(self) -> (HeaderMap, Bytes) {
        let mut headers = self.usage.reply_headers();
        if self.is_json {
            headers.insert(header::CONTENT_TYPE, "application/json");
        }
        (headers, self.body)
    }
}

impl<T: Into<Usage>> From<T> for Answer {
    fn from(usage: T) -> Self {
        Self::default().with_usage(usage.into())
    }
}
