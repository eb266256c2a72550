//! What identifies a run, orders it, and ends it.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};
use ulid::Ulid;

use super::{EventPosition, FunctionName, Time};

/// The highest of the 48 bits that hold the sequence. No sequence reaches it.
const HAS_INDEX: u64 = 1 << 47;

/// A ULID made of the event's time, its position and a hash of the function.
///
/// Nothing in it is random, so routing an event again gives the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct RunId(Ulid);

impl RunId {
    /// A ULID has no bits to spare for the event's index, so the index is mixed into the function's
    /// tag. A flag says so, which keeps the tag exact for an event that is first in its message.
    pub fn new(enqueued: Time, event: EventPosition, function: &FunctionName) -> Self {
        let sequence = event.sequence() | if event.index() > 0 { HAS_INDEX } else { 0 };
        let tag = Self::function_tag(function) ^ event.index();
        let tail = u128::from(sequence) << u32::BITS | u128::from(tag);
        Self(Ulid::from_parts(enqueued.as_millis(), tail))
    }

    /// Two functions with one tag would share run ids, so a configuration may not hold such a pair.
    pub fn function_tag(function: &FunctionName) -> u32 {
        xxhash_rust::xxh3::xxh3_64(function.as_str().as_bytes()) as u32
    }

    pub fn event_seq(self) -> u64 {
        (self.0.random() >> u32::BITS) as u64 & !HAS_INDEX
    }

    /// The position of the run's event, if the id can be that of a run of `function`.
    pub fn event(self, function: &FunctionName) -> Option<EventPosition> {
        let index = self.0.random() as u32 ^ Self::function_tag(function);
        let event = EventPosition::checked(self.event_seq(), index)?;
        (Self::new(self.enqueued(), event, function) == self).then_some(event)
    }

    /// When its event was stored, to the millisecond.
    pub fn enqueued(self) -> Time {
        Time::from_nanos(self.0.timestamp_ms().saturating_mul(1_000_000))
    }

    pub fn is_of(self, function: &FunctionName) -> bool {
        self.event(function).is_some()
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
            assert_eq!((id.event_seq(), id.event(&f)), (event.sequence(), Some(event)));
            assert!(!id.is_of(&g));
            assert_eq!(id.to_string().to_lowercase().parse(), Ok(id));
        }
    }

    #[test]
    fn any_ulid_can_be_asked_for_its_event() {
        let id: RunId = "7ZZZZZZZZZZZZZZZZZZZZZZZZZ".parse().unwrap();
        assert_eq!(id.event(&"f".parse().unwrap()), None);
    }
}
