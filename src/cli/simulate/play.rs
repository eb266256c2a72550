//! Plays a script on one shard, with workers that are always there and always succeed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::pools::Pools;
use super::script::{Cue, MAX_EVENTS, Script};
use crate::cli::Invalid;
use crate::config::{Config, Verdict};
use crate::model::{
    BlockerCode, BlockerSet, DeadReason, FunctionName, Key, LineId, Policy, Time, WorkerPolicy,
};
use crate::protocol::peer::Counts;
use crate::throttle::{
    BodyRef, Departure, Destination, Gate, Input, Meter, Rules, Run, ShardState, Shelf, Units,
    WorkerReply,
};

/// Virtual time does not pass within a round, so its size changes no start.
const QUOTA: u32 = 1 << 16;

#[derive(Default)]
pub struct Played {
    /// In the order of their events.
    pub runs: Vec<PlayedRun>,
    pub counts: Counts,
    /// Events whose id was in the duplicate window.
    pub repeats: u64,
}

/// Its times count from the start of the script.
pub struct PlayedRun {
    /// Of the file.
    pub line: u64,
    pub function: FunctionName,
    pub key: Key,
    pub arrived: Duration,
    /// Absent if its turn lies past the end of time.
    pub fate: Option<Fate>,
    takes: Duration,
}

pub enum Fate {
    Started(Duration),
    Dead { at: Duration, reason: DeadReason, error: String },
}

pub fn play(config: &Config, script: &Script) -> Result<Played, Invalid> {
    let mut stage = Stage::new(config, script.origin());
    for (at, cue) in script.events() {
        stage.run_until(at);
        stage.publish(cue);
        if stage.played.runs.len() > MAX_EVENTS {
            return Err(Invalid(format!("a simulation has at most {MAX_EVENTS} runs")));
        }
    }
    stage.run_until(Time::NEVER);
    Ok(stage.played)
}

struct Stage<'a> {
    config: &'a Config,
    origin: Time,
    now: Time,
    shard: ShardState,
    pools: Pools,
    /// What workers will say, by its time and the run's sequence.
    replies: BTreeMap<(Time, u64), (LineId, Input)>,
    /// When each id was last accepted.
    ids: HashMap<String, Time>,
    played: Played,
}

impl<'a> Stage<'a> {
    fn new(config: &'a Config, origin: Time) -> Self {
        let rules = config.functions.iter().map(|(name, function)| {
            let meter = function.policy.rate.map(|rate| Meter::new(rate, origin, Units::default()));
            // As if they reported progress, so that no length of work times out.
            let worker =
                function.policy.worker.map(|it| WorkerPolicy { timeout: Duration::MAX, ..it });
            (name.clone(), Rules::new(Policy { worker, ..function.policy }, meter))
        });
        let mut shard = ShardState::default();
        shard.configure(rules.collect(), origin);
        let (replies, ids, played) = Default::default();
        let pools = Pools::new(config, &mut shard, origin);
        Self { config, origin, now: origin, shard, pools, replies, ids, played }
    }

    fn publish(&mut self, cue: &Cue) {
        let event = cue.event(self.now);
        // As through `weir send`, an id is a repeat only for the same event name or function.
        let id = event.id().filter(|id| !id.is_empty());
        if id.is_some_and(|id| self.is_repeat(&format!("{:?} {id}", event.trigger))) {
            self.played.repeats += 1;
            return;
        }
        let classification = self.config.classify(&event);
        self.played.counts.add_event(classification.notes);
        let arrived = self.now.since(self.origin);
        for verdict in classification.verdicts {
            let (function, key, fate) = match verdict {
                Verdict::Run { line, rank, weight } => {
                    // A run's sequence is its place in the results, from 1.
                    let seq = self.played.runs.len() as u64 + 1;
                    let (body, enqueued) = (BodyRef::new(Shelf::Intake, seq, 0), self.now);
                    let first_blockers = BlockerSet::default();
                    let run =
                        Run { seq, body, enqueued, weight, size: 0, first_blockers, origin: 0 };
                    self.pools.arrive(self.config, &line.function, seq, &event);
                    self.shard.receive(&line, Input::Arrive(run, rank));
                    (line.function, line.key, None)
                }
                Verdict::Dead { function, key, reason, error } => {
                    let fate = Fate::Dead { at: arrived, reason, error };
                    (function.unwrap_or_else(FunctionName::none), key, Some(fate))
                }
            };
            let (line, takes) = (cue.line, cue.takes);
            self.played.runs.push(PlayedRun { line, function, key, arrived, fate, takes });
        }
    }

    fn is_repeat(&mut self, id: &str) -> bool {
        let window = self.config.storage.duplicate_window;
        let is_repeat = self.ids.get(id).is_some_and(|&first| self.now < first + window);
        if !is_repeat {
            self.ids.insert(id.into(), self.now);
        }
        is_repeat
    }

    /// Does all that is due before `end`. Events of one moment thus arrive together.
    fn run_until(&mut self, end: Time) {
        while self.now < end {
            for function in Vec::from_iter(self.shard.parked_functions().cloned()) {
                self.shard.unpark(&function, self.gate(&function).0);
            }
            let next_reply = self.replies.first_key_value().map_or(Time::NEVER, |(key, _)| key.0);
            self.now = self
                .shard
                .next_due()
                .min(self.pools.next_due())
                .min(next_reply)
                .clamp(self.now, end);
            if self.now < end {
                self.round();
            }
        }
    }

    fn round(&mut self) {
        while let Some(reply) = self.replies.first_entry().filter(|it| it.key().0 <= self.now) {
            let (line, input) = reply.remove();
            self.shard.receive(&line, input);
        }
        for mut job in self.shard.plan(self.now, QUOTA, QUOTA) {
            job.may_stay_awake = false;
            let mut gate = self.gate(&job.function);
            self.shard.report(job.run(&mut None, &mut gate), self.now);
        }
        let record = self.shard.seal(self.now, false).map(|(record, ..)| record);
        for (line, departure) in record.iter().flat_map(|record| record.departures()) {
            self.depart(line, departure);
        }
        self.pools.talk(&mut self.shard, record.as_ref(), self.now);
    }

    fn depart(&mut self, line: &LineId, Departure { run, to }: &Departure) {
        let (seq, at) = (run.seq, self.now.since(self.origin));
        let played = &mut self.played.runs[seq as usize - 1];
        match to {
            Destination::Dead { reason, error } => {
                played.fate = Some(Fate::Dead { at, reason: *reason, error: error.clone() });
            }
            Destination::Runs => played.fate = Some(Fate::Started(at)),
            Destination::Worker { .. } => {
                played.fate.get_or_insert(Fate::Started(at));
                let done = Input::Reply { seq, request: self.now, reply: WorkerReply::Done };
                self.replies.insert((self.now + played.takes, seq), (line.clone(), done));
            }
        }
    }

    fn gate(&self, function: &FunctionName) -> Places {
        let Some(worker) = self.shard.rules(function).policy.worker else { return Places(0) };
        let totals = self.shard.totals().find(|(name, _)| *name == function);
        Places(worker.max_in_flight.saturating_sub(totals.map_or(0, |(_, it)| it.running as u32)))
    }
}

/// What is left of a function's `max_in_flight`.
struct Places(u32);

impl Gate for Places {
    fn enter(&mut self) -> Result<(), BlockerCode> {
        self.0 = self.0.checked_sub(1).ok_or(BlockerCode::Concurrency)?;
        Ok(())
    }

    fn look(&self) -> Result<(), BlockerCode> {
        Self(self.0).enter()
    }
}
