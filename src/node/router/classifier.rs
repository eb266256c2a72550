//! Cuts stored messages into slices, classifies those on all cores, and gives the results in order.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::entries::Source;
use super::slice::{Classified, Item, Slice, Work, on_own_thread};
use crate::model::EventPosition;
use crate::node::routing::Routing;
use crate::node::scan::Feed;
use crate::node::{Halt, LiveConfig, RetryingStore};
use crate::protocol::RoutedRun;
use crate::protocol::bulk::Lines;
use crate::store::Stored;

/// A slice ends once its entries may take this much: some 1,100 events of 200 bytes, or a
/// millisecond of work. So memory is bounded however many lines and functions a message has.
const SLICE_BYTES: usize = 512 << 10;
/// What an entry takes besides its headers and its body.
const ENTRY_BYTES: usize = 256;

/// A result without items marks an interruption, as in a [`Feed`]. Dropping a wait loses nothing.
pub type Classifier = BoxStream<'static, Result<Classified, Halt>>;

/// `messages` have their numbers as sequences. Each is classified by the configuration that
/// `config` holds when its turn comes.
pub fn classifier(
    nats: &RetryingStore,
    messages: Feed,
    config: watch::Receiver<Arc<LiveConfig>>,
) -> Classifier {
    let routing = Routing::new(config.borrow().clone());
    let (unread, bulk, known) = Default::default();
    let slicer = Slicer { nats: nats.clone(), messages, config, routing, unread, bulk, known };
    let slices = stream::try_unfold(slicer, async |mut slicer: Slicer| {
        Ok(slicer.next().await?.map(|slice| (slice.classify(), slicer)))
    });
    let mut last = RoutedRun::default();
    let at_once = Handle::current().metrics().num_workers() + 1;
    slices.try_buffered(at_once).map_ok(move |it| count_runs(it, &mut last)).boxed()
}

/// Counts each message's entries on from `last`. That gives a line's runs their positions.
fn count_runs(mut classified: Classified, last: &mut RoutedRun) -> Classified {
    for (number, item) in &mut classified.items {
        let Item::Entry { run, is_line, entry } = item else { continue };
        let before = if last.event == *number { last.run } else { 0 };
        *last = RoutedRun { event: *number, run: before + 1 };
        *run = *last;
        if *is_line {
            entry.event = EventPosition::checked(run.event, run.run).unwrap_or(EventPosition::LAST);
        }
    }
    classified
}

struct Slicer {
    nats: RetryingStore,
    messages: Feed,
    config: watch::Receiver<Arc<LiveConfig>>,
    routing: Routing,
    unread: VecDeque<Stored>,
    /// The bulk message that is being cut, and its remaining lines.
    bulk: Option<(Arc<Stored>, Lines)>,
    /// The last subject, and the most verdicts of an event on it.
    known: (String, usize),
}

impl Slicer {
    async fn next(&mut self) -> Result<Option<Slice>, Halt> {
        if self.bulk.is_none() {
            if self.unread.is_empty() {
                let Some(messages) = self.messages.next().await else { return Ok(None) };
                self.unread = messages.into();
            }
            self.prepare().await?;
        }
        let (mut work, mut bytes) = (VecDeque::new(), 0);
        while bytes < SLICE_BYTES {
            if let Some((stored, mut lines)) = self.bulk.take() {
                let (front, cost) = lines.split_front(SLICE_BYTES - bytes, self.cost_in(&stored));
                work.push_back(Work::Lines(stored.clone(), front, lines.is_empty()));
                bytes += cost;
                self.bulk = (!lines.is_empty()).then_some((stored, lines));
                continue;
            }
            let is_prepared = |next: &mut Stored| self.routing.is_prepared_for(next.seq);
            let Some(stored) = self.unread.pop_front_if(is_prepared) else { break };
            if !self.nats.names().is_bulk(&stored.subject) {
                bytes += self.cost_in(&stored)(stored.body.len());
                work.push_back(Work::Single(stored));
                continue;
            }
            let stored = Arc::new(stored);
            match self.refusal_of(&stored).await? {
                Some(error) => work.push_back(Work::Refused(stored, error)),
                None => self.bulk = Some((stored.clone(), Lines::of(stored.body.clone()))),
            }
        }
        let (nats, routing) = (self.nats.clone(), self.routing.clone());
        Ok(Some(Slice { nats, routing, work, is_large: bytes >= SLICE_BYTES / 4 }))
    }

    /// Takes the configuration for the next message.
    async fn prepare(&mut self) -> Result<(), Halt> {
        let live = self.config.borrow().clone();
        if live.seq != self.routing.live.seq {
            (self.routing, self.known) = (Routing::new(live), Default::default());
        }
        if let Some(next) = self.unread.front().filter(|it| !self.routing.is_prepared_for(it.seq)) {
            self.known = Default::default();
            self.routing.prepare(&self.nats, next.seq).await?;
        }
        Ok(())
    }

    /// From the size of an event of this message to the most that its entries take.
    fn cost_in(&mut self, stored: &Stored) -> impl Fn(usize) -> usize + use<> {
        if self.known.0 != stored.subject {
            let most = Source::new(stored, &self.routing, &self.nats).most_verdicts();
            self.known = (stored.subject.clone(), most);
        }
        let (entries, fixed) = (self.known.1, ENTRY_BYTES + stored.headers.wire_bytes());
        move |body_bytes| entries * (fixed + body_bytes)
    }

    /// A bulk message is routed whole or not at all, so this is decided before its first line.
    async fn refusal_of(&mut self, stored: &Arc<Stored>) -> Result<Option<String>, Halt> {
        let source = Source::new(stored, &self.routing, &self.nats);
        let flaw = source.bulk_flaw();
        if flaw.is_some() || !source.may_exceed() {
            return Ok(flaw);
        }
        let (stored, routing, nats) = (stored.clone(), self.routing.clone(), self.nats.clone());
        on_own_thread(move || Source::new(&stored, &routing, &nats).excess()).await
    }
}
