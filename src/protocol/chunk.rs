//! Runs with their bodies, as they are stored for a shard, and the messages that they become.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Payload, header};
use crate::cluster::Epoch;
use crate::model::{
    DeadReason, Event, FunctionName, Headers, Key, LineId, Rank, RunId, Time, Trigger,
};
use crate::throttle::{BodyRef, Run};

/// An event's sequence, and which of its runs.
pub type Position = (u64, u32);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IntakeChunk {
    /// The router's.
    pub epoch: Epoch,
    /// The stream sequence of the chunk before, by which a shard notices that it missed one.
    pub previous: u64,
    /// The last run in this chunk or any before it. A router that starts again skips up to here.
    pub through: Position,
    /// The configuration that routed it, or a later one.
    pub config_seq: u64,
    /// The bytes of all chunks before it on its body log.
    pub offset: u64,
    pub entries: Vec<Arc<Entry>>,
}

/// The fields of a chunk that come before its entries, and can be read without them.
#[derive(Deserialize)]
pub struct ChunkHead {
    pub epoch: Epoch,
    pub previous: u64,
    _through: Position,
    pub config_seq: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// [`FunctionName::none`] for an event that reached no function.
    pub function: FunctionName,
    pub key: Key,
    pub seq: u64,
    pub enqueued: Time,
    pub fate: Fate,
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    Run { rank: Rank, weight: u32 },
    Dead { reason: DeadReason, error: String },
}

impl ChunkHead {
    pub const FIELDS: u8 = 4;
}

impl IntakeChunk {
    /// A run is read back with its whole chunk, so chunks stay small.
    const TARGET_BYTES: usize = 64 * 1024;
    const OWN_BYTES: usize = 128;

    /// How many of these entries go in the next chunk: at least one, if there is one.
    pub fn room<'a>(entries: impl Iterator<Item = &'a Entry>, max_payload: usize) -> usize {
        let most = Self::TARGET_BYTES.min(max_payload / 2);
        let mut bytes = 0;
        let fits = |(index, entry): &(usize, &Entry)| {
            bytes += entry.bytes();
            bytes <= most || *index == 0
        };
        entries.enumerate().take_while(fits).count()
    }

    pub fn bytes(&self) -> usize {
        Self::OWN_BYTES + self.entries.iter().map(|entry| entry.bytes()).sum::<usize>()
    }

    /// The next chunk's offset.
    pub fn end(&self) -> u64 {
        self.offset + self.bytes() as u64
    }
}

impl Entry {
    const OWN_BYTES: usize = 48;
    /// The most that are added on the way out.
    const OWN_HEADERS: usize = 6;

    /// The line that it passes through. The dead have lines of no function, which hold nobody up,
    /// so they leave through the same journal as runs, once.
    pub fn line(&self) -> LineId {
        match self.fate {
            Fate::Run { .. } => LineId { function: self.function.clone(), key: self.key.clone() },
            Fate::Dead { .. } => {
                LineId { function: FunctionName::none(), key: self.function.as_str().into() }
            }
        }
    }

    pub fn rank_and_weight(&self) -> (Rank, u32) {
        match self.fate {
            Fate::Run { rank, weight } => (rank, weight),
            Fate::Dead { .. } => (Rank::default(), 0),
        }
    }

    /// The run that it is in a line, with its body at that place.
    pub fn run(&self, body: BodyRef) -> (Run, Rank) {
        let (seq, enqueued, (rank, weight)) = (self.seq, self.enqueued, self.rank_and_weight());
        let origin = self.payload.replay_of.map_or(0, |id| Run::origin(id.event_seq()));
        let (size, first_blockers) = (self.bytes() as u32, Default::default());
        (Run { seq, body, enqueued, weight, size, first_blockers, origin }, rank)
    }

    /// About what it takes up in a chunk, and no less.
    pub fn bytes(&self) -> usize {
        let error = if let Fate::Dead { error, .. } = &self.fate { error.len() } else { 0 };
        let names = self.function.as_str().len() + self.key.as_str().len();
        Self::OWN_BYTES + names + error + self.payload.bytes()
    }

    /// Unlike the run id, it is new for a replay.
    pub fn own_id(&self) -> RunId {
        RunId::new(self.enqueued, self.seq, &self.function)
    }

    pub fn run_id(&self) -> RunId {
        self.payload.replay_of.unwrap_or_else(|| self.own_id())
    }

    /// Calls `read` with the event as far as its runs carry it.
    pub fn with_event<T>(&self, read: impl FnOnce(&Event) -> T) -> T {
        let Payload { headers: carried, body, .. } = &self.payload;
        let start = Trigger::Start(self.function.as_str());
        let trigger = carried.get(header::EVENT).map_or(start, Trigger::Event);
        read(&Event { trigger, headers: &header::of_event(carried), body, at: self.enqueued })
    }

    /// `admitted` is text, because it is the same for many runs.
    pub fn run_headers(&self, admitted: &str) -> Headers {
        let mut headers = self.common_headers();
        headers.push(header::ADMITTED_AT, admitted);
        headers
    }

    pub fn dead_headers(&self, error: &str) -> Headers {
        let mut headers = self.common_headers();
        if self.function != FunctionName::none() {
            headers.push(header::FUNCTION, header::defuse(self.function.to_string()));
        }
        headers.push(header::ERROR, header::words(error));
        headers
    }

    fn common_headers(&self) -> Headers {
        let mut headers = self.payload.headers.with_room_for(Self::OWN_HEADERS);
        headers.push(header::RUN_ID, self.run_id());
        if !self.key.is_empty() {
            headers.push(header::KEY, header::encode_key(self.key.as_str()));
        }
        headers.push(header::ENQUEUED_AT, self.enqueued.to_string());
        headers
    }
}
