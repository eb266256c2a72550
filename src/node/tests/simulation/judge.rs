//! Holds what reached the streams and the workers to G1, G2, G4, G5 and the named limits, by the
//! server's clock.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use super::limits::{self, Grant, LONGEST_LAPSE};
use super::plan::{SPLIT, number_in};
use super::story::Story;
use crate::model::{Headers, RunId, Time};
use crate::protocol::{Stream, header, read_reply_address};
use crate::store::Stored;
use crate::store::memory::Overheard;
use crate::throttle::SLOWEST_COMMIT;

pub const SLACK: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    NothingLost,
    NeverTooFast,
    NeverTooSlow,
    WithinLimits,
    InOrder,
    Once,
    /// A run of an `ordered` key starts only when the one before is done or dead.
    OneAtATime,
    /// The history has one entry for each run, which says what became of it.
    OneOutcome,
    Drains,
    Reclaims,
    /// Overrides and learned rates outlast every fault.
    Remembers,
    NoError,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{promise:?}: {detail}")]
pub struct Breach {
    pub promise: Promise,
    detail: String,
}

impl Promise {
    pub fn breach(self, detail: String) -> Breach {
        Breach { promise: self, detail }
    }

    /// Finding more than `most` of `what` breaks the promise.
    pub fn at_most(self, most: usize, found: usize, what: impl fmt::Display) -> Result<(), Breach> {
        if found <= most { Ok(()) } else { Err(self.breach(format!("{found} of {most} {what}"))) }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Place {
    Runs,
    Dead(String),
    /// With the time of the commit that sent it.
    Worker(Time),
    /// A request that found no worker.
    Nowhere(Time),
}

pub struct Sighting {
    pub place: Place,
    pub at: Time,
    pub number: usize,
    pub function: String,
    pub key: String,
    pub id: RunId,
    body: Bytes,
}

pub struct Evidence<'a> {
    pub story: &'a Story,
    /// What reached one destination is in the order in which it arrived there.
    pub sightings: Vec<Sighting>,
}

impl<'a> Evidence<'a> {
    pub fn of(story: &'a Story) -> Self {
        let sighting = |place, at, function: Option<&str>, headers: &Headers, body: Bytes| {
            let number = number_in(&body);
            let function = function.unwrap_or(story.plan.events[number].kind.functions[0]).into();
            let key = headers.get(header::KEY).unwrap_or_default().into();
            let id = headers.get(header::RUN_ID).unwrap().parse().unwrap();
            Sighting { place, at, number, function, key, id, body }
        };
        let run = |Stored { at, subject, headers, body, .. }| {
            sighting(Place::Runs, at, subject.rsplit('.').next(), &headers, body)
        };
        let dead = |Stored { at, subject, headers, body, .. }| {
            let place = Place::Dead(subject.rsplit('.').next().unwrap().into());
            sighting(place, at, headers.get(header::FUNCTION), &headers, body)
        };
        let mut latest_commits = BTreeMap::new();
        let request = |Overheard { at, message, had_subscriber }| {
            let commit = read_reply_address(&message.reply.unwrap()).unwrap().since;
            let place = if had_subscriber { Place::Worker(commit) } else { Place::Nowhere(commit) };
            let sent = Time::parse(message.headers.get(header::ADMITTED_AT).unwrap()).unwrap();
            // It is delivery jitter if it sat in a frozen node's socket, or the next owner's passed
            // it.
            let key = message.headers.get(header::KEY).map(String::from);
            let latest = latest_commits.entry(key).or_insert(commit);
            *latest = commit.max(*latest);
            let was_held = story.thaws.iter().any(|thaw| (sent..=at).contains(thaw));
            let at = if was_held || commit < *latest { sent } else { at };
            sighting(place, at, message.subject.rsplit('.').next(), &message.headers, message.body)
        };
        let nats = &story.cluster.nats;
        let runs = nats.contents(Stream::Runs).into_iter();
        let runs = runs.filter(|run| !run.subject.ends_with(".probe")).map(run);
        let dead = nats.contents(Stream::Dead).into_iter().map(dead);
        let requests = nats.overheard().into_iter().map(request);
        Self { story, sightings: runs.chain(dead).chain(requests).collect() }
    }

    pub fn breaches(&self) -> Vec<Breach> {
        let lost = self.missing(&[]).map(|(number, function)| {
            Promise::NothingLost.breach(format!("event {number} has no run of {function}"))
        });
        let checks = [
            Self::is_whole,
            Self::is_once,
            Self::is_in_order,
            Self::is_never_too_fast,
            Self::is_within_limits,
            Self::is_one_at_a_time,
            Self::has_one_outcome_each,
            Self::ends_only_with_cause,
        ];
        checks.iter().filter_map(|check| check(self).err()).chain(lost).collect()
    }

    /// Runs of acknowledged events that are neither admitted, done nor dead.
    pub fn missing(&self, except: &[&str]) -> impl Iterator<Item = (usize, &'static str)> {
        let finished = self.story.finished.lock().unwrap().clone();
        let ended = self.sightings.iter().filter(|it| match it.place {
            Place::Runs | Place::Dead(_) => true,
            Place::Worker(_) | Place::Nowhere(_) => finished.contains_key(&it.number),
        });
        let ended = BTreeSet::from_iter(ended.map(|it| (it.number, it.function.as_str())));
        let events = self.story.plan.events.iter().zip(&self.story.acknowledged).enumerate();
        let before_removal = self.story.before_removal.unwrap_or(u64::MAX);
        events
            .filter_map(|(number, (event, seq))| Some((number, event, (*seq)?)))
            .flat_map(move |(number, event, seq)| {
                let functions = event.kind.functions.iter();
                functions
                    .filter(move |&&f| f != "shaky" || seq <= before_removal)
                    .map(move |&f| (number, f))
            })
            .filter(move |run| !except.contains(&run.1) && !ended.contains(run))
    }

    fn is_whole(&self) -> Result<(), Breach> {
        for seen in &self.sightings {
            let event = &self.story.plan.events[seen.number];
            let may_die = |reason| event.kind.may_die.iter().any(|it| it.as_str() == reason);
            let fault = match &seen.place {
                Place::Dead(reason) if !may_die(reason) || seen.function == "steady" => {
                    "died without cause"
                }
                _ if !event.kind.functions.contains(&seen.function.as_str()) => {
                    "is not its event's"
                }
                _ if seen.body != event.body(seen.number) => "has another body",
                _ => continue,
            };
            return Err(Promise::NothingLost.breach(format!("{seen} {fault}")));
        }
        Ok(())
    }

    fn is_once(&self) -> Result<(), Breach> {
        let (mut ids, mut runs, mut stored) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for seen in &self.sightings {
            let run = (seen.number, &seen.function);
            let seq = self.story.acknowledged[seen.number].unwrap_or(seen.id.event_seq());
            if *ids.entry(run).or_insert(seen.id) != seen.id || seq != seen.id.event_seq() {
                return Err(Promise::Once.breach(format!("{seen} has another id")));
            }
            if *runs.entry(seen.id).or_insert(run) != run {
                return Err(Promise::Once.breach(format!("{seen} has the id of another run")));
            }
            if matches!(seen.place, Place::Runs | Place::Dead(_))
                && let Some(first) = stored.insert(run, seen)
            {
                return Err(Promise::Once.breach(format!("{seen} repeats {first}")));
            }
        }
        Ok(())
    }

    fn admissions(&self) -> impl Iterator<Item = &Sighting> {
        self.sightings.iter().filter(|it| matches!(it.place, Place::Runs | Place::Worker(_)))
    }

    fn is_in_order(&self) -> Result<(), Breach> {
        // The first worker may subscribe between two requests of one commit.
        let partly_heard =
            BTreeSet::from_iter(self.sightings.iter().filter_map(|it| match it.place {
                Place::Worker(commit) => Some(commit),
                _ => None,
            }));
        let is_admission = |seen: &&Sighting| match &seen.place {
            Place::Runs | Place::Worker(_) => true,
            Place::Nowhere(commit) => partly_heard.contains(commit),
            Place::Dead(_) => false,
        };
        let (mut ids, mut lines) = (BTreeSet::new(), BTreeMap::new());
        for seen in self.sightings.iter().filter(is_admission).filter(|it| ids.insert(it.id)) {
            let event = &self.story.plan.events[seen.number];
            let partition =
                (self.story.plan.is_limited && *event.kind == SPLIT).then_some(event.key);
            if let Some(ahead) =
                lines.insert((&seen.function, &seen.key, event.priority, partition), seen)
                && (ahead.id.event_seq(), ahead.number) > (seen.id.event_seq(), seen.number)
            {
                return Err(Promise::InOrder.breach(format!("{seen} was overtaken by {ahead}")));
            }
        }
        Ok(())
    }

    /// A leaky bucket for each key, which overflows exactly if some span holds too much.
    fn is_never_too_fast(&self) -> Result<(), Breach> {
        let slack = SLACK + self.story.cluster.history().clock_lag + self.usual_round_trip();
        let (mut admissions, mut buckets) = (Vec::from_iter(self.admissions()), BTreeMap::new());
        admissions.sort_by_key(|seen| seen.at);
        for seen in admissions {
            let Some((per_second, burst)) = self.most_generous_rate(seen) else { continue };
            // Each override has a bucket of its own, for the runs that came after its reply.
            let own = self
                .story
                .operator
                .limit_of(&seen.key, seen.at)
                .filter(|_| seen.function == "custom");
            let per_second = own.map_or(per_second, |(limit, _)| limit.into());
            let (level, last) =
                buckets.entry((&seen.function, &seen.key, own)).or_insert((0.0, seen));
            let repaid = seen.at.since(last.at).as_secs_f64() * per_second;
            let weight = self.story.plan.events[seen.number].weight;
            *level = f64::max(*level - repaid, 0.0) + f64::from(weight);
            let early = (*level - burst) / per_second;
            if early > slack.as_secs_f64() {
                let detail =
                    format!("{seen} is {early:.3} s early ({slack:?} may be) after {last}");
                return Err(Promise::NeverTooFast.breach(detail));
            }
            *last = seen;
        }
        Ok(())
    }

    fn is_within_limits(&self) -> Result<(), Breach> {
        let runs = self.admissions().filter(|_| self.story.plan.is_limited).filter_map(|seen| {
            let (limit, earliest, latest) = match seen.place {
                Place::Worker(commit) => ("window", commit - LONGEST_LAPSE, commit),
                _ if seen.function == "daily" => ("budget", Time::ZERO, seen.at),
                _ => return None,
            };
            Some(Grant { limit, earliest, latest, held_until: Time::ZERO })
        });
        let grants = Vec::from_iter(runs.chain(self.story.callers.grants()));
        let daily = "daily".parse().unwrap();
        let last = self.story.configs.iter().find(|(_, it)| it.pool_of(&daily).is_none());
        let raised = last.map_or(Time::NEVER, |&(since, _)| since);
        let stored = |functions: &[&str]| {
            let runs = self.admissions().filter(|it| functions.contains(&it.function.as_str()));
            Vec::from_iter(runs.filter(|_| self.story.plan.is_limited).map(|run| run.at))
        };
        let skew = self.story.cluster.history().clock_lag;
        let rated = stored(&["paced", "free", "weighted", "expiring", "custom", "split"]);
        let (round_trip, nodes) = (self.usual_round_trip(), self.story.plan.nodes as u32);
        limits::judge_stored(&rated, &stored(&["free"]), skew, round_trip, nodes)?;
        limits::judge(&grants, raised, skew)
    }

    /// The most that a node may have taken as usual. Runs on the wire may bunch by that much.
    fn usual_round_trip(&self) -> Duration {
        Duration::from_millis(2 * self.story.longest_latency_ms).min(SLOWEST_COMMIT)
    }

    /// Goes by all configurations so far, since a node that is cut off may not know the latest.
    fn most_generous_rate(&self, seen: &Sighting) -> Option<(f64, f64)> {
        let configs = self.story.configs.iter().take_while(|(since, _)| *since <= seen.at);
        let functions = configs.filter_map(|(_, config)| config.functions.get(&*seen.function));
        let rates = functions.filter_map(|function| function.policy.rate);
        let rates =
            rates.map(|it| (f64::from(it.limit) / it.period.as_secs_f64(), it.burst.into()));
        rates.reduce(|a, b| (a.0.max(b.0), f64::max(a.1, b.1)))
    }
}

impl fmt::Display for Sighting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { place, at, number, function, key, .. } = self;
        let place = match place {
            Place::Runs => "stored",
            Place::Dead(reason) => reason,
            Place::Worker(_) | Place::Nowhere(_) => "requested",
        };
        write!(f, "event {number} of {function}/{key} ({place} at {at})")
    }
}
