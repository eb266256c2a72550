//! Runs with their bodies, as they are stored for a shard, and the messages that they become.

use std::io::Read;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::forms::{DeadReasonForm, RankForm};
use super::{Payload, Storable};
use crate::cluster::Epoch;
use crate::model::{
    DeadReason, Event, EventPosition, FunctionName, Headers, Key, LineId, Rank, RunId, Time,
    Trigger,
};
use crate::protocol::codec::{self, FormatError};
use crate::protocol::header;
use crate::shard::{Mark, Shard};
use crate::throttle::{BodyLog, BodyRef, Place, Run, RunInfo};

/// A run's place in the order in which the router makes runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RoutedRun {
    pub event: u64,
    /// An event starts one run of each function that it matches. This counts them, from 1.
    pub run: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IntakeChunk {
    /// The epoch of the router that wrote the chunk.
    pub epoch: Epoch,
    /// The stream sequence of the chunk before, by which a shard notices that it missed one.
    pub previous: u64,
    /// The last run in this chunk or any before it. A new router skips the runs up to this one.
    pub through: RoutedRun,
    /// The configuration by which the runs were routed, or a later one.
    pub config_seq: u64,
    /// The size in bytes of all earlier chunks of the same body log.
    pub offset: u64,
    pub entries: Vec<Arc<Entry>>,
}

/// The fields of a chunk that come before its entries, and can be read without them.
#[derive(Deserialize)]
pub struct ChunkHead {
    pub epoch: Epoch,
    pub previous: u64,
    _through: RoutedRun,
    pub config_seq: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    },
    Dead {
        #[serde(with = "DeadReasonForm")]
        reason: DeadReason,
        error: String,
    },
}

impl ChunkHead {
    /// Takes a stored [`IntakeChunk`]. Formats 2 and 3 begin it with the same fields.
    pub fn decode(mut chunk: &[u8]) -> Result<Self, FormatError> {
        /// MessagePack's mark of an array of four, which stands in for the chunk's own mark.
        const FOUR_FIELDS: [u8; 1] = [0x94];
        codec::take_format(&mut chunk)?;
        Ok(rmp_serde::from_read(FOUR_FIELDS.chain(chunk.get(1..).unwrap_or_default()))?)
    }
}

impl Storable for IntakeChunk {
    fn size_hint(&self) -> usize {
        self.bytes()
    }
}

impl IntakeChunk {
    /// A waiting run is read back with its whole chunk, so chunks stay small. At this size a chunk
    /// still holds some 200 runs of 200 bytes, which share the cost of one write.
    pub const TARGET_BYTES: usize = 64 * 1024;
    /// The six numbers before the entries take up to 9 bytes each. The rest is for new fields.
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

    /// Gives a shard the runs of the chunk that has that sequence in its intake.
    pub fn arrive(&self, seq: u64, shard: &mut Shard) {
        for (index, entry) in (0..).zip(&self.entries) {
            let run = entry.run(BodyRef::new(BodyLog::Intake, seq, index));
            shard.handle_arrival(&entry.line(), run, || entry.run_id());
        }
        if self.entries.is_empty() {
            shard.handle_empty_chunk();
        }
        shard.marks.intake = Mark { seq, offset: self.end() };
        shard.marks.event_seq = self.through.event;
    }

    /// The next chunk's offset.
    pub fn end(&self) -> u64 {
        self.offset + self.bytes() as u64
    }
}

impl Entry {
    /// For an entry's numbers and MessagePack's marks.
    const OWN_BYTES: usize = 48;
    /// The most headers that Weir adds when it sends a run or a dead letter.
    const OWN_HEADERS: usize = 6;

    /// The line that the entry passes through. An entry that is dead on arrival gets an unthrottled
    /// line of no function, so that the journal sends its dead letter once, as it does a run.
    pub fn line(&self) -> LineId {
        match self.fate {
            Fate::Run { .. } => LineId { function: self.function.clone(), key: self.key.clone() },
            Fate::Dead { .. } => {
                LineId { function: FunctionName::none(), key: self.function.as_str().into() }
            }
        }
    }

    pub fn place(&self) -> Place {
        let rank = if let Fate::Run { rank, .. } = self.fate { rank } else { Rank::default() };
        Place { rank, event: self.event }
    }

    /// The run that the entry is in a line, if its body is at `body`.
    pub fn run(&self, body: BodyRef) -> Run {
        let weight = if let Fate::Run { weight, .. } = self.fate { weight } else { 0 };
        let origin = self.payload.replay_of.map_or(0, |id| RunInfo::origin(id.event_seq()));
        let (event, enqueued, size) = (self.event, self.enqueued, self.bytes() as u32);
        let info = RunInfo { event, body, enqueued, weight, size, origin, ..RunInfo::default() };
        Run::queued(info, self.place().rank)
    }

    /// An estimate of the entry's size in a chunk.
    pub fn bytes(&self) -> usize {
        let error = if let Fate::Dead { error, .. } = &self.fate { error.len() } else { 0 };
        let names = self.function.as_str().len() + self.key.as_str().len();
        Self::OWN_BYTES + names + error + self.payload.bytes()
    }

    /// An id that is new for a replay, whereas [`Self::run_id`] stays that of the dead run.
    pub fn own_id(&self) -> RunId {
        RunId::new(self.enqueued, self.event, &self.function)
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

    /// `admitted` is already formatted, because many runs share it.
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
