//! The `[storage]` table.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::declare::Table;
use super::declare::kinds::{duration, size, spell_duration};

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

pub fn storage(table: &Table) -> Storage {
    let runs_max_age = table
        .field("runs_max_age", duration(AGE), "How long an admitted run is kept.")
        .or(Duration::from_hours(24));
    let dead_max_age = table
        .field("dead_max_age", duration(AGE), "How long a dead letter is kept.")
        .or(Duration::from_hours(14 * 24));

    let shortest_age = runs_max_age.min(dead_max_age);
    let window = duration(WINDOW).unless(move |window, field| {
        (*window > shortest_age).then(|| {
            field
                .refuse("cannot be longer than `runs_max_age` or `dead_max_age`")
                .hint(format!("shorten it to {}, or raise the age", spell_duration(shortest_age)))
        })
    });
    let duplicate_window = table
        .field("duplicate_window", window, "How long a repeated Nats-Msg-Id is ignored.")
        .or(Duration::from_mins(2).min(shortest_age));

    let room = |name, about| table.field(name, size(), about);
    let events =
        room("events_max_bytes", "Room for incoming events. Past it, new ones are refused.");
    let waiting_max_bytes =
        room("waiting_max_bytes", "Room for waiting runs. Past it, events stay unrouted.")
            .optional();
    Storage {
        runs_max_age,
        dead_max_age,
        duplicate_window,
        // Events that find no room to wait stay in their stream, so only its cap can refuse them.
        events_max_bytes: events.optional_or(waiting_max_bytes),
        waiting_max_bytes,
        runs_max_bytes: room("runs_max_bytes", "Room for admitted runs. Past it, the oldest go.")
            .optional(),
        dead_max_bytes: room("dead_max_bytes", "Room for dead letters. Past it, the oldest go.")
            .optional(),
    }
}
