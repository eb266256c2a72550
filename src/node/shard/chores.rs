//! Reclaiming a shard's storage.
//!
//! JetStream removes only a prefix of a subject cheaply. So when a few slow runs pin a long stretch
//! of finished ones, their bodies are copied to the kept shelf first.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::{Shard, bodies};
use crate::cluster::ShardId;
use crate::node::seat::if_ready;
use crate::node::{Halt, Persistent};
use crate::protocol::{Batch, Entry, Stream, codec};
use crate::store::Message;
use crate::throttle::{BodyRef, Input, Mark, Marks, ShardState, Shelf};

const INTERVAL: Duration = Duration::from_secs(2);
/// A shelf may hold twice what is needed of it, and this much more.
const SPARE_BYTES: u64 = 512 << 10;
const MAX_BATCHES_PER_COPY: usize = 256;
const MAX_BYTES_PER_COPY: usize = 4 << 20;
const SHELVES: [Shelf; 2] = [Shelf::Intake, Shelf::Kept];

/// One chore runs at a time, beside the rounds.
pub struct Chores {
    nats: Persistent,
    shard: ShardId,
    committed: Marks,
    /// What the last tidying was based on. While that stands, there is nothing to do.
    tidied: Option<Needs>,
    next_tidy: Instant,
    running: Option<AbortOnDropHandle<Result<Done, Halt>>>,
    done: Option<Result<Done, Halt>>,
}

/// What the committed state needs of JetStream.
#[derive(Clone, PartialEq, Eq)]
struct Needs {
    journal_from: u64,
    shelves: [ShelfNeeds; 2],
}

#[derive(Clone, PartialEq, Eq)]
struct ShelfNeeds {
    from: u64,
    oldest_batches: Vec<u64>,
    bytes: u64,
    end_offset: u64,
}

enum Done {
    /// With the oldest batches of a shelf that holds too much.
    Tidied(Needs, Vec<(Shelf, u64, Batch)>),
    Copied(Vec<(u64, Batch)>),
    Failed,
}

impl Chores {
    pub fn new(nats: Persistent, shard: ShardId, committed: Marks) -> Self {
        // Shards take turns, so that the server is never busy with all their purges at once.
        let next_tidy = Instant::now() + INTERVAL + INTERVAL / 16 * (u32::from(shard.0) % 16);
        Self { nats, shard, committed, tidied: None, next_tidy, running: None, done: None }
    }

    pub fn committed(&mut self, marks: Marks) {
        self.committed = marks;
    }

    pub async fn due(&mut self) {
        match &mut self.running {
            Some(running) => {
                let outcome = running.await.map_err(|panic| Halt::Broken(panic.to_string()));
                (self.running, self.done) = (None, Some(outcome.flatten()));
            }
            None => sleep_until(self.next_tidy).await,
        }
    }

    fn start(&mut self, chore: impl Future<Output = Result<Done, Halt>> + Send + 'static) {
        self.running = Some(AbortOnDropHandle::new(tokio::spawn(chore)));
    }

    fn needs(&self, state: &ShardState, journal_base: u64) -> Needs {
        let shelves = SHELVES.map(|shelf| {
            // The intake's last batch stays: it tells a new router where the lane stands.
            let (mark, unneeded_before) = match shelf {
                Shelf::Intake => (self.committed.intake, self.committed.intake.seq),
                Shelf::Kept => (self.committed.kept, self.committed.kept.seq + 1),
            };
            let batches = Vec::from_iter(state.pins().batches(shelf).take(MAX_BATCHES_PER_COPY));
            ShelfNeeds {
                from: batches.first().map_or(unneeded_before, |&first| first.min(unneeded_before)),
                oldest_batches: batches,
                bytes: state.pins().bytes(shelf),
                end_offset: mark.offset,
            }
        });
        Needs { journal_from: journal_base + 1, shelves }
    }
}

impl Shard {
    /// Call it between rounds, when the pins are those of the committed state.
    pub(super) async fn do_chores(&mut self) -> Result<(), Halt> {
        let chores = &mut self.chores;
        if chores.running.as_ref().is_some_and(AbortOnDropHandle::is_finished) {
            if_ready(chores.due());
        }
        let (nats, shard) = (chores.nats.clone(), chores.shard);
        match chores.done.take().transpose()? {
            Some(Done::Tidied(needs, batches)) => {
                chores.tidied = Some(needs);
                let entries = self.still_needed(batches).await?;
                if !entries.is_empty() {
                    self.chores.start(copy(nats, shard, self.state.marks.kept.offset, entries));
                }
            }
            Some(Done::Copied(batches)) => {
                batches.iter().for_each(|(seq, batch)| note_moves(&mut self.state, *seq, batch));
                // There may be more to copy, once the old bodies are unpinned.
                chores.next_tidy = Instant::now() + 2 * super::SETTLE_DELAY;
            }
            Some(Done::Failed) => chores.tidied = None,
            None if chores.running.is_none() && chores.next_tidy <= Instant::now() => {
                chores.next_tidy = Instant::now() + INTERVAL;
                self.bodies.age();
                let needs = chores.needs(&self.state, self.journal.base());
                if chores.tidied.as_ref() != Some(&needs) {
                    chores.start(tidy(nats, shard, needs, chores.tidied.clone()));
                }
            }
            None => {}
        }
        Ok(())
    }

    async fn still_needed(
        &mut self,
        batches: Vec<(Shelf, u64, Batch)>,
    ) -> Result<Vec<Arc<Entry>>, Halt> {
        if !batches.is_empty() {
            self.keys.hibernate_all(&mut self.state).await?;
        }
        let mut needed = Vec::new();
        for (shelf, seq, batch) in batches {
            let is_needed = |(index, entry): &(u16, Arc<Entry>)| {
                let place = (entry.rank_and_weight().0, entry.seq);
                let ticket = self.state.line(&entry.line()).and_then(|line| line.get(place));
                ticket.is_some_and(|ticket| ticket.run.body == BodyRef::new(shelf, seq, *index))
            };
            needed.extend((0..).zip(batch.entries).filter(is_needed).map(|(_, entry)| entry));
        }
        Ok(needed)
    }
}

fn note_moves(state: &mut ShardState, seq: u64, batch: &Batch) {
    for (index, entry) in (0..).zip(&batch.entries) {
        let place = (entry.rank_and_weight().0, entry.seq);
        let to = BodyRef::new(Shelf::Kept, seq, index);
        state.receive(&entry.line(), Input::Moved { place, to });
    }
    state.marks.kept = Mark { seq, offset: batch.end() };
}

/// Removes what is not needed, then reads the oldest batches of each shelf that holds too much.
async fn tidy(
    nats: Persistent,
    shard: ShardId,
    needs: Needs,
    last: Option<Needs>,
) -> Result<Done, Halt> {
    let names = nats.names();
    let bounds = |needs: &Needs| [needs.journal_from, needs.shelves[0].from, needs.shelves[1].from];
    let subjects = [
        (Stream::Journal, names.journal(shard)),
        (Stream::Intake, names.shelf(Shelf::Intake, shard)),
        (Stream::Intake, names.shelf(Shelf::Kept, shard)),
    ];
    let purged = last.as_ref().map_or([1; 3], bounds);
    for (((stream, subject), before), purged) in subjects.iter().zip(bounds(&needs)).zip(purged) {
        if before > purged
            && let Err(error) = nats.once().purge(*stream, Some(subject), before).await
        {
            nats.note(&error);
            return Ok(Done::Failed);
        }
    }

    let (mut batches, mut bytes) = (Vec::new(), 0);
    for (shelf, needs) in SHELVES.into_iter().zip(&needs.shelves) {
        let allowed = 2 * needs.bytes + SPARE_BYTES;
        for &seq in needs.oldest_batches.iter().filter(|_| needs.end_offset > allowed) {
            let Some(batch) = bodies::read(nats.clone(), seq).await? else { continue };
            if needs.end_offset.saturating_sub(batch.offset) <= allowed
                || bytes > MAX_BYTES_PER_COPY
            {
                break;
            }
            bytes += batch.bytes();
            batches.push((shelf, seq, batch));
        }
    }
    Ok(Done::Tidied(needs, batches))
}

/// A copy that the journal never hears of is removed with the prefix that it is in.
async fn copy(
    nats: Persistent,
    shard: ShardId,
    mut offset: u64,
    mut entries: Vec<Arc<Entry>>,
) -> Result<Done, Halt> {
    let mut copied = Vec::new();
    while !entries.is_empty() {
        let count = Batch::room(entries.iter().map(|it| &**it), nats.once().max_payload());
        let batch = Batch { offset, entries: entries.drain(..count).collect(), ..Batch::default() };
        let message = Message::new(nats.names().shelf(Shelf::Kept, shard), codec::encode(&batch));
        let Some(Ok(ack)) = nats.once().append_all(vec![message]).await.pop() else { break };
        offset = batch.end();
        copied.push((ack.seq, batch));
    }
    Ok(if copied.is_empty() { Done::Failed } else { Done::Copied(copied) })
}
