//! The journal of a shard or a pool in JetStream.
//!
//! Every write is a compare-and-set on the journal's last sequence. So once a new owner has
//! written, each write of the old one fails: it is *fenced*, and can commit no more runs (G2, G5).

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::cluster::{Epoch, ShardId};
use crate::model::Key;
use crate::node::role::Assignment;
use crate::node::round_trips::RoundTrips;
use crate::node::scan::Scan;
use crate::node::{Halt, RetryingStore};
use crate::protocol::{Assembler, Frame, JournalEntry, Storable, Stream};
use crate::shard::{Record, Shard};
use crate::store::{Message, Select, StreamInfo};
use crate::throttle::Piece;

/// Runs are sent only this soon after the journal has last shown who owns the shard. That is well
/// under the 3 s after which peers take a frozen node for gone.
const FRESH: Duration = Duration::from_secs(1);
/// A frame's own fields take under 100 bytes.
const FRAME_SPARE_BYTES: usize = 256;
/// About what a record says of a line with one run, beside its key.
const LINE_BYTES: u64 = 60;
/// How often a read is tried that a live owner's purge or a slow server has spoiled. A shard purges
/// every 2 s, so a read that fails five times takes too long to ever succeed.
const MAX_TRIES: usize = 5;

pub struct Journal {
    nats: RetryingStore,
    subject: String,
    epoch: Epoch,
    /// The sequence of the last frame.
    last: u64,
    /// The frames after this sequence hold the whole state.
    base: u64,
    /// What `base` becomes when the snapshot that is under way is complete.
    next_base: u64,
    /// The latest configuration that any owner has followed.
    pub config_seq: u64,
    /// How often the last record's departures have been given new message ids.
    pub id_round: u32,
    /// The last chunk that the records have taken in.
    intake_seq: Option<u64>,
    /// When the journal last showed that this is its owner.
    proved: Instant,
    last_write_took: Duration,
}

pub struct Recovered {
    pub shard: Shard,
    pub last: Record,
    /// How often the departures of `last` have been given new message ids.
    pub id_round: u32,
}

impl Journal {
    /// Fences the last owner.
    pub async fn fence(assignment: &Assignment, name: impl Display + Copy) -> Result<Self, Halt> {
        loop {
            let mut journal = Self::open(&assignment.context.nats, name).await?;
            if journal.epoch > assignment.epoch {
                return Err(Halt::Replaced);
            }
            journal.epoch = assignment.epoch;
            match journal.write(&JournalEntry::Fence, journal.base).await {
                Err(Halt::Replaced) => continue,
                outcome => outcome?,
            }
            journal.time_write(&assignment.context.round_trips);
            return Ok(journal);
        }
    }

    async fn open(nats: &RetryingStore, name: impl Display + Copy) -> Result<Self, Halt> {
        let subject = nats.names().journal(name);
        let empty = || (0, Frame { intake_seq: Some(0), ..Frame::default() });
        let (last, Frame { epoch, base, config_seq, intake_seq, .. }) =
            last_frame(nats, name).await?.unwrap_or_else(empty);
        let proved = Instant::now();
        Ok(Self {
            nats: nats.clone(),
            subject,
            epoch,
            last,
            base,
            next_base: base,
            config_seq,
            id_round: 0,
            intake_seq,
            proved,
            last_write_took: Duration::ZERO,
        })
    }

    pub fn base(&self) -> u64 {
        self.base
    }

    /// How long ago the journal last showed that this is its owner.
    pub fn age(&self) -> Duration {
        self.proved.elapsed()
    }

    /// Call it right after a write.
    pub fn time_write(&mut self, round_trips: &RoundTrips) {
        let took = self.age();
        round_trips.add_commit(took, std::mem::replace(&mut self.last_write_took, took));
    }

    /// Rebuilds a shard from its journal.
    pub async fn recover(&self) -> Result<Recovered, Halt> {
        let mut recovered =
            Recovered { shard: Shard::default(), last: Record::default(), id_round: 0 };
        let redo = |entry: JournalEntry| match entry {
            JournalEntry::Record(record) => {
                recovered.shard.redo(&record);
                (recovered.last, recovered.id_round) = (record.into_owned(), 0);
            }
            JournalEntry::NewIds => recovered.id_round += 1,
            JournalEntry::Fence | JournalEntry::Pool(_) => {}
        };
        self.read(redo).await?;
        Ok(recovered)
    }

    /// Hands out the entries that hold the whole state, in order.
    pub async fn read(&self, mut redo: impl FnMut(JournalEntry)) -> Result<(), Halt> {
        let subject = Some(self.subject.clone());
        let mut scan = Scan::new(&self.nats, Stream::Journal, subject, self.base, self.last);
        let (mut assembler, mut previous) = (Assembler::default(), self.base);
        while let Some(messages) = scan.next().await {
            for message in messages {
                let frame = Frame::decode(&message.body)?;
                if frame.previous != previous {
                    return Err(self.gap_after(previous).await);
                }
                previous = message.seq;
                assembler.add(&frame)?.into_iter().for_each(&mut redo);
            }
            tokio::task::yield_now().await;
        }
        if previous == self.last { Ok(()) } else { Err(self.gap_after(previous).await) }
    }

    async fn gap_after(&self, seq: u64) -> Halt {
        let damage = format!("the journal {} lacks what followed sequence {seq}", self.subject);
        self.check_owner().await.err().unwrap_or(Halt::Broken(damage))
    }

    pub async fn commit(&mut self, entry: &JournalEntry<'_>, piece: Piece) -> Result<(), Halt> {
        if piece.first {
            self.next_base = self.last;
        }
        let base = if piece.last { self.next_base } else { self.base };
        self.id_round = 0;
        self.write(entry, base).await
    }

    pub async fn renew_ids(&mut self) -> Result<(), Halt> {
        self.id_round += 1;
        self.write(&JournalEntry::NewIds, self.base).await
    }

    /// A node that was frozen or cut off may have been replaced meanwhile.
    pub async fn prove_if_stale(&mut self) -> Result<(), Halt> {
        self.prove_if_older_than(FRESH).await
    }

    pub async fn prove_if_older_than(&mut self, age: Duration) -> Result<(), Halt> {
        if self.proved.elapsed() > age { self.prove().await } else { Ok(()) }
    }

    /// Fails if another owner has written to the journal.
    pub async fn prove(&mut self) -> Result<(), Halt> {
        // An answer that was long on its way proves nothing about the present.
        for _ in 0..MAX_TRIES {
            self.proved = Instant::now();
            self.check_owner().await?;
            if self.proved.elapsed() <= FRESH {
                break;
            }
        }
        Ok(())
    }

    async fn check_owner(&self) -> Result<(), Halt> {
        let last = self.nats.get(Stream::Journal, Select::Last(&self.subject)).await;
        if last.is_some_and(|last| last.seq == self.last) { Ok(()) } else { Err(Halt::Replaced) }
    }

    /// `base` takes effect with the entry's last frame.
    async fn write(&mut self, entry: &JournalEntry<'_>, base: u64) -> Result<(), Halt> {
        let frame_bytes = self.nats.once().max_record_bytes() - FRAME_SPARE_BYTES;
        let (mut rest, mut starts_entry): (Bytes, _) = (entry.encode(), true);
        while !rest.is_empty() {
            let bytes = rest.split_to(rest.len().min(frame_bytes));
            let (epoch, previous, ends_entry) = (self.epoch, self.last, rest.is_empty());
            let base = if ends_entry { base } else { self.base };
            if let (true, JournalEntry::Record(record)) = (ends_entry, entry) {
                self.intake_seq = Some(record.marks.intake.seq);
            }
            let (config_seq, intake_seq) = (self.config_seq, self.intake_seq);
            let frame = Frame {
                epoch,
                previous,
                base,
                starts_entry,
                ends_entry,
                bytes,
                config_seq,
                intake_seq,
            };
            let message = Message::new(self.subject.clone(), frame.encode());
            self.proved = Instant::now();
            self.last = self.nats.append(Stream::Journal, message, previous).await?;
            (self.base, starts_entry) = (base, false);
        }
        Ok(())
    }
}

/// Whether the stream is so full that its journals should drop what they no longer need at once.
pub fn wants_snapshots(stream: &StreamInfo) -> bool {
    stream.max_bytes.is_some_and(|cap| stream.bytes > cap / 4)
}

/// Whether new runs and reservations must wait. A journal grows to twice its state, and shrinks only
/// after that state has been written once more, so it needs three times the room.
pub fn takes_no_more_state(stream: &StreamInfo) -> bool {
    stream.max_bytes.is_some_and(|cap| stream.bytes > cap / 3)
}

/// How many bytes new runs may add to the stream before it is measured again.
pub fn room_for_runs(stream: &StreamInfo) -> u64 {
    let room = |cap: u64| if takes_no_more_state(stream) { 0 } else { cap / 2 - stream.bytes };
    stream.max_bytes.map_or(u64::MAX, room)
}

/// The most that one run adds: a line of its own, in the records of its arrival, its start and its end.
pub fn bytes_for_run(key: &Key) -> u64 {
    3 * (LINE_BYTES + key.as_str().len() as u64)
}

/// The last frame of a journal, and its sequence in the stream.
pub async fn last_frame(
    nats: &RetryingStore,
    name: impl Display,
) -> Result<Option<(u64, Frame)>, Halt> {
    let subject = nats.names().journal(name);
    let Some(stored) = nats.get(Stream::Journal, Select::Last(&subject)).await else {
        return Ok(None);
    };
    Ok(Some((stored.seq, Frame::decode(&stored.body)?)))
}

/// Recovers a shard from its journal without fencing its owner.
pub async fn read_shard(nats: &RetryingStore, shard: ShardId) -> Result<Recovered, Halt> {
    for _ in 0..MAX_TRIES {
        match Journal::open(nats, shard).await?.recover().await {
            Err(Halt::Replaced) => {}
            outcome => return outcome,
        }
    }
    Err(Halt::Broken(format!("shard {shard} is too busy for its runs to be counted; try again")))
}
