//! A stretch of events that one thread classifies, and what comes of it.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio_util::task::AbortOnDropHandle;

use super::entries::Source;
use crate::config::Notes;
use crate::model::Time;
use crate::node::routing::Routing;
use crate::node::{Halt, RetryingStore};
use crate::protocol::bulk::Lines;
use crate::protocol::{Entry, RoutedRun};
use crate::store::Stored;

/// About a millisecond, which is as long as a slice of cheap events takes anyway.
const STEPS_IN_PLACE: usize = 50_000;

pub enum Work {
    Single(Stored),
    /// Some lines of a bulk message, and whether they are its last.
    Lines(Arc<Stored>, Lines, bool),
    /// A bulk message that is dead as a whole, and why.
    Refused(Arc<Stored>, String),
}

pub struct Slice {
    pub nats: RetryingStore,
    pub routing: Routing,
    pub work: VecDeque<Work>,
    pub is_large: bool,
}

#[derive(Default)]
pub struct Classified {
    /// The configuration that decided.
    pub config_seq: u64,
    /// Each with the number of its message.
    pub items: VecDeque<(u64, Item)>,
}

pub enum Item {
    /// `run` counts the entries of a message. It is set once the slices are back in their order.
    Entry { run: RoutedRun, is_line: bool, entry: Entry },
    /// Follows the entries of each event.
    Event(Notes),
    /// Follows the last event of each message, with the time at which that was stored.
    End(Time),
}

impl Slice {
    /// A large slice is a task of its own, so that any core can take it.
    pub async fn classify(self) -> Result<Classified, Halt> {
        match self.is_large {
            true => AbortOnDropHandle::new(tokio::spawn(self.work())).await?,
            false => self.work().await,
        }
    }

    /// A slice that turns out costly goes on in a thread of its own, so that paced keys on the
    /// runtime's threads never wait long for it.
    async fn work(mut self) -> Result<Classified, Halt> {
        let mut done = Classified { config_seq: self.routing.live.seq, items: VecDeque::new() };
        self.work_for(STEPS_IN_PLACE, &mut done);
        if self.work.is_empty() {
            return Ok(done);
        }
        on_own_thread(move || {
            self.work_for(usize::MAX, &mut done);
            done
        })
        .await
    }

    fn work_for(&mut self, mut steps: usize, done: &mut Classified) {
        let Self { nats, routing, work, .. } = self;
        while steps > 0
            && let Some(next) = work.front_mut()
        {
            match next {
                Work::Single(stored) => {
                    let source = Source::new(stored, routing, nats);
                    steps = steps.saturating_sub(done.add(stored, false, |out| source.single(out)));
                    done.end(stored);
                }
                Work::Refused(stored, error) => {
                    let source = Source::new(stored, routing, nats);
                    done.add(stored, false, |out| source.refuse(error.clone(), out));
                    done.end(stored);
                }
                Work::Lines(stored, lines, are_last) => {
                    let source = Source::new(stored, routing, nats);
                    for line in lines {
                        let taken = done.add(stored, true, |out| source.line(line, out));
                        steps = steps.saturating_sub(taken);
                        if steps == 0 {
                            return;
                        }
                    }
                    if *are_last {
                        done.end(stored);
                    }
                }
            }
            work.pop_front();
        }
    }
}

impl Classified {
    /// Adds one event, and returns the steps that its expressions took.
    fn add(
        &mut self,
        &Stored { seq, .. }: &Stored,
        is_line: bool,
        classify: impl FnOnce(&mut dyn FnMut(Entry)) -> Notes,
    ) -> usize {
        let run = RoutedRun::default();
        let notes =
            classify(&mut |entry| self.items.push_back((seq, Item::Entry { run, is_line, entry })));
        let steps = notes.steps;
        self.items.push_back((seq, Item::Event(notes)));
        steps
    }

    fn end(&mut self, stored: &Stored) {
        self.items.push_back((stored.seq, Item::End(stored.at)));
    }
}

/// Runs work that may take long on a thread of its own. A runtime of one thread does it in place,
/// so that a seed of the simulation always plays out the same.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Halt> {
    if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return Ok(work());
    }
    Ok(tokio::task::spawn_blocking(work).await?)
}
