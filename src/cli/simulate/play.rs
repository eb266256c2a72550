//! Plays a script on one shard, with workers that are always there. They succeed unless a mock
//! provider refuses them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::provider::{Answer, Providers};
use super::report::{Death, Row, Seconds};
use super::script::{Action, Cue, MAX_EVENTS, Script};
use crate::api::Change;
use crate::cli::Invalid;
use crate::config::{Config, ExpressionFailure, Verdict};
use crate::limits::Lessons;
use crate::model::{
    EventPosition, Extras, FunctionName, LimitName, LineId, Policy, RunId, Time, WorkerPolicy,
};
use crate::protocol::peer::Counts;
use crate::shard::{Claimable, KeyChange, LimitFeedback, NamedLimit, Shard, Simulator};
use crate::throttle::{
    AttemptId, Departure, Destination, MAX_OVERRIDES, Meter, Rules, Run, RunInfo, Units,
    WorkerReply,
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
    /// Attempts that a provider answered with a 429.
    pub refusals: u64,
}

pub fn play(config: &Config, mut script: Script) -> Result<Played, Invalid> {
    let repeats = script.drop_repeats(config.storage.duplicate_window);
    refuse_too_many_runs(config, &script)?;
    let mut player = Player::new(config, script.origin());
    let (mut events, mut actions) = (script.events().peekable(), script.actions.iter());
    loop {
        // At one moment, an action comes before the events.
        let action = actions.next();
        while let Some((at, cue)) = events.next_if(|&(at, _)| action.is_none_or(|it| at < it.0)) {
            player.run_until(at);
            player.publish(cue);
        }
        let Some((at, line, action)) = action else { break };
        player.run_until(*at);
        player.act(action).map_err(|cause| Invalid(format!("line {line}: {cause}")))?;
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

/// What a worker's reply means for its run, and for the named limits.
type Reply = (WorkerReply, Option<Box<LimitFeedback>>);

struct Player<'a> {
    config: &'a Config,
    origin: Time,
    simulator: Simulator,
    providers: Providers,
    /// When and how each attempt that is under way will end.
    replies: BTreeMap<(Time, AttemptId), Reply>,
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
                accept_within: None,
                ..it
            });
            (name.clone(), Rules::new(Policy { worker, history: None, ..function.policy }, meter))
        });
        let mut simulator = Simulator::new(Shard::default(), origin);
        simulator.set_rules(rules.collect());
        simulator.set_limits(config.limits.clone().into());
        let (providers, replies, played) = Default::default();
        Self { config, origin, simulator, providers, replies, played }
    }

    /// An override is always forced, so that the report shows what it kills.
    fn act(&mut self, action: &Action) -> Result<(), String> {
        let request = match action {
            Action::Provider(quota) => return self.providers.set(quota, self.config),
            Action::Override(request) => request,
        };
        let is_set = match Change::read(request, self.config, self.simulator.now)
            .map_err(|it| it.message)?
        {
            Change::Key(line, to) => {
                self.simulator.override_key(KeyChange { line, to, force: true }).is_ok()
            }
            Change::Partition(bucket, to) => self.simulator.override_partition(bucket, to).is_ok(),
        };
        is_set.then_some(()).ok_or(format!("a simulation has at most {MAX_OVERRIDES} overrides"))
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
                Verdict::Run {
                    line,
                    rank,
                    weight,
                    extras: Extras { share, partitions, .. },
                    ..
                } => {
                    // A run's sequence is its place in the results, from 1.
                    let position = EventPosition::of(self.played.runs.len() as u64 + 1);
                    let id = RunId::new(now, position, &line.function);
                    if self.config.pool_of(&line.function).is_some() {
                        let demands = self.config.demands(&line.function, &event);
                        let claimable = demands.map(|demands| Claimable { id, demands, share });
                        self.simulator.demands.insert(position, claimable);
                    }
                    let run =
                        RunInfo { event: position, enqueued: now, weight, ..RunInfo::default() };
                    let run = Run { partitions, ..Run::queued(run, rank) };
                    self.simulator.shard.handle_arrival(&line, run, share, || id);
                    (line.function, line.key, None)
                }
                Verdict::Filtered(_) => continue,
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
            let next_reply = self.replies.keys().next().map_or(Time::NEVER, |&(at, _)| at);
            let now = self.simulator.next_due().min(next_reply).min(end).max(self.simulator.now);
            self.simulator.now = now;
            if now >= end {
                return;
            }
            while let Some(first) = self.replies.first_entry().filter(|it| it.key().0 <= now) {
                let (((_, attempt), (reply, feedback)), shard) =
                    (first.remove_entry(), &mut self.simulator.shard);
                feedback.into_iter().for_each(|it| shard.handle_limit_feedback(attempt, *it));
                shard.handle_worker_reply(attempt, reply);
            }
            let Some(commit) = self.simulator.round() else { continue };
            commit.record.departures().for_each(|(line, departure)| self.depart(line, departure));
        }
    }

    fn depart(&mut self, line: &LineId, departure: &Departure) {
        let row = &mut self.played.runs[departure.run.event.sequence() as usize - 1];
        let at = Seconds(departure.at.since(self.origin));
        if let Destination::Dead { reason, error, .. } = departure.to.clone() {
            (row.started, row.dead) = (None, Some(Death { at, reason, error }));
        } else {
            row.started.get_or_insert(at);
        }
        row.waited = row.started.map(|Seconds(at)| Seconds(at - row.arrived.0));
        let Destination::Worker { .. } = departure.to else { return };
        let claimed =
            self.simulator.demands.get(&departure.run.event).and_then(|it| it.as_ref().ok());
        let demands = claimed.map_or(&[][..], |it| &it.demands);
        let answer = self.providers.call(line, departure.run.weight, demands, departure.at);
        let mut ends = departure.at + row.takes;
        if answer.retry_at.is_some() {
            // The report counts a run as started once its provider has taken it.
            (row.started, row.waited, ends) = (None, None, departure.at);
            self.played.refusals += 1;
        }
        let reply = self.reply_to(answer, &line.function);
        self.replies.insert((ends, departure.attempt_id(&line.function)), reply);
    }

    /// What a worker that passes on all that it hears says to that answer.
    fn reply_to(&self, answer: Answer, function: &FunctionName) -> Reply {
        let Answer { retry_at: until, limited, mut quotas } = answer;
        let reply = match until {
            None => WorkerReply::Done(None),
            Some(_) if limited.is_empty() => WorkerReply::RateLimited { until },
            Some(_) => WorkerReply::LimitReached { until },
        };
        if limited.is_empty() && !self.config.functions[function].has_learning_limits {
            return (reply, None);
        }
        quotas.retain_mut(|(name, quota)| {
            let follow = &self.config.limits.0[name].follow;
            quota.limit = follow.limit.as_ref().and(quota.limit);
            quota.remaining = follow.remaining.as_ref().and(quota.remaining);
            quota.reset = follow.reset.as_ref().and(quota.reset);
            follow.is_on()
        });
        let taken = |name: &LimitName| NamedLimit {
            name: name.clone(),
            pool: Simulator::POOL,
            is_taken: true,
        };
        let reached = limited.iter().map(taken).collect();
        let lessons = Lessons { succeeded: until.is_none(), limited, retry_at: None, quotas };
        (reply, Some(LimitFeedback { lessons, reached, until, ..LimitFeedback::default() }.into()))
    }
}
