//! The pure shard: many lines, and the commits that their decisions add up to.
//!
//! A node's actor and the [`Simulator`] both drive it. `handle_*` takes an input and `poll_*` gives
//! an output. An input for one line may come at any time, but rules, controls and cancels need
//! their lines to hibernate. Once [`Shard::poll_timeout`] is reached, or after an input, the driver
//! plays one *round*:
//!
//! 1. [`poll_jobs`](Shard::poll_jobs) picks the lines that get a turn. The driver runs each
//!    [`Job`], on any thread, and gives the result to [`handle_report`](Shard::handle_report).
//! 2. [`poll_commit`](Shard::poll_commit) gathers what changed into a [`Record`]. The driver stores
//!    it and calls [`handle_stored`](Shard::handle_stored). Once the flights that left
//!    before it are acknowledged, it sends the departures and calls [`handle_sent`](Shard::handle_sent).
//! 3. [`poll_claims`](Shard::poll_claims) names the runs that need named limits. The driver works
//!    out from their bodies what they take, and calls [`handle_demands`](Shard::handle_demands).
//! 4. [`poll_exchanges`](Shard::poll_exchanges) ends the round, and gives the messages for the
//!    pools.
//!
//! A paced line does not wait for step 2. It has had its next runs *cleared* by an earlier record.
//! From [`next_send`](Shard::next_send) on, at any point of a round, the driver runs the jobs of
//! [`poll_sends`](Shard::poll_sends) and sends what [`poll_flights`](Shard::poll_flights) gives.
//!
//! A line is *awake* while the actor of its key holds it, and *hibernates* while the shard does.

mod attempts;
mod broker;
mod cancels;
mod commit;
mod doubts;
mod flights;
mod forecast;
mod inputs;
mod job;
mod limits;
mod lines;
mod overrides;
mod permit_waiters;
mod permits;
mod pins;
mod record;
mod recovery;
mod simulator;
mod snapshot;
mod survey;
#[cfg(test)]
mod tests;
mod turns;
mod unacknowledged;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use self::attempts::Attempts;
use self::broker::Broker;
pub use self::broker::{Claimable, Demands, LimitFeedback, NamedLimit, PoolExchange};
use self::cancels::Cancels;
pub use self::cancels::{Cancel, CancelOutcome, CancelTarget};
pub use self::commit::{CONFIRM_DELAY, Commit, Pace};
pub use self::doubts::Sought;
use self::flights::Flights;
pub use self::flights::{Flight, Route};
pub use self::job::{Job, Report};
pub use self::limits::LineClaim;
pub use self::lines::LineIndex;
use self::lines::Lines;
use self::overrides::KeyOverrides;
pub use self::overrides::{KeyChange, NotOverridden};
use self::permit_waiters::PermitWaiters;
use self::permits::NodeLink;
use self::pins::Pins;
pub use self::record::{LineNotes, LineRecord, Mark, Marks, Record};
pub use self::recovery::Owner;
pub use self::simulator::Simulator;
use self::snapshot::Snapshots;
pub use self::survey::{Census, KeyRange, Located, Slice};
pub use self::turns::Budget;
use crate::model::{Blocker, EventPosition, FunctionName, KeyOverride, LineId, Time};
use crate::throttle::{
    ClearedRanges, Effects, Expiring, FunctionControls, Input, Line, LineClaims, Lookahead,
    PermitHandle, Rules, RunInfo, RunKey, Summary,
};

/// Bounds the bodies that a shard holds for cleared runs. It is enough for a key at 10,000 a second
/// with bodies of 2 KB when commits take 50 ms. A line may always clear one run.
const MAX_CLEARED_BYTES: u64 = 8 << 20;

#[derive(Debug, Default)]
pub struct Shard {
    pub marks: Marks,
    lines: Lines,
    functions: BTreeMap<FunctionName, Function>,
    overrides: KeyOverrides,
    /// The changes of those since the last commit.
    unwritten_overrides: Vec<(LineId, Option<Expiring<KeyOverride>>)>,
    /// Lines with inputs or effects since the last commit.
    touched: BTreeMap<LineIndex, Touch>,
    /// When they should be committed, if they wait for nothing but the journal.
    commit_by: Option<Time>,
    /// The next round must be committed even if it changes nothing but the marks.
    must_commit_marks: bool,
    lookahead: Lookahead,
    cleared_bytes: u64,
    flights: Flights,
    /// What the last owner had cleared.
    inherited: BTreeMap<LineIndex, ClearedRanges>,
    attempts: Attempts,
    pins: Pins,
    cancels: Cancels,
    snapshots: Snapshots,
    last_record: LastRecord,
    /// The latest runs that were turned away.
    rejections: VecDeque<Rejection>,
    /// Runs with `history` that a full stream has refused, until their sending is reported.
    returned: BTreeSet<RunKey>,
    /// No run of an event with a later sequence has died.
    latest_death: u64,
    /// What lines have claimed or withdrawn in this round, in order.
    claims: Vec<(LineId, LineClaims)>,
    broker: Broker,
    node: NodeLink,
}

#[derive(Debug, Default)]
struct Function {
    /// Absent if the configuration has no such function.
    configured: Option<Rules>,
    controls: FunctionControls,
    controls_changed: bool,
    /// Present while the function has `worker`, or attempts under way.
    permits: Option<PermitHandle>,
    permit_waiters: PermitWaiters,
    totals: Totals,
}

/// What a shard holds of one function.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub lines: u64,
    pub waiting: u64,
    pub running: u64,
    /// Runs whose dead letters are yet to be written.
    pub cancelled: u64,
    pub overrides: u64,
    /// Keys that have learned a rate.
    pub learned: u64,
}

#[derive(Debug, Default)]
struct Touch {
    /// They are kept until the commit, so that they can be given again if the key's actor panics.
    inputs: Vec<Input>,
    /// How many of the inputs the line has been given.
    given: usize,
    effects: Effects,
    summary: Summary,
    /// The key's actor has panicked, and the line is yet to be rebuilt.
    is_lost: bool,
}

/// Storing a record *confirms* the one before: it says that its departures have been sent.
#[derive(Debug, Default)]
struct LastRecord {
    at: Time,
    is_being_sent: bool,
    /// The runs whose bodies the next owner would need in order to send the departures again.
    unconfirmed: Vec<RunInfo>,
    /// What became of the runs that it states as waiting, because they were not acknowledged.
    corrections: Vec<LineRecord>,
    /// When to store an empty record, if nothing else has confirmed this one.
    confirm_at: Time,
}

#[derive(Debug)]
struct Rejection {
    run: RunKey,
    blocker: Blocker,
}

impl Function {
    fn rules(&self) -> Rules {
        self.controls.govern(self.configured.unwrap_or_else(Rules::removed))
    }
}

impl Touch {
    fn give_inputs(&mut self) -> Range<usize> {
        std::mem::replace(&mut self.given, self.inputs.len())..self.inputs.len()
    }
}

impl Shard {
    pub fn rules(&self, function: &FunctionName) -> Rules {
        let rules = self.functions.get(function).map_or_else(Rules::removed, Function::rules);
        Rules { lookahead: self.lookahead, lacks_memory: self.room_bytes() == 0, ..rules }
    }

    fn has_history(&self, function: &FunctionName) -> bool {
        let rules = self.functions.get(function).and_then(|it| it.configured.as_ref());
        rules.is_some_and(|rules| rules.policy.history.is_some())
    }

    /// It takes effect for each line at its next turn.
    pub fn handle_lookahead(&mut self, lookahead: Lookahead) {
        self.lookahead = lookahead;
    }

    /// The line, if the shard remembers it.
    ///
    /// # Panics
    /// If the line is awake.
    pub fn hibernating_line(&self, id: &LineId) -> Option<&Line> {
        Some(self.lines[self.lines.find(id)?].hibernating())
    }

    pub fn line_id(&self, index: LineIndex) -> &LineId {
        &self.lines[index].id
    }

    /// The line of a run that has started and is not finished.
    pub fn line_of_started(&self, run: RunKey) -> Option<&LineId> {
        self.attempts.line_of(run).map(|index| self.line_id(index))
    }

    /// When the first attempt that is under way times out.
    pub fn first_deadline(&self) -> Time {
        self.attempts.first_deadline()
    }

    pub fn totals(&self) -> impl Iterator<Item = (&FunctionName, Totals)> {
        self.functions.iter().map(|(name, function)| (name, function.totals))
    }

    /// What blocked a run that was lately rejected or overflowed.
    pub fn rejection(&self, run: RunKey) -> Option<&Blocker> {
        self.rejections
            .iter()
            .rfind(|rejection| rejection.run == run)
            .map(|rejection| &rejection.blocker)
    }

    /// False if a run of that event that is no longer here was surely admitted.
    pub fn may_have_died(&self, event: EventPosition) -> bool {
        event.sequence() <= self.latest_death
    }

    pub fn pins(&self) -> &Pins {
        &self.pins
    }

    fn function_mut(&mut self, name: &FunctionName) -> &mut Function {
        self.functions.entry(name.clone()).or_default()
    }

    fn find_or_add_line(&mut self, id: &LineId) -> LineIndex {
        self.lines.find(id).unwrap_or_else(|| {
            // All lines of a function share the map's copy of its name.
            let entry = self.functions.entry(id.function.clone());
            let function = entry.key().clone();
            entry.or_default().totals.lines += 1;
            self.lines.add(LineId { function, key: id.key.clone() })
        })
    }

    fn room_bytes(&self) -> u32 {
        MAX_CLEARED_BYTES.saturating_sub(self.cleared_bytes) as u32
    }

    fn touch(&mut self, index: LineIndex) -> &mut Touch {
        self.touch_by(index, Time::ZERO)
    }

    /// For a change that need not be committed before `deadline`.
    fn touch_by(&mut self, index: LineIndex, deadline: Time) -> &mut Touch {
        self.commit_by = Some(self.commit_by.map_or(deadline, |at| at.min(deadline)));
        self.touched.entry(index).or_default()
    }
}
