//! What identifies a run, orders it, and ends it.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};
use ulid::Ulid;

use super::{EventPosition, FunctionName, Time};

/// The highest of a ULID's 80 bits after the time. It marks the id of a run from a bulk message.
const IS_BULK: u128 = 1 << 79;
/// What the mark and a position of 64 bits leave for the function's tag.
const BULK_TAG_BITS: u32 = 15;

/// A ULID made of the event's time, the run's position and a hash of the function.
///
/// Nothing in it is random, so routing an event again gives the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct RunId(Ulid);

impl RunId {
    /// The runs of a single event share its position, and their functions' tags tell them apart.
    /// Each run of a bulk message has a position of its own, so a short tag is enough there.
    pub fn new(enqueued: Time, event: EventPosition, function: &FunctionName) -> Self {
        let tag = u128::from(Self::function_tag(function));
        let tail = match event.index() {
            0 => u128::from(event.sequence()) << u32::BITS | tag,
            _ => {
                let short_tag = tag >> (u32::BITS - BULK_TAG_BITS);
                IS_BULK | u128::from(event.sortable()) << BULK_TAG_BITS | short_tag
            }
        };
        Self(Ulid::from_parts(enqueued.as_millis(), tail))
    }

    /// Two functions with one tag would share run ids, so a configuration may not hold such a pair.
    pub fn function_tag(function: &FunctionName) -> u32 {
        xxhash_rust::xxh3::xxh3_64(function.as_str().as_bytes()) as u32
    }

    pub fn event(self) -> EventPosition {
        match self.0.random() {
            tail @ IS_BULK.. => EventPosition::from_sortable((tail >> BULK_TAG_BITS) as u64),
            tail => EventPosition::of((tail >> u32::BITS) as u64),
        }
    }

    pub fn event_seq(self) -> u64 {
        self.event().sequence()
    }

    /// Writes the id's text into `buffer`, which spares each run an allocation.
    pub fn write(self, buffer: &mut [u8; ulid::ULID_LEN]) -> &str {
        self.0.array_to_str(buffer)
    }

    /// When its event was stored, to the millisecond.
    pub fn enqueued(self) -> Time {
        Time::from_nanos(self.0.timestamp_ms().saturating_mul(1_000_000))
    }

    /// The id of a run from a bulk message also fits one in 32,768 other functions.
    pub fn is_of(self, function: &FunctionName) -> bool {
        Self::new(self.enqueued(), self.event(), function) == self
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for RunId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal = |_| "a run id is a ULID: 26 letters and digits".to_owned();
        Ulid::from_string(text.trim()).map(Self).map_err(refusal)
    }
}

impl TryFrom<String> for RunId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<RunId> for String {
    fn from(id: RunId) -> Self {
        id.0.to_string()
    }
}

/// Where a run stands among its key's runs. The least goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rank {
    /// Skips the throttle, and so everything that waits for it.
    pub exempt: bool,
    pub priority: i64,
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let order = |rank: &Self| Reverse((rank.exempt, rank.priority));
        order(self).cmp(&order(other))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// Why something will not run: the last token of `weir.dead.<reason>`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[derive(utoipa::ToSchema, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum DeadReason {
    Malformed,
    Unmatched,
    Overweight,
    Rejected,
    Overflow,
    Expired,
    Cancelled,
    Failed,
}

impl DeadReason {
    pub const ALL: [Self; Self::VARIANTS.len()] = *Self::VARIANTS.first_chunk().unwrap();

    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

/// What a dead letter says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Death {
    pub reason: DeadReason,
    pub error: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_id_leads_back_to_its_event_and_function() {
        let (f, g) = ("f".parse().unwrap(), "g".parse().unwrap());
        for index in [0, 1, 999_999] {
            let event = EventPosition::checked(123_456_789_012, index).unwrap();
            let id = RunId::new(Time::from_nanos(1 << 60), event, &f);
            assert_eq!((id.event_seq(), id.event()), (event.sequence(), event));
            assert!(id.is_of(&f) && !id.is_of(&g));
            assert_eq!(id.to_string().to_lowercase().parse(), Ok(id));
        }
    }

    #[test]
    fn any_ulid_can_be_asked_for_its_event() {
        let id: RunId = "7ZZZZZZZZZZZZZZZZZZZZZZZZZ".parse().unwrap();
        assert_eq!(id.event(), EventPosition::LAST);
        assert!(!id.is_of(&"f".parse().unwrap()));
    }
}
