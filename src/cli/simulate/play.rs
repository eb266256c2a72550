//! Plays a script on one shard, with workers that are always there and always succeed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::report::{Death, Row, Seconds};
use super::script::{Cue, MAX_EVENTS, Script};
use crate::cli::Invalid;
use crate::config::{Config, ExpressionFailure, Verdict};
use crate::model::{EventPosition, FunctionName, LineId, Policy, RunId, Time, WorkerPolicy};
use crate::protocol::peer::Counts;
use crate::shard::{Claimable, Shard, Simulator};
use crate::throttle::{
    AttemptId, Departure, Destination, Meter, Rules, Run, RunInfo, Units, WorkerReply,
};

#[derive(Default)]
pub struct Played {
    /// In the order of their events.
    pub runs: Vec<Row>,
    pub counts: Counts,
    /// How often each failure came about.
    pub failures: BTreeMap<ExpressionFailure, u64>,
    /// Events whose id was in the duplicate window.
    pub repeats: u64,
}

pub fn play(config: &Config, mut script: Script) -> Result<Played, Invalid> {
    let repeats = script.drop_repeats(config.storage.duplicate_window);
    refuse_too_many_runs(config, &script)?;
    let mut player = Player::new(config, script.origin());
    for (at, cue) in script.events() {
        player.run_until(at);
        player.publish(cue);
    }
    player.run_until(Time::NEVER);
    Ok(Played { repeats, ..player.played })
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

struct Player<'a> {
    config: &'a Config,
    origin: Time,
    simulator: Simulator,
    /// When each attempt that is under way will succeed.
    replies: BTreeSet<(Time, AttemptId)>,
    played: Played,
}

impl<'a> Player<'a> {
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
        let mut simulator = Simulator::new(Shard::default(), origin);
        simulator.set_rules(rules.collect());
        simulator.set_limits(config.limits.clone().into());
        Self { config, origin, simulator, replies: BTreeSet::new(), played: Played::default() }
    }

    fn publish(&mut self, cue: &Cue) {
        let now = self.simulator.now;
        let event = cue.event(now);
        let classification = self.config.classify(&event);
        for failure in &classification.notes.failures {
            *self.played.failures.entry(failure.clone()).or_default() += 1;
        }
        self.played.counts.add_event(&classification.notes);
        let arrived = Seconds(now.since(self.origin));
        for verdict in classification.verdicts {
            let (function, key, dead) = match verdict {
                Verdict::Run { line, rank, weight } => {
                    // A run's sequence is its place in the results, from 1.
                    let position = EventPosition::of(self.played.runs.len() as u64 + 1);
                    let id = RunId::new(now, position, &line.function);
                    if self.config.pool_of(&line.function).is_some() {
                        let demands = self.config.demands(&line.function, &event);
                        let claimable = demands.map(|demands| Claimable { id, demands });
                        self.simulator.demands.insert(position, claimable);
                    }
                    let run =
                        RunInfo { event: position, enqueued: now, weight, ..RunInfo::default() };
                    self.simulator.shard.handle_arrival(&line, Run::queued(run, rank), || id);
                    (line.function, line.key, None)
                }
                Verdict::Dead { function, key, reason, error } => {
                    let death = Death { at: arrived, reason, error };
                    (function.unwrap_or_else(FunctionName::none), key, Some(death))
                }
            };
            let (line, takes, started, waited) = (cue.line, cue.takes, None, None);
            self.played.runs.push(Row {
                line,
                function,
                key,
                arrived,
                started,
                waited,
                dead,
                takes,
            });
        }
    }

    /// Does all that is due before `end`. Events of one moment thus arrive together.
    fn run_until(&mut self, end: Time) {
        loop {
            let next_reply = self.replies.first().map_or(Time::NEVER, |&(at, _)| at);
            let now = self.simulator.next_due().min(next_reply).min(end).max(self.simulator.now);
            self.simulator.now = now;
            if now >= end {
                return;
            }
            while let Some(&(_, attempt)) = self.replies.first().filter(|&&(at, _)| at <= now) {
                self.replies.pop_first();
                self.simulator.shard.handle_worker_reply(attempt, WorkerReply::Done);
            }
            let Some(commit) = self.simulator.round() else { continue };
            commit.record.departures().for_each(|(line, departure)| self.depart(line, departure));
        }
    }

    fn depart(&mut self, line: &LineId, departure: &Departure) {
        let row = &mut self.played.runs[departure.run.event.sequence() as usize - 1];
        let at = Seconds(departure.at.since(self.origin));
        if let Destination::Dead { reason, error } = departure.to.clone() {
            (row.started, row.dead) = (None, Some(Death { at, reason, error }));
        } else {
            row.started.get_or_insert(at);
        }
        row.waited = row.started.map(|Seconds(at)| Seconds(at - row.arrived.0));
        if let Destination::Worker { .. } = departure.to {
            self.replies.insert((departure.at + row.takes, departure.attempt_id(&line.function)));
        }
    }
}
