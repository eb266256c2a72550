//! The bodies of runs: a small cache in front of the chunks in JetStream.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::node::retrying_store::SECOND_OPINION_AFTER;
use crate::node::role::if_ready;
use crate::node::{Halt, RetryingStore};
use crate::protocol::{Entry, IntakeChunk, Storable, Stream};
use crate::shard::Record;
use crate::store::Select;
use crate::throttle::BodyRef;

/// 32 full chunks: a round's largest intake several times over, and 32 MiB for the default 16 shards.
const MAX_CACHED_BYTES: usize = 2 << 20;
/// A quarter of the cache, so that reading ahead does not push out what the present round needs.
const MAX_READS_AHEAD: usize = 8;
/// Half of the cache, which is a megabyte on its way at once.
const READS_AT_ONCE: usize = 16;

pub const BODY_IS_GONE: &str = "its body was deleted from JetStream";

/// The entry of each run that was asked for, in order. It is absent if someone deleted its chunk.
pub type Entries = Vec<Option<Arc<Entry>>>;

type Read = Result<Option<IntakeChunk>, Halt>;

pub struct Bodies {
    nats: RetryingStore,
    cached: BTreeMap<u64, Cached>,
    /// Chunks by their last use.
    uses: BTreeMap<u64, u64>,
    bytes: usize,
    reading: BTreeMap<u64, AbortOnDropHandle<Read>>,
}

struct Cached {
    entries: Vec<Arc<Entry>>,
    bytes: usize,
    last_use: u64,
    /// Whether the chunk has gone unused since [`Bodies::age`] was last called.
    is_stale: bool,
}

impl Bodies {
    pub fn new(nats: RetryingStore) -> Self {
        let (cached, uses, reading) = Default::default();
        Self { nats, cached, uses, bytes: 0, reading }
    }

    pub fn insert(&mut self, seq: u64, chunk: IntakeChunk) {
        self.remove(seq);
        let bytes = chunk.bytes();
        while self.bytes + bytes > MAX_CACHED_BYTES
            && let Some((_, &oldest)) = self.uses.first_key_value()
        {
            self.remove(oldest);
        }
        let last_use = self.next_use();
        self.uses.insert(last_use, seq);
        self.cached
            .insert(seq, Cached { entries: chunk.entries, bytes, last_use, is_stale: false });
        self.bytes += bytes;
    }

    /// No run needs the chunk of this body any more.
    pub fn forget(&mut self, body: BodyRef) {
        self.remove(body.chunk());
    }

    /// Drops the chunks that were not used since the last call, so long waits cost no cache.
    pub fn age(&mut self) {
        let stale = self.cached.iter_mut().filter_map(|(&seq, cached)| {
            std::mem::replace(&mut cached.is_stale, true).then_some(seq)
        });
        Vec::from_iter(stale).into_iter().for_each(|seq| self.remove(seq));
    }

    pub async fn load_for(&mut self, record: &Record) -> Result<Entries, Halt> {
        let bodies = record.departures().map(|(_, departure)| departure.run.body).collect();
        self.load(bodies).await
    }

    pub async fn load(&mut self, bodies: Vec<BodyRef>) -> Result<Entries, Halt> {
        let mut entries = Entries::from_iter(bodies.iter().map(|&body| self.use_cached(body)));
        let missing = bodies.iter().zip(&entries).filter(|(_, entry)| entry.is_none());
        let missing = BTreeSet::from_iter(missing.map(|(body, _)| body.chunk()));
        let reads = Vec::from_iter(missing.into_iter().map(|seq| (seq, self.reading.remove(&seq))));
        let nats = self.nats.clone();
        let read = move |(seq, ahead)| finish_read(nats.clone(), seq, ahead);
        let mut reads = stream::iter(reads).map(read).buffered(READS_AT_ONCE).boxed();
        while let Some((seq, chunk)) = reads.next().await {
            let Some(chunk) = chunk? else { continue };
            for (body, entry) in bodies.iter().zip(&mut entries).filter(|(it, _)| it.chunk() == seq)
            {
                *entry = chunk.entries.get(body.index()).cloned();
            }
            self.insert(seq, chunk);
        }
        Ok(entries)
    }

    pub fn read_ahead(&mut self, bodies: Vec<BodyRef>) {
        let done = Vec::from_iter(self.reading.extract_if(.., |_, read| read.is_finished()));
        for (seq, read) in done {
            if let Some(Ok(Ok(Some(chunk)))) = if_ready(read) {
                self.insert(seq, chunk);
            }
        }
        for seq in bodies.into_iter().map(BodyRef::chunk) {
            if self.reading.len() < MAX_READS_AHEAD && !self.cached.contains_key(&seq) {
                let read = || AbortOnDropHandle::new(tokio::spawn(read(self.nats.clone(), seq)));
                self.reading.entry(seq).or_insert_with(read);
            }
        }
    }

    fn use_cached(&mut self, body: BodyRef) -> Option<Arc<Entry>> {
        let this_use = self.next_use();
        let cached = self.cached.get_mut(&body.chunk())?;
        cached.is_stale = false;
        if cached.last_use + 1 < this_use {
            self.uses.remove(&std::mem::replace(&mut cached.last_use, this_use));
            self.uses.insert(this_use, body.chunk());
        }
        cached.entries.get(body.index()).cloned()
    }

    fn next_use(&self) -> u64 {
        self.uses.last_key_value().map_or(0, |(last, _)| last + 1)
    }

    fn remove(&mut self, seq: u64) {
        if let Some(cached) = self.cached.remove(&seq) {
            self.uses.remove(&cached.last_use);
            self.bytes -= cached.bytes;
        }
    }
}

pub async fn read(nats: RetryingStore, seq: u64) -> Read {
    let mut stored = nats.get(Stream::Intake, Select::At(seq)).await;
    // A run without a body dies, and a deposed JetStream leader may wrongly say that there is none.
    if stored.is_none() && nats.has_reached(Stream::Intake, seq).await {
        sleep(SECOND_OPINION_AFTER).await;
        stored = nats.get(Stream::Intake, Select::At(seq)).await;
    }
    Ok(stored.map(|stored| IntakeChunk::decode(&stored.body)).transpose()?)
}

async fn finish_read(
    nats: RetryingStore,
    seq: u64,
    ahead: Option<AbortOnDropHandle<Read>>,
) -> (u64, Read) {
    if let Some(ahead) = ahead
        && let Ok(chunk) = ahead.await
    {
        return (seq, chunk);
    }
    (seq, read(nats, seq).await)
}
