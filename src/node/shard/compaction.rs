//! Reclaiming a shard's storage.
//!
//! JetStream removes only a prefix of a subject cheaply. So when a few slow runs pin a long stretch
//! of finished ones, their bodies are copied to the kept body log first.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::{Shard, bodies};
use crate::cluster::ShardId;
use crate::node::role::if_ready;
use crate::node::{Halt, RetryingStore};
use crate::protocol::{Entry, IntakeChunk, Storable, Stream};
use crate::store::Message;
use crate::throttle::{BodyLog, BodyRef, Input, Mark, Marks, ShardState};

const INTERVAL: Duration = Duration::from_secs(2);
/// A body log may hold twice what is needed of it, and this much more.
const SPARE_BYTES: u64 = 512 << 10;
const MAX_CHUNKS_PER_COPY: usize = 256;
const MAX_BYTES_PER_COPY: usize = 4 << 20;
const BODY_LOGS: [BodyLog; 2] = [BodyLog::Intake, BodyLog::Kept];

/// One task runs at a time, beside the rounds.
pub struct Compaction {
    nats: RetryingStore,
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
    body_logs: [BodyLogNeeds; 2],
}

#[derive(Clone, PartialEq, Eq)]
struct BodyLogNeeds {
    from: u64,
    oldest_chunks: Vec<u64>,
    bytes: u64,
    end_offset: u64,
}

enum Done {
    /// With the oldest chunks of a body log that holds too much.
    Tidied(Needs, Vec<(BodyLog, u64, IntakeChunk)>),
    Copied(Vec<(u64, IntakeChunk)>),
    Failed,
}

impl Compaction {
    pub fn new(nats: RetryingStore, shard: ShardId, committed: Marks) -> Self {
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

    fn start(&mut self, task: impl Future<Output = Result<Done, Halt>> + Send + 'static) {
        self.running = Some(AbortOnDropHandle::new(tokio::spawn(task)));
    }

    fn needs(&self, state: &ShardState, journal_base: u64) -> Needs {
        let body_logs = BODY_LOGS.map(|body_log| {
            // The intake's last chunk stays: it tells a new router where the lane stands.
            let (mark, unneeded_before) = match body_log {
                BodyLog::Intake => (self.committed.intake, self.committed.intake.seq),
                BodyLog::Kept => (self.committed.kept, self.committed.kept.seq + 1),
            };
            let chunks = Vec::from_iter(state.pins().chunks(body_log).take(MAX_CHUNKS_PER_COPY));
            BodyLogNeeds {
                from: chunks.first().map_or(unneeded_before, |&first| first.min(unneeded_before)),
                oldest_chunks: chunks,
                bytes: state.pins().bytes(body_log),
                end_offset: mark.offset,
            }
        });
        Needs { journal_from: journal_base + 1, body_logs }
    }
}

impl Shard {
    /// Call it between rounds, when the pins are those of the committed state.
    pub(super) async fn compact(&mut self) -> Result<(), Halt> {
        let compaction = &mut self.compaction;
        if compaction.running.as_ref().is_some_and(AbortOnDropHandle::is_finished) {
            if_ready(compaction.due());
        }
        let (nats, shard) = (compaction.nats.clone(), compaction.shard);
        match compaction.done.take().transpose()? {
            Some(Done::Tidied(needs, chunks)) => {
                compaction.tidied = Some(needs);
                let entries = self.still_needed(chunks).await?;
                if !entries.is_empty() {
                    self.compaction.start(copy(nats, shard, self.state.marks.kept.offset, entries));
                }
            }
            Some(Done::Copied(chunks)) => {
                chunks.iter().for_each(|(seq, chunk)| note_moves(&mut self.state, *seq, chunk));
                // There may be more to copy, once the old bodies are unpinned.
                compaction.next_tidy = Instant::now() + 2 * super::SETTLE_DELAY;
            }
            Some(Done::Failed) => compaction.tidied = None,
            None if compaction.running.is_none() && compaction.next_tidy <= Instant::now() => {
                compaction.next_tidy = Instant::now() + INTERVAL;
                self.bodies.age();
                let needs = compaction.needs(&self.state, self.journal.base());
                if compaction.tidied.as_ref() != Some(&needs) {
                    compaction.start(tidy(nats, shard, needs, compaction.tidied.clone()));
                }
            }
            None => {}
        }
        Ok(())
    }

    async fn still_needed(
        &mut self,
        chunks: Vec<(BodyLog, u64, IntakeChunk)>,
    ) -> Result<Vec<Arc<Entry>>, Halt> {
        if !chunks.is_empty() {
            self.keys.hibernate_all(&mut self.state).await?;
        }
        let mut needed = Vec::new();
        for (body_log, seq, chunk) in chunks {
            let is_needed = |(index, entry): &(u16, Arc<Entry>)| {
                let place = (entry.rank_and_weight().0, entry.seq);
                let ticket = self.state.line(&entry.line()).and_then(|line| line.get(place));
                ticket.is_some_and(|ticket| ticket.run.body == BodyRef::new(body_log, seq, *index))
            };
            needed.extend((0..).zip(chunk.entries).filter(is_needed).map(|(_, entry)| entry));
        }
        Ok(needed)
    }
}

fn note_moves(state: &mut ShardState, seq: u64, chunk: &IntakeChunk) {
    for (index, entry) in (0..).zip(&chunk.entries) {
        let place = (entry.rank_and_weight().0, entry.seq);
        let to = BodyRef::new(BodyLog::Kept, seq, index);
        state.receive(&entry.line(), Input::Moved { place, to });
    }
    state.marks.kept = Mark { seq, offset: chunk.end() };
}

/// Removes what is not needed, then reads the oldest chunks of each body log that holds too much.
async fn tidy(
    nats: RetryingStore,
    shard: ShardId,
    needs: Needs,
    last: Option<Needs>,
) -> Result<Done, Halt> {
    let names = nats.names();
    let bounds =
        |needs: &Needs| [needs.journal_from, needs.body_logs[0].from, needs.body_logs[1].from];
    let subjects = [
        (Stream::Journal, names.journal(shard)),
        (Stream::Intake, names.body_log(BodyLog::Intake, shard)),
        (Stream::Intake, names.body_log(BodyLog::Kept, shard)),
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

    let (mut chunks, mut bytes) = (Vec::new(), 0);
    for (body_log, needs) in BODY_LOGS.into_iter().zip(&needs.body_logs) {
        let allowed = 2 * needs.bytes + SPARE_BYTES;
        for &seq in needs.oldest_chunks.iter().filter(|_| needs.end_offset > allowed) {
            let Some(chunk) = bodies::read(nats.clone(), seq).await? else { continue };
            if needs.end_offset.saturating_sub(chunk.offset) <= allowed
                || bytes > MAX_BYTES_PER_COPY
            {
                break;
            }
            bytes += chunk.bytes();
            chunks.push((body_log, seq, chunk));
        }
    }
    Ok(Done::Tidied(needs, chunks))
}

/// A copy that the journal never hears of is removed with the prefix that it is in.
async fn copy(
    nats: RetryingStore,
    shard: ShardId,
    mut offset: u64,
    mut entries: Vec<Arc<Entry>>,
) -> Result<Done, Halt> {
    let mut copied = Vec::new();
    while !entries.is_empty() {
        let count = IntakeChunk::room(entries.iter().map(|it| &**it), nats.once().max_payload());
        let chunk = IntakeChunk {
            offset,
            entries: entries.drain(..count).collect(),
            ..IntakeChunk::default()
        };
        let message = Message::new(nats.names().body_log(BodyLog::Kept, shard), chunk.encode());
        let Some(Ok(ack)) = nats.once().append_all(vec![message]).await.pop() else { break };
        offset = chunk.end();
        copied.push((ack.seq, chunk));
    }
    Ok(if copied.is_empty() { Done::Failed } else { Done::Copied(copied) })
}
