//! One key of one function: its bucket, its waiting runs and its unfinished ones.

mod admit;
mod asking;
mod attempts;
mod effects;
mod forecast;
mod inputs;
mod outlook;
mod queue;
mod segments;
mod silence;
mod started;
mod status;
mod view;

pub use admit::Turn;
pub use asking::Ruling;
pub use attempts::{EndedAttempt, Ending, WorkerReply};
pub use effects::{Arrivals, Effects};
pub use inputs::Input;
pub use outlook::Outlook;
pub use queue::Place;
pub use status::{After, LineStatus, RunStatus};

use serde::{Deserialize, Serialize};

use self::asking::Asking;
use self::queue::Queue;
use self::started::Started;
use super::{Bucket, Controls, Departure, Destination, Rules, Ticket, Units};
use crate::model::{BlockerCode, DeadReason, Time};

#[derive(Debug, Default)]
pub struct Line {
    bucket: Bucket,
    queue: Queue,
    // These are boxed because most lines have none of them, and there may be millions of lines.
    started: Option<Box<Started>>,
    controls: Option<Box<Controls>>,
    asking: Option<Box<Asking>>,
    waits_for: WaitsFor,
}

/// All that is stored of a line besides its runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub bucket: Bucket,
    pub controls: Option<Controls>,
}

/// What the head waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum WaitsFor {
    #[default]
    Work,
    /// Only the throttle or its turn. It may be charged as early as this, however late it starts.
    Schedule(Time),
    Gate(BlockerCode),
}

impl Line {
    /// Replays what the journal says of this line.
    pub fn redo(&mut self, summary: Summary, tickets: &[Ticket], gone: &[Place]) {
        (self.bucket, self.controls) = (summary.bucket, summary.controls.map(Box::new));
        for place in gone.iter().copied().chain(tickets.iter().map(Ticket::place)) {
            if let Some(old) = self.get(place) {
                self.remove(&old);
            }
        }
        tickets.iter().for_each(|&ticket| self.insert(ticket));
    }

    pub fn postpone(&mut self, by: Units) {
        self.bucket.postpone(by);
    }

    pub fn summary(&self) -> Summary {
        Summary { bucket: self.bucket, controls: self.own_controls() }
    }

    fn own_controls(&self) -> Option<Controls> {
        self.controls.as_deref().copied()
    }

    /// The key's controls and its function's, together.
    pub fn controls(&self, rules: &Rules) -> Controls {
        self.own_controls().map_or(rules.controls, |own| own.under(&rules.controls))
    }

    /// Whether the key itself is paused or cools down.
    pub fn has_own_hold(&self, rules: &Rules, now: Time) -> bool {
        let own = self.own_controls().map(|own| own.still_standing(&rules.controls));
        own.is_some_and(|own| own.holds(now).next().is_some())
    }

    pub fn running(&self) -> u32 {
        self.started.as_ref().map_or(0, |started| started.running())
    }

    /// Unfinished runs that no worker has at the moment.
    pub fn waiting(&self) -> u64 {
        let started = self.started.as_ref().map_or(0, |started| started.len());
        self.queue.len() + started - u64::from(self.running())
    }

    pub fn find(&self, seq: u64) -> Option<Ticket> {
        self.find_started(seq).or_else(|| self.queue.find(seq))
    }

    /// Like [`Self::find`], and quick however many priorities there are.
    pub fn get(&self, place: Place) -> Option<Ticket> {
        self.find_started(place.1).or_else(|| self.queue.get(place))
    }

    pub fn queued_from(&self, place: Place) -> impl Iterator<Item = Ticket> {
        self.queue.from(place)
    }

    pub fn started_from(&self, seq: u64) -> impl Iterator<Item = Ticket> {
        self.started.iter().flat_map(move |started| started.from(seq))
    }

    fn find_started(&self, seq: u64) -> Option<Ticket> {
        self.started.as_ref()?.get(seq)
    }

    fn due_again(&self) -> impl Iterator<Item = Ticket> {
        self.started.iter().flat_map(|started| started.due())
    }

    /// The run that starts next.
    fn head(&self) -> Option<Ticket> {
        let heads = self.due_again().next().into_iter().chain(self.queue.head());
        heads.min_by_key(|ticket| ticket.place())
    }

    fn insert(&mut self, ticket: Ticket) {
        match ticket.progress {
            Some(_) => self.started.get_or_insert_default().insert(ticket),
            None => self.queue.insert(ticket.run, ticket.rank),
        }
    }

    fn remove(&mut self, ticket: &Ticket) {
        if ticket.progress.is_none() {
            self.queue.remove(ticket.place());
        } else if let Some(started) = &mut self.started {
            started.remove(ticket.run.seq);
            self.started.take_if(|started| started.len() == 0);
        }
    }

    fn replace(&mut self, old: &Ticket, new: Ticket, effects: &mut Effects) {
        match &mut self.started {
            Some(started) if old.progress.is_some() && new.progress.is_some() => {
                started.remove(old.run.seq);
            }
            _ => self.remove(old),
        }
        self.insert(new);
        effects.updated(new);
    }

    fn finish(&mut self, ticket: &Ticket, effects: &mut Effects) {
        self.remove(ticket);
        effects.finished(ticket);
    }

    fn bury(&mut self, ticket: &Ticket, reason: DeadReason, error: String, effects: &mut Effects) {
        self.finish(ticket, effects);
        effects
            .departures
            .push(Departure { run: ticket.run, to: Destination::Dead { reason, error } });
    }
}
