//! Plays a script on one shard, with workers that are always there and always succeed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::pools::Pools;
use super::script::{Cue, MAX_EVENTS, Script};
use crate::cli::Invalid;
use crate::config::{Config, ExpressionFailure, Verdict};
use crate::model::{BlockerSet, DeadReason, FunctionName, Key, LineId, Policy, Time, WorkerPolicy};
use crate::protocol::peer::Counts;
use crate::throttle::{
    BodyLog, BodyRef, Departure, Destination, Input, Meter, Rules, Run, ShardState, Units,
    WorkerReply,
};

/// Virtual time does not pass within a round, so its size changes no start.
const QUOTA: u32 = 1 << 16;

#[derive(Default)]
pub struct Played {
    /// In the order of their events.
    pub runs: Vec<PlayedRun>,
    pub counts: Counts,
    /// How often each came about.
    pub failures: BTreeMap<ExpressionFailure, u64>,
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

pub fn play(config: &Config, mut script: Script) -> Result<Played, Invalid> {
    let repeats = script.drop_repeats(config.storage.duplicate_window);
    refuse_too_many_runs(config, &script)?;
    let mut stage = Stage::new(config, script.origin());
    for (at, cue) in script.events() {
        stage.run_until(at);
        stage.publish(cue);
    }
    stage.run_until(Time::NEVER);
    Ok(Played { repeats, ..stage.played })
}

/// An event can start many runs. Counting them takes no memory, and playing them takes gigabytes.
fn refuse_too_many_runs(config: &Config, script: &Script) -> Result<(), Invalid> {
    let mut runs = 0;
    for (at, cue) in script.events() {
        runs += config.count_verdicts(&cue.event(at));
        if runs > MAX_EVENTS {
            let cause = format!("line {}: a simulation has at most {MAX_EVENTS} runs", cue.line);
            return Err(Invalid(
                cause + "\nAn event starts a run of each function that it matches.",
            ));
        }
    }
    Ok(())
}

struct Stage<'a> {
    config: &'a Config,
    origin: Time,
    now: Time,
    shard: ShardState,
    pools: Pools,
    /// What workers will say, by its time and the run's sequence.
    replies: BTreeMap<(Time, u64), (LineId, Input)>,
    played: Played,
}

impl<'a> Stage<'a> {
    fn new(config: &'a Config, origin: Time) -> Self {
        let rules = config.functions.iter().map(|(name, function)| {
            let meter = function.policy.rate.map(|rate| Meter::new(rate, origin, Units::default()));
            // As if they reported progress, so that no length of work times out.
            let worker = function.policy.worker.map(|it| WorkerPolicy {
                timeout: Duration::MAX,
                max_duration: None,
                ..it
            });
            (name.clone(), Rules::new(Policy { worker, ..function.policy }, meter))
        });
        let mut shard = ShardState::default();
        shard.configure(rules.collect(), origin);
        let (replies, played) = Default::default();
        let pools = Pools::new(config, &mut shard, origin);
        Self { config, origin, now: origin, shard, pools, replies, played }
    }

    fn publish(&mut self, cue: &Cue) {
        let event = cue.event(self.now);
        let classification = self.config.classify(&event);
        for failure in &classification.notes.failures {
            *self.played.failures.entry(failure.clone()).or_default() += 1;
        }
        self.played.counts.add_event(&classification.notes);
        let arrived = self.now.since(self.origin);
        for verdict in classification.verdicts {
            let (function, key, fate) = match verdict {
                Verdict::Run { line, rank, weight } => {
                    // A run's sequence is its place in the results, from 1.
                    let seq = self.played.runs.len() as u64 + 1;
                    let (body, enqueued) = (BodyRef::new(BodyLog::Intake, seq, 0), self.now);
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

    /// Does all that is due before `end`. Events of one moment thus arrive together.
    fn run_until(&mut self, end: Time) {
        while self.now < end {
            for function in Vec::from_iter(self.shard.parked_functions().cloned()) {
                self.shard.unpark(&function, self.shard.places(&function).free.into());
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
            let mut gate = self.shard.places(&job.function);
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
}
