//! Which attempts have lately gone silent, and whether a run is being tried apart.
//!
//! One worker may serve every node and several functions. So these facts are the same for all
//! functions, and nodes tell each other of them. Nothing is stored: where a fact is missing, a run
//! gets one more attempt.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};

use serde::{Deserialize, Serialize};

use crate::model::Time;

/// About the default `max_in_flight`, which is how many attempts one crash silences. A silence that
/// is forgotten counts as overlapping others, so its run is tried again.
const MAX_KEPT: usize = 1024;

/// From a worker's last sign of life for an attempt, to that attempt's timeout. If the worker died,
/// it did so within this span.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Silence {
    pub from: Time,
    pub to: Time,
}

/// Whether other attempts were silent at the same time as a given one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    No,
    /// None so far, but other attempts may be under way.
    NotYet,
    Yes,
}

/// What a node tells all others, so that they judge silent runs by the same facts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SilenceUpdate {
    silences: Vec<Silence>,
    /// Until when each of these shards tries a run apart. A past time means that it does not.
    apart_until: BTreeMap<u16, Time>,
}

#[derive(Debug, Default)]
pub struct SilenceLog(Mutex<Facts>);

#[derive(Debug, Default)]
struct Facts {
    recent: VecDeque<Silence>,
    apart_until: BTreeMap<u16, Time>,
    has_peers: bool,
    unsent: SilenceUpdate,
    /// Of the task that tells the other nodes.
    waker: Option<Waker>,
}

impl Facts {
    fn add(&mut self, silence: Silence) {
        self.recent.truncate(MAX_KEPT - 1);
        self.recent.push_front(silence);
    }

    fn next_update(&mut self) -> &mut SilenceUpdate {
        self.waker.take().into_iter().for_each(Waker::wake);
        &mut self.unsent
    }
}

impl SilenceLog {
    pub fn note(&self, silence: Silence) {
        let mut facts = self.facts();
        facts.add(silence);
        if facts.unsent.silences.len() < MAX_KEPT {
            facts.next_update().silences.push(silence);
        }
    }

    /// Lets a shard try a run apart, unless any shard is doing so. The shard must call
    /// [`set_apart`](Self::set_apart) after its round.
    pub fn begin_apart(&self, shard: u16, now: Time) -> bool {
        let mut facts = self.facts();
        facts.apart_until.retain(|_, until| *until > now);
        let is_free = facts.apart_until.is_empty();
        if is_free {
            facts.apart_until.insert(shard, Time::NEVER);
        }
        is_free
    }

    /// Says until when one of this node's shards tries a run apart, if it does.
    pub fn set_apart(&self, shard: u16, until: Option<Time>) {
        let mut facts = self.facts();
        let old = match until {
            Some(until) => facts.apart_until.insert(shard, until),
            None => facts.apart_until.remove(&shard),
        };
        if old != until {
            facts.next_update().apart_until.insert(shard, until.unwrap_or(Time::ZERO));
        }
    }

    /// Says whether there are other nodes, whose attempts this one cannot count.
    pub fn set_has_peers(&self, has_peers: bool) {
        self.facts().has_peers = has_peers;
    }

    /// Takes in what another node has told.
    pub fn handle_update(&self, update: SilenceUpdate) {
        let mut facts = self.facts();
        update.silences.into_iter().for_each(|silence| facts.add(silence));
        facts.apart_until.extend(update.apart_until);
    }

    /// What the other nodes have not been told.
    pub fn poll_update(&self, task: &mut Context) -> Poll<SilenceUpdate> {
        let mut facts = self.facts();
        if facts.unsent == SilenceUpdate::default() {
            facts.waker = Some(task.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(std::mem::take(&mut facts.unsent))
    }

    pub(super) fn has_peers(&self) -> bool {
        self.facts().has_peers
    }

    /// Whether that silence is known, and no other that overlaps it.
    pub(super) fn was_alone(&self, silence: Silence) -> bool {
        let overlaps = |other: &&Silence| other.from < silence.to && silence.from < other.to;
        self.facts().recent.iter().filter(overlaps).eq([&silence])
    }

    fn facts(&self) -> MutexGuard<'_, Facts> {
        self.0.lock().unwrap()
    }
}
