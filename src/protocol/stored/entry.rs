//! A run or a dead letter with its body, and the message that it becomes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Payload;
use super::forms::{DeadReasonForm, ExtrasForm, RankForm};
use crate::model::{
    DeadReason, Event, EventPosition, Extras, FunctionName, Headers, Key, LineId, Rank, RunId,
    Time, Trigger,
};
use crate::protocol::header;
use crate::shard::Shard;
use crate::throttle::{BodyRef, Place, Run, RunInfo};

/// Format 2 stored an entry in this form.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Entry {
    /// [`FunctionName::none`] for an event that reached no function.
    pub function: FunctionName,
    pub key: Key,
    pub event: EventPosition,
    pub enqueued: Time,
    pub fate: Fate,
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    Run {
        #[serde(with = "RankForm")]
        rank: Rank,
        weight: u32,
        #[serde(with = "ExtrasForm", default, skip_serializing_if = "Extras::is_default")]
        extras: Extras,
    },
    Dead {
        #[serde(with = "DeadReasonForm")]
        reason: DeadReason,
        error: String,
    },
    /// The function's `if` was false, and its history wants to know.
    Filtered,
}

/// All that a shard needs of an entry until its run starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head {
    function: FunctionName,
    key: Key,
    event: EventPosition,
    enqueued: Time,
    fate: Fate,
    replay_of: Option<RunId>,
    /// What [`Entry::bytes`] gives.
    pub size: u32,
}

impl Fate {
    /// An entry that is dead on arrival passes through an unthrottled line of no function, so that
    /// the journal sends its dead letter once, as it does a run.
    fn line(&self, function: FunctionName, key: Key) -> LineId {
        match self {
            Self::Run { .. } => LineId { function, key },
            Self::Dead { .. } | Self::Filtered => {
                LineId { function: FunctionName::none(), key: function.as_str().into() }
            }
        }
    }

    pub fn extras(&self) -> Extras {
        if let Self::Run { extras, .. } = *self { extras } else { Extras::default() }
    }

    fn rank(&self) -> Rank {
        if let Self::Run { rank, .. } = *self { rank } else { Rank::default() }
    }
}

impl Head {
    pub fn line(&self) -> LineId {
        self.fate.line(self.function.clone(), self.key.clone())
    }

    pub fn place(&self) -> Place {
        Place { rank: self.fate.rank(), event: self.event }
    }

    /// Puts the entry's run in its line.
    pub fn arrive(self, body: BodyRef, shard: &mut Shard) {
        let Self { function, key, event, enqueued, fate, replay_of, size } = self;
        let weight = if let Fate::Run { weight, .. } = fate { weight } else { 0 };
        let origin = replay_of.map_or(0, |id| RunInfo::origin(id.event()));
        let info = RunInfo { event, body, enqueued, weight, size, origin, ..RunInfo::default() };
        let line = fate.line(function, key);
        let id = || replay_of.unwrap_or_else(|| RunId::new(enqueued, event, &line.function));
        let run = Run::queued(info, fate.rank()).with_extras(fate.extras());
        shard.handle_arrival(&line, run, fate.extras().share, id);
    }
}

impl Entry {
    /// For an entry's numbers and MessagePack's marks.
    const OWN_BYTES: usize = 48;
    /// The most headers that Weir adds when it sends a run or a dead letter.
    const OWN_HEADERS: usize = 6;

    pub fn line(&self) -> LineId {
        self.fate.line(self.function.clone(), self.key.clone())
    }

    pub fn place(&self) -> Place {
        Place { rank: self.fate.rank(), event: self.event }
    }

    pub fn split(self) -> (Head, Headers, Bytes) {
        let size = self.bytes() as u32;
        let Self { function, key, event, enqueued, fate, payload } = self;
        let Payload { headers, body, replay_of } = payload;
        (Head { function, key, event, enqueued, fate, replay_of, size }, headers, body)
    }

    pub fn join(head: Head, headers: Headers, body: Bytes) -> Self {
        let Head { function, key, event, enqueued, fate, replay_of, .. } = head;
        Self { function, key, event, enqueued, fate, payload: Payload { headers, body, replay_of } }
    }

    /// An estimate of the entry's size in a chunk.
    pub fn bytes(&self) -> usize {
        let error = if let Fate::Dead { error, .. } = &self.fate { error.len() } else { 0 };
        let names = self.function.as_str().len() + self.key.as_str().len();
        let extras = if self.fate.extras().is_default() { 0 } else { size_of::<Extras>() };
        Self::OWN_BYTES + names + error + extras + self.payload.bytes()
    }

    /// An id that is new for a replay, whereas [`Self::run_id`] stays that of the dead run.
    pub fn own_id(&self) -> RunId {
        RunId::new(self.enqueued, self.event, &self.function)
    }

    pub fn run_id(&self) -> RunId {
        self.payload.replay_of.unwrap_or_else(|| self.own_id())
    }

    pub fn event_name(&self) -> Option<&str> {
        self.payload.headers.get(header::EVENT)
    }

    pub fn event_id(&self) -> Option<&str> {
        self.payload.headers.get(header::EVENT_ID)
    }

    pub fn label(&self) -> Option<Key> {
        header::label_of(&self.payload.headers)
    }

    /// Calls `read` with the event as far as its runs carry it.
    pub fn with_event<T>(&self, read: impl FnOnce(&Event) -> T) -> T {
        let Payload { headers: carried, body, .. } = &self.payload;
        let start = Trigger::Start(self.function.as_str());
        let trigger = carried.get(header::EVENT).map_or(start, Trigger::Event);
        read(&Event { trigger, headers: &header::of_event(carried), body, at: self.enqueued })
    }

    /// `admitted` is already formatted, because many runs share it.
    pub fn run_headers(&self, admitted: &str) -> Headers {
        let mut headers = self.common_headers();
        headers.push(header::ADMITTED_AT, admitted);
        headers
    }

    pub fn dead_headers(&self, error: &str) -> Headers {
        let mut headers = self.common_headers();
        if self.function != FunctionName::none() {
            headers.push(header::FUNCTION, header::defuse(self.function.as_str()));
        }
        headers.push(header::ERROR, header::words(error));
        headers
    }

    pub fn common_headers(&self) -> Headers {
        let mut headers = self.payload.headers.with_room_for(Self::OWN_HEADERS);
        headers.push(header::RUN_ID, self.run_id().write(&mut Default::default()));
        if !self.key.is_empty() {
            headers.push(header::KEY, header::encode_key(self.key.as_str()));
        }
        headers.push(header::ENQUEUED_AT, self.enqueued.to_string());
        headers
    }
}
