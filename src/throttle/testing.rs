//! Runs, rules and a shard's driver, for tests on virtual time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{
    BodyLog, BodyRef, Control, Destination, Input, Job, Line, Meter, Places, Record, Rules, Run,
    ShardState, SlotId, Units, WorkerReply,
};
use crate::model::{BlockerSet, DeadReason, FunctionName, LineId, Policy, Rank, Rate, RunId, Time};

/// Second 0 of every test.
pub const START: Time = Time::from_nanos(1_800_000_000_000_000_000);
/// More rounds than this in a row that write nothing, with no time passing, are a spin.
const MAX_IDLE_ROUNDS: u32 = 100;

pub fn secs(seconds: impl Into<f64>) -> Duration {
    Duration::from_secs_f64(seconds.into())
}

pub fn at(seconds: impl Into<f64>) -> Time {
    START + secs(seconds)
}

/// A small run whose body is alone in its chunk.
pub fn run(seq: u64, weight: u32) -> Run {
    let body = BodyRef::new(BodyLog::Intake, seq, 0);
    let first_blockers = BlockerSet::default();
    Run { seq, body, enqueued: START, weight, size: 100, first_blockers, origin: 0 }
}

pub fn throttle(limit: u32, period_secs: u64, burst: u32) -> Policy {
    let rate = Rate { limit, period: Duration::from_secs(period_secs), burst };
    Policy { rate: Some(rate), ..Policy::default() }
}

/// A key of the function `f`.
pub fn key(key: &str) -> LineId {
    LineId { function: "f".parse().unwrap(), key: key.into() }
}

/// A departure that has left.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sent {
    pub line: LineId,
    pub run: Run,
    pub to: Destination,
    pub admitted: Time,
    pub left: Time,
}

impl Sent {
    pub fn is_start(&self) -> bool {
        !matches!(self.to, Destination::Dead { .. })
    }

    /// When it left, to the microsecond.
    fn second(&self) -> f64 {
        self.left.since(START).as_micros() as f64 / 1e6
    }
}

/// Stands in for a shard's actor, its keys' actors and its journal. Panics if the shard spins.
pub struct Driver {
    pub shard: ShardState,
    pub now: Time,
    pub quota: u32,
    pub has_workers: bool,
    pub timer_lateness: Duration,
    /// From a round's decisions until its departures have left.
    pub commit_time: Duration,
    pub journal: Vec<Record>,
    /// Where in the journal the last complete snapshot begins.
    pub snapshot_at: usize,
    pub sent: Vec<Sent>,
    pub rounds: u64,
    first_piece_at: usize,
    rules: BTreeMap<FunctionName, Rules>,
    /// Outlive their functions, because buckets do.
    meters: BTreeMap<FunctionName, Meter>,
    held: BTreeMap<SlotId, Box<Line>>,
}

impl Driver {
    /// A shard with the one function `f`.
    pub fn new(policy: Policy) -> Self {
        let mut driver = Self {
            shard: ShardState::default(),
            now: START,
            quota: 1000,
            has_workers: true,
            timer_lateness: Duration::ZERO,
            commit_time: Duration::ZERO,
            journal: Vec::new(),
            snapshot_at: 0,
            sent: Vec::new(),
            rounds: 0,
            first_piece_at: 0,
            rules: BTreeMap::new(),
            meters: BTreeMap::new(),
            held: BTreeMap::new(),
        };
        driver.configure(&key("").function, Some(policy));
        driver
    }

    /// Sets a function's policy, or removes the function.
    pub fn configure(&mut self, function: &FunctionName, policy: Option<Policy>) {
        let meter = policy.and_then(|policy| policy.rate).map(|rate| {
            let new = Meter::new(rate, self.now, Units::default());
            let meter = self.meters.entry(function.clone()).or_insert(new);
            *meter = meter.retuned(rate, self.now);
            *meter
        });
        self.rules.remove(function);
        self.rules.extend(policy.map(|policy| (function.clone(), Rules::new(policy, meter))));
        self.hibernate();
        self.shard.configure(self.rules.clone(), self.now);
    }

    pub fn control_function(&mut self, function: &FunctionName, control: Control) {
        self.hibernate();
        self.shard.control_function(function, control, self.now);
    }

    /// Runs are numbered from 1.
    pub fn arrive(&mut self, line: &LineId, weight: u32, rank: Rank) {
        self.shard.marks.event_seq += 1;
        let run = Run { enqueued: self.now, ..run(self.shard.marks.event_seq, weight) };
        self.shard.receive(line, Input::Arrive(run, rank));
        let id = || RunId::new(run.enqueued, run.seq, &line.function);
        self.shard.cancel_if_covered(line, run.seq, id);
    }

    pub fn send(&mut self, line: &LineId, count: usize) {
        (0..count).for_each(|_| self.arrive(line, 1, Rank::default()));
    }

    /// Answers the latest request for a run.
    pub fn reply(&mut self, seq: u64, reply: WorkerReply) {
        let request = self.sent.iter().rfind(|sent| sent.run.seq == seq && sent.is_start());
        self.reply_to(&request.expect("the run has started").clone(), reply);
    }

    pub fn reply_to(&mut self, sent: &Sent, reply: WorkerReply) {
        let reply = Input::Reply { seq: sent.run.seq, request: sent.admitted, reply };
        self.shard.receive(&sent.line, reply);
    }

    /// Does all that is due up to and at `end`.
    pub fn run_until(&mut self, end: Time) {
        let mut idle_rounds = 0;
        loop {
            self.unpark();
            let (due, records) = (self.shard.next_due(), self.journal.len());
            if due > self.now.max(end) {
                break;
            }
            if due > self.now {
                (self.now, idle_rounds) = (due + self.timer_lateness, 0);
            }
            self.round(false);
            idle_rounds = if self.journal.len() > records { 0 } else { idle_rounds + 1 };
            assert!(idle_rounds < MAX_IDLE_ROUNDS, "the shard spins at {}", self.now);
        }
        self.now = self.now.max(end);
    }

    pub fn round(&mut self, must_write: bool) {
        for job in self.plan() {
            self.work(job);
        }
        self.commit(must_write);
    }

    pub fn plan(&mut self) -> Vec<Job> {
        self.rounds += 1;
        self.shard.plan(self.now, self.quota, self.quota)
    }

    pub fn work(&mut self, job: Job) {
        let (slot, mut gate) = (job.slot, self.gate(&job.function));
        let mut held = self.held.remove(&slot);
        let report = job.run(&mut held, &mut gate);
        self.held.extend(held.map(|line| (slot, line)));
        self.shard.report(report, self.now);
    }

    /// As when the key's actor panics over the job.
    pub fn lose(&mut self, job: Job) {
        self.held.remove(&job.slot);
        let mut journal = self.replay(self.snapshot_at);
        self.shard.restore_line(job.slot, &mut journal, self.now);
    }

    pub fn commit(&mut self, must_write: bool) {
        if self.shard.snapshot_is_due() {
            self.hibernate();
        }
        let Some((record, piece, _)) = self.shard.seal(self.now, must_write) else { return };
        if piece.first {
            self.first_piece_at = self.journal.len();
        }
        if piece.last {
            self.snapshot_at = self.first_piece_at;
        }
        self.now = self.now + self.commit_time;
        self.sent.extend(record.departures().map(|(line, departure)| Sent {
            line: line.clone(),
            run: departure.run,
            to: departure.to.clone(),
            admitted: record.at,
            left: self.now,
        }));
        self.shard.left(&record, self.now);
        self.journal.push(record);
    }

    /// The shard of an owner who reads the journal from the record `from` on.
    pub fn replay(&self, from: usize) -> ShardState {
        let mut shard = ShardState::default();
        shard.configure(self.rules.clone(), self.now);
        self.journal[from..].iter().for_each(|record| shard.redo(record));
        shard.open(self.journal.last().unwrap_or(&Record::default()), self.now);
        shard
    }

    /// Loses all that is not in the journal.
    pub fn restart(&mut self) {
        self.shard = self.replay(self.snapshot_at);
        self.held.clear();
    }

    pub fn hibernate(&mut self) {
        for (slot, line) in std::mem::take(&mut self.held) {
            self.shard.hibernate(slot, line);
        }
    }

    pub fn gate(&self, function: &FunctionName) -> Places {
        Places { has_workers: self.has_workers, ..self.shard.places(function) }
    }

    /// The number and the second of each start.
    pub fn starts(&self) -> Vec<(u64, f64)> {
        let starts = self.sent.iter().filter(|sent| sent.is_start());
        starts.map(|sent| (sent.run.seq, sent.second())).collect()
    }

    pub fn start_times(&self) -> Vec<f64> {
        self.starts().into_iter().map(|(_, second)| second).collect()
    }

    /// The number, the reason and the second of each dead run, by number.
    pub fn dead(&self) -> Vec<(u64, DeadReason, f64)> {
        let dead = self.sent.iter().filter_map(|sent| match sent.to {
            Destination::Dead { reason, .. } => Some((sent.run.seq, reason, sent.second())),
            _ => None,
        });
        let mut dead: Vec<_> = dead.collect();
        dead.sort_by_key(|&(seq, ..)| seq);
        dead
    }

    fn unpark(&mut self) {
        for function in self.shard.parked_functions().cloned().collect::<Vec<_>>() {
            let free = if self.has_workers { self.gate(&function).free } else { 0 };
            self.shard.unpark(&function, free.into());
        }
    }
}

/// Checks G2 in whole numbers for every span, given the time and the weight of each start.
pub fn assert_never_too_fast(
    rate: Rate,
    starts: impl IntoIterator<Item = (Time, u32)>,
    what: &str,
) {
    const PROMISED_SLACK_NANOS: i128 = 25_000_000;
    let (limit, period) = (i128::from(rate.limit), rate.period.as_nanos() as i128);
    let allowed = i128::from(rate.burst) * period + PROMISED_SLACK_NANOS * limit;
    // A span's excess is the lead over the rate at its end, less the lead at its beginning.
    let (mut spent, mut least_lead) = (0, i128::MAX);
    for (time, weight) in starts {
        let earned = i128::from(time.as_nanos()) * limit;
        least_lead = least_lead.min(spent - earned);
        spent += i128::from(weight) * period;
        assert!(spent - earned - least_lead <= allowed, "{what}: too fast at {time} for {rate:?}");
    }
}
