//! Reclaiming a shard's storage.
//!
//! JetStream removes only a prefix of a subject cheaply. So when a few slow runs pin a long stretch
//! of finished ones, their bodies are copied to the kept body log first.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::{ShardActor, bodies};
use crate::cluster::ShardId;
use crate::node::role::if_ready;
use crate::node::{Context, Halt, RetryingStore, journal};
use crate::protocol::{EntriesBuilder, Entry, IntakeChunk, Storable, Stream};
use crate::shard::{CONFIRM_DELAY, Mark, Marks, Shard};
use crate::store::Message;
use crate::throttle::{BodyLog, BodyRef};

/// A purge costs the server about as much as a few hundred messages, so each shard makes one
/// seldom.
const INTERVAL: Duration = Duration::from_secs(2);
/// A body log may hold twice what is needed of it, and eight chunks more. So copying writes no more
/// bytes than it frees.
const SPARE_BYTES: u64 = 512 << 10;
/// Chunks are read one at a time, so this bounds a copy of small chunks to about 256 round trips.
const MAX_CHUNKS_PER_COPY: usize = 256;
/// Bounds the memory of a copy to twice that of the cache of bodies.
const MAX_BYTES_PER_COPY: usize = 4 << 20;
const BODY_LOGS: [BodyLog; 2] = [BodyLog::Intake, BodyLog::Kept];

/// One task runs at a time, beside the rounds.
pub struct Compaction {
    nats: RetryingStore,
    shard: ShardId,
    committed: Marks,
    /// Where the journal's last snapshot began, as last seen.
    journal_base: u64,
    /// No attachment that the shard could remove has a later sequence.
    attached_before: u64,
    /// What the last purge was based on. While that stays the same, there is nothing to do.
    purged_for: Option<Needs>,
    next_purge: Instant,
    running: Option<AbortOnDropHandle<Result<Done, Halt>>>,
    done: Option<Result<Done, Halt>>,
}

/// What the committed state needs of JetStream.
#[derive(Clone, PartialEq, Eq)]
struct Needs {
    journal_from: u64,
    attached_before: u64,
    spare_bytes: u64,
    body_logs: [BodyLogNeeds; 2],
}

#[derive(Clone, PartialEq, Eq)]
struct BodyLogNeeds {
    from: u64,
    oldest_chunks: Vec<u64>,
    bytes: u64,
    end_offset: u64,
}

struct StoredChunk {
    body_log: BodyLog,
    seq: u64,
    chunk: IntakeChunk,
}

enum Done {
    /// With the oldest chunks of each body log that still holds too much.
    Purged(Needs, Vec<StoredChunk>),
    Copied(Vec<StoredChunk>),
    Failed,
}

impl Compaction {
    pub fn new(nats: RetryingStore, shard: ShardId, committed: Marks) -> Self {
        // Shards take turns, so that the server is never busy with all their purges at once.
        let next_purge = Instant::now() + INTERVAL + INTERVAL / 16 * (u32::from(shard.0) % 16);
        Self {
            nats,
            shard,
            committed,
            journal_base: u64::MAX,
            attached_before: committed.intake.seq,
            purged_for: None,
            next_purge,
            running: None,
            done: None,
        }
    }

    /// A chunk without entries lists attachments, or is the first of a new router, whose predecessor
    /// may have left some.
    pub fn note_chunk(&mut self, seq: u64, chunk: &IntakeChunk) {
        if chunk.entries.is_empty() {
            self.attached_before = seq;
        }
    }

    pub fn note_commit(&mut self, marks: Marks) {
        self.committed = marks;
    }

    pub async fn due(&mut self) {
        match &mut self.running {
            Some(running) => {
                let outcome = running.await.map_err(Halt::from);
                (self.running, self.done) = (None, Some(outcome.flatten()));
            }
            None => sleep_until(self.next_purge).await,
        }
    }

    fn start(&mut self, task: impl Future<Output = Result<Done, Halt>> + Send + 'static) {
        self.running = Some(AbortOnDropHandle::new(tokio::spawn(task)));
    }

    fn needs(&self, shard: &Shard, journal_base: u64, spare_bytes: u64) -> Needs {
        let body_logs = BODY_LOGS.map(|body_log| {
            // The intake's last chunk stays, because it tells a new router where to go on.
            let (mark, unneeded_before) = match body_log {
                BodyLog::Intake => (self.committed.intake, self.committed.intake.seq),
                BodyLog::Kept => (self.committed.kept, self.committed.kept.seq + 1),
            };
            let chunks = Vec::from_iter(shard.pins().chunks(body_log).take(MAX_CHUNKS_PER_COPY));
            BodyLogNeeds {
                from: chunks.first().map_or(unneeded_before, |&first| first.min(unneeded_before)),
                oldest_chunks: chunks,
                bytes: shard.pins().bytes(body_log),
                end_offset: mark.offset,
            }
        });
        // The attachments of the next chunk are stored after the last one, so they are safe.
        let attached_before = self.attached_before.min(body_logs[0].from);
        Needs { journal_from: journal_base + 1, attached_before, spare_bytes, body_logs }
    }
}

impl ShardActor {
    /// Call it between rounds, when the pins are those of the committed state.
    pub(super) async fn compact(&mut self) -> Result<(), Halt> {
        let compaction = &mut self.compaction;
        if compaction.running.as_ref().is_some_and(AbortOnDropHandle::is_finished) {
            if_ready(compaction.due());
        }
        let (nats, shard) = (compaction.nats.clone(), compaction.shard);
        // A line that drains can fill a small journal before the next purge is due, and a full
        // journal cannot take the snapshot that would free it.
        let base = self.sender.journal.base();
        if std::mem::replace(&mut compaction.journal_base, base) < base
            && journal::wants_snapshots(&nats.recent(Stream::Journal))
        {
            compaction.next_purge = Instant::now();
        }
        match compaction.done.take().transpose()? {
            Some(Done::Purged(needs, chunks)) => {
                compaction.purged_for = Some(needs);
                let entries = self.still_needed(chunks).await?;
                if !entries.is_empty() {
                    self.compaction.start(copy(
                        nats,
                        shard,
                        self.pacer.shard.marks.kept.offset,
                        entries,
                    ));
                }
            }
            Some(Done::Copied(chunks)) => {
                chunks.iter().try_for_each(|stored| note_moves(&mut self.pacer.shard, stored))?;
                // There may be more to copy, once the old bodies are unpinned.
                compaction.next_purge =
                    compaction.next_purge.min(Instant::now() + 2 * CONFIRM_DELAY);
            }
            Some(Done::Failed) => compaction.purged_for = None,
            None if compaction.running.is_none() && compaction.next_purge <= Instant::now() => {
                compaction.next_purge = Instant::now() + INTERVAL;
                self.sender.bodies.age();
                if journal::wants_snapshots(&self.context.nats.recent(Stream::Journal)) {
                    self.pacer.shard.request_snapshot();
                }
                let needs = compaction.needs(&self.pacer.shard, base, spare_bytes(&self.context));
                if compaction.purged_for.as_ref() != Some(&needs) {
                    compaction.start(purge(nats, shard, needs, compaction.purged_for.clone()));
                }
            }
            None => {}
        }
        Ok(())
    }

    async fn still_needed(&mut self, chunks: Vec<StoredChunk>) -> Result<Vec<Entry>, Halt> {
        if !chunks.is_empty() {
            self.hibernate_all().await?;
        }
        let mut needed = Vec::new();
        for StoredChunk { body_log, seq, chunk } in chunks {
            for head in chunk.entries.heads.iter() {
                let (index, head) = head?;
                let line = self.pacer.shard.hibernating_line(&head.line());
                let run = line.and_then(|line| line.get(head.place()));
                if run.is_some_and(|run| run.info.body == BodyRef::new(body_log, seq, index)) {
                    needed.push(chunk.entries.get(index.into())?);
                }
            }
        }
        Ok(needed)
    }
}

/// How many unneeded bytes one body log may keep. All logs together keep at most a quarter of the
/// intake's cap, so that the rest is left for waiting runs.
fn spare_bytes(context: &Context) -> u64 {
    let body_logs = BODY_LOGS.len() as u64 * u64::from(context.shards);
    let cap = context.nats.recent(Stream::Intake).max_bytes;
    cap.map_or(SPARE_BYTES, |cap| SPARE_BYTES.min(cap / 4 / body_logs))
}

fn note_moves(
    shard: &mut Shard,
    &StoredChunk { body_log, seq, ref chunk }: &StoredChunk,
) -> Result<(), Halt> {
    for head in chunk.entries.heads.iter() {
        let (index, head) = head?;
        shard.handle_body_moved(&head.line(), head.place(), BodyRef::new(body_log, seq, index));
    }
    shard.marks.kept = Mark { seq, offset: chunk.end() };
    Ok(())
}

/// Removes what is not needed, then reads the oldest chunks of each body log that holds too much.
async fn purge(
    nats: RetryingStore,
    shard: ShardId,
    needs: Needs,
    last: Option<Needs>,
) -> Result<Done, Halt> {
    let names = nats.names();
    let bounds =
        |Needs { journal_from, attached_before, body_logs: [intake, kept], .. }: &Needs| {
            [*journal_from, intake.from, *attached_before, kept.from]
        };
    let subjects = [
        (Stream::Journal, names.journal(shard)),
        (Stream::Intake, names.body_log(BodyLog::Intake, shard)),
        (Stream::Intake, names.attachments(shard)),
        (Stream::Intake, names.body_log(BodyLog::Kept, shard)),
    ];
    let purged = last.as_ref().map_or([1; 4], bounds);
    for (((stream, subject), before), purged) in subjects.iter().zip(bounds(&needs)).zip(purged) {
        if before > purged
            && let Err(error) = nats.once().purge(*stream, Some(subject), before).await
        {
            nats.note(&error);
            return Ok(Done::Failed);
        }
    }

    let (mut chunks, mut bytes, spare_bytes) = (Vec::new(), 0, needs.spare_bytes);
    for (body_log, needs) in BODY_LOGS.into_iter().zip(&needs.body_logs) {
        let allowed = 2 * needs.bytes + spare_bytes;
        for &seq in needs.oldest_chunks.iter().filter(|_| needs.end_offset > allowed) {
            let Some(chunk) = bodies::read(nats.clone(), seq, nats.once().max_payload()).await?
            else {
                continue;
            };
            if needs.end_offset.saturating_sub(chunk.offset) <= allowed
                || bytes > MAX_BYTES_PER_COPY
            {
                break;
            }
            bytes += chunk.bytes();
            chunks.push(StoredChunk { body_log, seq, chunk });
        }
    }
    Ok(Done::Purged(needs, chunks))
}

/// Appends the entries to the kept body log. If the journal never hears of a copy, no run pins it,
/// and a later purge removes it.
async fn copy(
    nats: RetryingStore,
    shard: ShardId,
    mut offset: u64,
    entries: Vec<Entry>,
) -> Result<Done, Halt> {
    let (mut copied, mut entries) = (Vec::new(), entries.into_iter().peekable());
    let room = IntakeChunk::room(nats.once().max_payload());
    while entries.peek().is_some() {
        let mut builder = EntriesBuilder::default();
        while let Some(entry) = entries.next_if(|entry| builder.has_room_for(entry, room)) {
            builder.push(entry);
        }
        let chunk = IntakeChunk { offset, entries: builder.build(), ..IntakeChunk::default() };
        let message = Message::new(nats.names().body_log(BodyLog::Kept, shard), chunk.encode());
        let Some(Ok(ack)) = nats.once().append_all(vec![message]).await.pop() else { break };
        offset = chunk.end();
        copied.push(StoredChunk { body_log: BodyLog::Kept, seq: ack.seq, chunk });
    }
    Ok(if copied.is_empty() { Done::Failed } else { Done::Copied(copied) })
}
