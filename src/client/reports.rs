//! Asking for one run, and for what has become of runs.

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::{Client, Error, Event, function_name};
use crate::model::{Headers, Time};
use crate::protocol::header;

/// A node answers within 8 s, and a call allows 3 s by itself.
const SLOW_CALL: Duration = Duration::from_secs(6);

/// How far a run has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RunState {
    /// It is in its line.
    Waiting,
    /// It has started. [`Client::explain_event`] tells more of a run for a worker.
    Admitted,
    /// A worker has it.
    Running,
    /// An attempt has failed, and the next is not due yet.
    BackingOff,
    /// A worker has done it.
    Done,
    /// It could neither start nor wait.
    Rejected,
    /// It will not run, unless its dead letter is replayed.
    Dead,
    /// The function's `if` was false for the event.
    Filtered,
    /// A state that this version of the client does not know.
    #[serde(other)]
    Other,
}

/// What a node says of one run.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct RunReport {
    /// The same as [`Run::id`](super::Run::id).
    pub run_id: String,
    /// The run's function.
    #[serde(default)]
    pub function: String,
    /// How far it has come.
    pub state: RunState,
    /// Its attempts so far. Only [`Client::explain_event`] counts them.
    #[serde(default)]
    pub attempts: u32,
    /// What its last failed attempt ended with. Only [`Client::explain_event`] gives it.
    pub last_error: Option<String>,
    /// Why it is dead.
    pub error: Option<String>,
    /// The worker has replied with more than the result holds.
    #[serde(default)]
    pub result_cut: bool,
    result: Option<Box<RawValue>>,
    result_base64: Option<String>,
}

impl RunReport {
    /// The body of the worker's reply. It is empty unless the run is done.
    pub fn result_bytes(&self) -> Vec<u8> {
        let other = self.result_base64.as_ref().and_then(|it| BASE64_STANDARD.decode(it).ok());
        other.or_else(|| Some(self.result.as_ref()?.get().into())).unwrap_or_default()
    }

    /// Reads the result as JSON. No result reads as `null`.
    pub fn result<T: DeserializeOwned>(&self) -> Result<T, Error> {
        if self.result_cut || self.result_base64.is_some() {
            return Err(Error::Data("the result is cut, or is not JSON".into()));
        }
        let json = self.result.as_deref().map_or("null", RawValue::get);
        serde_json::from_str(json).map_err(|error| Error::Data(error.to_string()))
    }
}

/// How far the runs with one label have come.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LabelStatus {
    /// Runs in their lines, or between attempts.
    pub waiting: u64,
    /// Runs that a worker has.
    pub running: u64,
    /// When the last waiting run starts. `None` if none waits, or if time alone won't start one.
    pub drained_at: Option<SystemTime>,
}

/// Which dead letters and history to [erase](Client::purge). Each method narrows the choice.
///
/// ```
/// let purge = weir::Purge::default().function("webhook").key("tenant-7");
/// ```
#[derive(Clone, Debug, Default, Serialize)]
pub struct Purge(serde_json::Map<String, serde_json::Value>);

impl Purge {
    /// Only runs of this function.
    #[must_use]
    pub fn function(self, name: &str) -> Self {
        self.with("function", name)
    }

    /// Only runs with this key.
    #[must_use]
    pub fn key(self, key: &str) -> Self {
        self.with("key", key)
    }

    /// Only runs with this label.
    #[must_use]
    pub fn label(self, label: &str) -> Self {
        self.with("label", label)
    }

    /// Only runs that are dead for this reason, such as `cancelled`.
    #[must_use]
    pub fn reason(self, reason: &str) -> Self {
        self.with("reason", reason)
    }

    /// Only runs that ended before then.
    #[must_use]
    pub fn before(self, time: SystemTime) -> Self {
        self.with("before", &Time::from(time).to_string())
    }

    fn with(mut self, field: &str, value: &str) -> Self {
        self.0.insert(field.into(), value.into());
        self
    }
}

impl Client {
    /// Asks for one run of a function, and says whether it has started, waits or was rejected. The
    /// event's data must be JSON.
    pub async fn submit(&self, function: &str, event: Event) -> Result<RunReport, Error> {
        self.submit_and_wait(function, event, Duration::ZERO).await
    }

    /// Like [`submit`](Self::submit), for a function with `worker`. It returns when the run is done
    /// or dead, or else after `wait`, which is 5 minutes at most. An event with an id can be
    /// submitted again within the duplicate window, and then waits for the same run.
    ///
    /// ```no_run
    /// # async fn example(client: weir::Client) -> Result<(), weir::Error> {
    /// let event = weir::Event::json(&serde_json::json!({ "prompt": "Hello" }))?.with_id("chat-7");
    /// let run = client.submit_and_wait("chat", event, std::time::Duration::from_secs(30)).await?;
    /// if run.state == weir::RunState::Done {
    ///     println!("{}", run.result::<String>()?);
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn submit_and_wait(
        &self,
        function: &str,
        event: Event,
        wait: Duration,
    ) -> Result<RunReport, Error> {
        #[derive(Serialize)]
        struct Request<'a> {
            function: &'a str,
            data: &'a RawValue,
            id: Option<&'a str>,
            headers: std::collections::BTreeMap<&'a str, &'a str>,
            wait: f64,
        }
        function_name(function)?;
        let is_packed = Headers::means_msgpack(event.headers().get(header::CONTENT_TYPE));
        let data =
            serde_json::from_slice(if event.body.is_empty() { b"{}" } else { &event.body }).ok();
        let data = data.filter(|_| !is_packed).ok_or_else(|| {
            Error::invalid("`submit` takes only JSON; use `start` for other data")
        })?;
        let headers = event.headers().without(header::MESSAGE_ID).collect();
        let request = Request { function, data, id: event.id(), headers, wait: wait.as_secs_f64() };
        let report = self.call_once("submit", wait.saturating_add(SLOW_CALL), &request).await?;
        Ok(RunReport { function: function.into(), ..report })
    }

    /// The runs of the event with that id, ended or not, in the functions with `history`.
    pub async fn explain_event(&self, event_id: &str) -> Result<Vec<RunReport>, Error> {
        #[derive(Deserialize)]
        struct Reply {
            runs: Vec<RunReport>,
        }
        let reply: Reply =
            self.call("explain", Duration::ZERO, |_| json!({ "event_id": event_id })).await?;
        Ok(reply.runs)
    }

    /// How far a function's runs with that label have come, in all keys.
    pub async fn label_status(&self, function: &str, label: &str) -> Result<LabelStatus, Error> {
        #[derive(Deserialize)]
        struct Reply {
            waiting: u64,
            running: u64,
            drained_at: Option<Time>,
        }
        let request = |_| json!({ "function": function, "label": label });
        let Reply { waiting, running, drained_at } =
            self.call("status", Duration::ZERO, request).await.map_err(|error| match error {
                // The limiter's `status` is of a limit, and this one is of a function.
                Error::UnknownLimit(why) => Error::NotFound(why),
                error => error,
            })?;
        Ok(LabelStatus { waiting, running, drained_at: drained_at.map(Into::into) })
    }

    /// Makes a function's waiting runs with that label dead as `cancelled`, and returns their count.
    pub async fn cancel_label(&self, function: &str, label: &str) -> Result<u64, Error> {
        #[derive(Deserialize)]
        struct Reply {
            cancelled: u64,
        }
        let request = json!({ "function": function, "label": label });
        Ok(self.call_once::<Reply>("cancel", SLOW_CALL, &request).await?.cancelled)
    }

    /// Erases dead letters and history for good, and returns how many letters and entries they were.
    pub async fn purge(&self, mut which: Purge) -> Result<u64, Error> {
        #[derive(Deserialize)]
        struct Reply {
            purged: u64,
            next: Option<String>,
        }
        let mut all = 0;
        loop {
            let Reply { purged, next } = self.call_once("purge", SLOW_CALL, &which).await?;
            all += purged;
            let Some(next) = next else { return Ok(all) };
            which = which.with("after", &next);
        }
    }
}
