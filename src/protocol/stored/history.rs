//! How one run has ended: an entry of the history, and what a caller of `submit` waits for.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::forms::DeadReasonForm;
use super::{Entry, Storable};
use crate::model::{DeadReason, FunctionName, Headers, Key, RunId, Tag, Time};
use crate::protocol::header;
use crate::throttle::RunResult;

/// For the message's id, and for the marks around its headers.
const MESSAGE_SPARE_BYTES: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EndedRun {
    pub run_id: RunId,
    pub function: FunctionName,
    pub key: Key,
    pub event: Option<String>,
    pub event_id: Option<String>,
    pub label: Option<Key>,
    pub enqueued: Time,
    pub ended: Time,
    pub end: End,
    pub attempts: u32,
    /// Of a dead run, the cause. Of one that is done, what its last failed attempt ended with.
    pub last_error: Option<Arc<str>>,
    pub result: Option<Arc<RunResult>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    Done,
    /// The run's function has no `worker`, and the runs stream has the run.
    Admitted,
    Dead(#[serde(with = "DeadReasonForm")] DeadReason),
    Filtered,
}

impl Storable for EndedRun {
    fn size_hint(&self) -> usize {
        256 + self.result.as_ref().map_or(0, |result| result.body.len())
    }
}

impl EndedRun {
    pub fn new(entry: &Entry, end: End, at: Time) -> Self {
        Self {
            run_id: entry.run_id(),
            function: entry.function.clone(),
            key: entry.key.clone(),
            event: entry.event_name().map(Into::into),
            event_id: entry.event_id().map(Into::into),
            label: entry.label(),
            enqueued: entry.enqueued,
            ended: at,
            end,
            attempts: 0,
            last_error: None,
            result: None,
        }
    }

    /// The history has one subject for each bucket. So the server's index stays small however many
    /// ids there are, and a search for an id reads about 15 entries in a million.
    pub fn bucket_of(id: &str) -> u16 {
        Tag::of(id).to_bits() as u16
    }

    /// That of the event's id, or else that of the run's.
    pub fn bucket(&self) -> u16 {
        match &self.event_id {
            Some(id) => Self::bucket_of(id),
            None => Self::bucket_of(self.run_id.write(&mut Default::default())),
        }
    }

    /// Why the run is dead, like `failed: attempt 4 of 4: ...`.
    pub fn cause(&self) -> Option<String> {
        let End::Dead(reason) = self.end else { return None };
        Some(format!("{}: {}", reason.as_str(), self.last_error.as_deref().unwrap_or_default()))
    }

    /// Cuts the result as far as it takes to fit one message.
    pub fn encode_within(&self, max_payload: usize) -> Bytes {
        let whole = self.encode();
        let excess = (whole.len() + MESSAGE_SPARE_BYTES).saturating_sub(max_payload);
        let Some(result) = self.result.as_ref().filter(|_| excess > 0) else { return whole };
        let result = Some(result.cut_to(result.body.len().saturating_sub(excess)).into());
        Self { result, ..self.clone() }.encode()
    }

    /// The headers and the body of the run's message on `<namespace>.done.<function>`. An event
    /// that was filtered has no run, and so has none.
    pub fn announcement(&self, entry: &Entry, max_payload: usize) -> Option<(Headers, Bytes)> {
        let mut headers = entry.common_headers();
        // These two describe the event's body, and this message has the result in its place.
        for name in [header::CONTENT_TYPE, "Content-Encoding"] {
            if headers.get(name).is_some() {
                headers = headers.without(name).collect();
            }
        }
        headers.push(
            header::OUTCOME,
            match self.end {
                End::Done => "done",
                End::Admitted => "admitted",
                End::Dead(_) => "dead",
                End::Filtered => return None,
            },
        );
        if let End::Dead(reason) = self.end {
            headers.push(header::REASON, reason.as_str());
        }
        if self.attempts > 0 {
            headers.push(header::ATTEMPT, itoa::Buffer::new().format(self.attempts));
        }
        if let Some(error) = &self.last_error {
            headers.push(header::ERROR, header::words(error));
        }
        headers.push(header::MESSAGE_ID, entry.own_id().write(&mut Default::default()));
        let Some(result) = &self.result else { return Some((headers, Bytes::new())) };
        if let Some(content_type) = &result.content_type {
            headers.push(header::CONTENT_TYPE, content_type);
        }
        let result =
            result.cut_to(max_payload.saturating_sub(headers.wire_bytes() + MESSAGE_SPARE_BYTES));
        if result.is_cut {
            headers.push(header::RESULT_CUT, "true");
        }
        Some((headers, result.body))
    }
}
