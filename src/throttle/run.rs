//! A run as its line holds it. Its body and its id stay in JetStream.

use serde::{Deserialize, Serialize};

use super::{BodyRef, History, Rules, RunState, SizedBody};
use crate::model::{BlockerSet, EventPosition, Extras, OverLimit, PartitionSet, Rank, Tags, Time};

/// A run counts once more against a round's budget for each 16 KiB of its body. So the largest
/// round, of twice 512, holds about 16 MiB of bodies.
const BYTES_PER_COST: u32 = 16 * 1024;

/// The facts about a run that every state needs. A long line stores only these 40 bytes for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunInfo {
    /// The event that put the run in its line. No other run of the function has the same one.
    pub event: EventPosition,
    pub body: BodyRef,
    pub enqueued: Time,
    pub weight: u32,
    /// The bytes that the run takes up in its chunk.
    pub size: u32,
    /// What held the run up when it began to wait.
    pub first_blockers: BlockerSet,
    /// 0 if the run's id follows from `event`. A run that stands elsewhere than its id says, as a
    /// replay does, has the [`origin`](Self::origin) of the id, by which it can be found.
    pub origin: u32,
}

impl RunInfo {
    /// A short form of the position in a run id. It is never 0, and two positions seldom share one.
    pub fn origin(event: EventPosition) -> u32 {
        let number = match event.index() {
            0 => event.sequence(),
            _ => xxhash_rust::xxh3::xxh3_64(&event.to_bits().to_le_bytes()),
        };
        (number % u64::from(u32::MAX)) as u32 + 1
    }

    pub fn sized_body(&self) -> SizedBody {
        SizedBody { at: self.body, bytes: self.size }
    }

    /// About what the run's body takes in memory, with its headers and its names.
    pub fn memory_bytes(&self) -> u32 {
        self.size.saturating_add(256)
    }

    /// What the run takes of a round's budget.
    pub fn cost(&self) -> u32 {
        1 + self.size / BYTES_PER_COST
    }
}

/// Where a run stands in its line. The least goes first, which is what keeps G4 within a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub rank: Rank,
    pub event: EventPosition,
}

impl Place {
    pub const FRONT: Self =
        Self { rank: Rank { exempt: true, priority: i64::MAX }, event: EventPosition::FIRST };
    /// Behind all exempt runs, and ahead of all others.
    pub const FIRST_UNEXEMPT: Self =
        Self { rank: Rank { exempt: false, priority: i64::MAX }, event: EventPosition::FIRST };
    pub const BACK: Self =
        Self { rank: Rank { exempt: false, priority: i64::MIN }, event: EventPosition::LAST };

    /// The place right behind this one.
    pub fn next(self) -> Self {
        Self { event: self.event.next(), ..self }
    }
}

/// An unfinished run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub info: RunInfo,
    pub rank: Rank,
    /// Chooses its line, if its function has no key.
    pub partitions: PartitionSet,
    pub tags: Tags,
    pub state: RunState,
    pub history: History,
}

impl Run {
    pub fn queued(info: RunInfo, rank: Rank) -> Self {
        let (partitions, tags, history) = Default::default();
        Self { info, rank, partitions, tags, state: RunState::Queued, history }
    }

    pub fn with_extras(self, Extras { partitions, tags, .. }: Extras) -> Self {
        Self { partitions, tags, ..self }
    }

    pub fn in_state(self, state: RunState) -> Self {
        Self { state, ..self }
    }

    pub fn event(&self) -> EventPosition {
        self.info.event
    }

    pub fn place(&self) -> Place {
        Place { rank: self.rank, event: self.event() }
    }

    /// Whether the run has left the queue. It has had an attempt, unless it is in doubt after a
    /// takeover or was passed over.
    pub fn has_started(&self) -> bool {
        self.state != RunState::Queued
    }

    pub fn is_passed_over(&self) -> bool {
        matches!(self.state, RunState::PassedOver { .. })
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, RunState::Running { .. })
    }

    /// `over_limit = "reject"` applies only to runs that have not started.
    pub fn may_wait(&self, rules: &Rules) -> bool {
        rules.policy.over_limit == OverLimit::Delay || self.has_started()
    }

    /// Whether the run stands in the line, and so may start when its turn comes.
    pub fn is_in_line(&self) -> bool {
        self.state.timer().is_none()
    }

    pub fn needs_grant(&self, rules: &Rules) -> bool {
        rules.policy.limited && !self.rank.exempt
    }

    /// When the run expires, unless an attempt is under way then. `max_wait` applies only to runs
    /// that have not started.
    pub fn expires_at(&self, Rules { policy, .. }: &Rules) -> Time {
        let life = if self.has_started() { policy.give_up_after() } else { policy.longest_wait() };
        life.map_or(Time::NEVER, |life| self.info.enqueued + life)
    }

    /// Runs of one kind must start in their order (G4). A run that has failed has had its first
    /// start, so it need not keep in step with the others of its rank.
    pub fn kind(&self) -> (Rank, PartitionSet, bool) {
        (self.rank, self.partitions, self.history.failures > 0)
    }

    /// The run's priority among the runs of all keys. An exempt run goes first, as in its own line.
    pub fn priority(&self) -> i64 {
        if self.rank.exempt { i64::MAX } else { self.rank.priority }
    }

    /// The units that the run takes from the throttle.
    pub fn charge(&self) -> u32 {
        if self.rank.exempt { 0 } else { self.info.weight }
    }
}
