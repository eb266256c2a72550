//! The `[storage]` table.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::declare::kinds::{duration, size};
use super::declare::{Table, fields};
use super::{ConfigError, source};
use crate::model::spell_duration;

/// The longest age or wait. It is as good as forever, and adding it to a time cannot overflow.
pub const TEN_YEARS: Duration = Duration::from_hours(3650 * 24);
const WINDOW: RangeInclusive<Duration> = Duration::from_secs(10)..=Duration::from_hours(1);
/// No age may be shorter than the duplicate window.
const AGE: RangeInclusive<Duration> = *WINDOW.start()..=TEN_YEARS;

/// How much the streams keep, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Storage {
    pub runs_max_age: Duration,
    pub dead_max_age: Duration,
    /// Never longer than either age, because JetStream would refuse that.
    pub duplicate_window: Duration,
    /// Past this size, new events are refused.
    pub events_max_bytes: Option<u64>,
    /// Past this size, events stay in their stream.
    pub waiting_max_bytes: Option<u64>,
    /// Near this size, the oldest runs that no durable consumer needs are removed.
    pub runs_max_bytes: Option<u64>,
    /// Past this size, the oldest dead letters are removed.
    pub dead_max_bytes: Option<u64>,
    /// Past this size, the oldest entries of the history are removed.
    pub history_max_bytes: Option<u64>,
    /// The longest `history` of any function. Without one, there is no history stream.
    pub history_max_age: Option<Duration>,
}

impl Storage {
    /// How long a run is kept while a durable consumer has not acknowledged it.
    pub fn unacknowledged_max_age(&self) -> Duration {
        self.runs_max_age.max(self.dead_max_age)
    }
}

impl Default for Storage {
    fn default() -> Self {
        Table::defaults(storage).value
    }
}

/// The `[storage]` of a file. Its other tables are not looked into.
pub fn parse_storage(text: &str, file: &str) -> Result<Storage, ConfigError> {
    source::parse(text, file, |root| match root.fields()?.iter().find(|it| it.name == "storage") {
        Some(field) => Ok(Table::parse(field, storage)?.value),
        None => Ok(Storage::default()),
    })
}

pub fn storage(table: &Table) -> Storage {
    fields! { table;
        /// How long an admitted run is kept.
        runs_max_age: duration(AGE) => or(Duration::from_hours(24));
        /// How long a dead letter is kept.
        dead_max_age: duration(AGE) => or(Duration::from_hours(14 * 24));
    }
    let age = runs_max_age.min(dead_max_age);
    let too_long = "cannot be longer than `runs_max_age` or `dead_max_age`";
    let hint = format!("shorten it to {}, or raise the age", spell_duration(age));
    let window = duration(WINDOW).unless(|window| *window > age, too_long, &hint);
    // Events that find no room to wait stay in their stream, so only its cap can refuse them.
    let waiting = table.given("waiting_max_bytes").and_then(|it| (size().parse)(it).ok());
    fields! { table;
        /// How long a repeated Nats-Msg-Id is ignored.
        duplicate_window: window => or(Duration::from_mins(2).min(age));
        /// Room for incoming events. Past it, new ones are refused.
        events_max_bytes: size() => optional_or(waiting.map(|it| it.value));
        /// Room for waiting runs. Past it, events stay unrouted.
        waiting_max_bytes: size() => optional();
        /// Room for admitted runs. Past it, the oldest go.
        runs_max_bytes: size() => optional();
        /// Room for dead letters. Past it, the oldest go.
        dead_max_bytes: size() => optional();
        /// Room for the functions' history. Past it, the oldest entries go.
        history_max_bytes: size() => optional();
    }
    Storage {
        runs_max_age,
        dead_max_age,
        duplicate_window,
        events_max_bytes,
        waiting_max_bytes,
        runs_max_bytes,
        dead_max_bytes,
        history_max_bytes,
        history_max_age: None,
    }
}
