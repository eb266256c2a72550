//! The bodies of runs: a small cache in front of the chunks in JetStream.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use lru::LruCache;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::later_bodies::LaterBodies;
use crate::node::retrying_store::SECOND_OPINION_AFTER;
use crate::node::role::if_ready;
use crate::node::{Halt, RetryingStore, ShardContext};
use crate::protocol::{self, Entry, IntakeChunk, Storable, Stream};
use crate::shard::Record;
use crate::throttle::{BodyRef, SizedBody};

/// 32 full chunks: a round's largest intake several times over, and 32 MiB for the default 16
/// shards.
const MAX_CACHED_BYTES: usize = 2 << 20;
/// A quarter of the cache, so that reading ahead does not push out what the present round needs.
const MAX_READS_AHEAD: usize = 8;
/// A key whose runs each lie in a chunk of their own still gets 1,200 bodies a second from a server
/// that is 50 ms away. The store bounds the bytes that all shards have on their way.
const READS_AT_ONCE: usize = 64;

pub const BODY_IS_GONE: &str = "its body was deleted from JetStream";

/// The entry of each run that was asked for, in order. It is absent if someone deleted its chunk.
pub type Entries = Vec<Option<Arc<Entry>>>;

type Read = Result<Option<IntakeChunk>, Halt>;
type Reading = AbortOnDropHandle<Read>;

pub struct Bodies {
    nats: RetryingStore,
    cached: LruCache<u64, Cached>,
    bytes: usize,
    later: LaterBodies,
    /// Each chunk that is read ahead, with the body that it is read for.
    reading: BTreeMap<u64, (BodyRef, Reading)>,
}

struct Cached {
    entries: protocol::Entries,
    bytes: usize,
    /// Whether the chunk has gone unused since [`Bodies::age`] was last called.
    is_stale: bool,
}

impl Bodies {
    pub fn new(context: &ShardContext) -> Self {
        let (nats, later) = (context.nats.clone(), LaterBodies::new(context.later_bodies.clone()));
        Self { nats, cached: LruCache::unbounded(), bytes: 0, later, reading: BTreeMap::new() }
    }

    pub fn insert(&mut self, seq: u64, chunk: IntakeChunk) {
        self.remove(seq);
        let bytes = chunk.bytes();
        while self.bytes + bytes > MAX_CACHED_BYTES
            && let Some((_, oldest)) = self.cached.pop_lru()
        {
            self.bytes -= oldest.bytes;
        }
        self.cached.put(seq, Cached { entries: chunk.entries, bytes, is_stale: false });
        self.bytes += bytes;
    }

    /// No run needs the chunk of this body any more.
    pub fn forget(&mut self, body: BodyRef) {
        self.remove(body.chunk());
    }

    /// Drops the chunks that were not used since the last call, so long waits cost no cache.
    pub fn age(&mut self) {
        self.later.age();
        let stale = self.cached.iter_mut().filter_map(|(&seq, cached)| {
            std::mem::replace(&mut cached.is_stale, true).then_some(seq)
        });
        Vec::from_iter(stale).into_iter().for_each(|seq| self.remove(seq));
    }

    pub async fn load_for(&mut self, record: &Record) -> Result<Entries, Halt> {
        let bodies = record.departures().map(|(_, departure)| departure.run.sized_body()).collect();
        self.load(bodies).await
    }

    pub async fn load(&mut self, bodies: Vec<SizedBody>) -> Result<Entries, Halt> {
        let mut entries =
            bodies.iter().map(|body| self.use_cached(body.at)).collect::<Result<Entries, _>>()?;
        let mut missing = BTreeMap::<u64, Vec<usize>>::new();
        for (index, body) in
            bodies.iter().enumerate().filter(|&(index, _)| entries[index].is_none())
        {
            missing.entry(body.at.chunk()).or_default().push(index);
        }
        let reads = missing
            .iter()
            .map(|(seq, runs)| (bodies[runs[0]], self.reading.remove(seq).map(|it| it.1)));
        let reads = Vec::from_iter(reads);
        let nats = self.nats.clone();
        let read = move |(body, ahead): (SizedBody, Option<Reading>)| {
            let (seq, reading) =
                (body.at.chunk(), ahead.unwrap_or_else(|| start_reading(&nats, body)));
            reading.map(move |chunk| (seq, chunk.map_err(Halt::from)))
        };
        let mut reads = stream::iter(reads).map(read).buffered(READS_AT_ONCE).boxed();
        while let Some((seq, chunk)) = reads.next().await {
            let Some(chunk) = chunk?? else { continue };
            for &index in &missing[&seq] {
                entries[index] = Some(chunk.entries.get(bodies[index].at.index())?.into());
            }
            let needed = Vec::from_iter(missing[&seq].iter().map(|&index| bodies[index].at));
            self.later.keep(&chunk.entries, &needed)?;
            self.insert(seq, chunk);
        }
        Ok(entries)
    }

    pub fn read_ahead(&mut self, bodies: Vec<SizedBody>) -> Result<(), Halt> {
        let done = Vec::from_iter(self.reading.extract_if(.., |_, (_, read)| read.is_finished()));
        for (seq, (body, read)) in done {
            if let Some(Ok(Ok(Some(chunk)))) = if_ready(read) {
                self.later.keep(&chunk.entries, &[body])?;
                self.insert(seq, chunk);
            }
        }
        for body in bodies {
            let seq = body.at.chunk();
            let is_at_hand = self.cached.contains(&seq) || self.later.contains(body.at);
            if self.reading.len() < MAX_READS_AHEAD && !is_at_hand {
                self.reading
                    .entry(seq)
                    .or_insert_with(|| (body.at, start_reading(&self.nats, body)));
            }
        }
        Ok(())
    }

    fn use_cached(&mut self, body: BodyRef) -> Result<Option<Arc<Entry>>, Halt> {
        if let Some(entry) = self.later.take(body) {
            return Ok(Some(entry));
        }
        let Some(cached) = self.cached.get_mut(&body.chunk()) else { return Ok(None) };
        cached.is_stale = false;
        Ok(Some(cached.entries.get(body.index())?.into()))
    }

    fn remove(&mut self, seq: u64) {
        self.bytes -= self.cached.pop(&seq).map_or(0, |cached| cached.bytes);
    }
}

/// `run_bytes` is the size of any one of the chunk's runs, since a large run has a chunk to itself.
pub async fn read(nats: RetryingStore, seq: u64, run_bytes: usize) -> Read {
    let bytes = IntakeChunk::TARGET_BYTES.max(run_bytes);
    let mut stored = nats.get_sized(Stream::Intake, seq, bytes).await;
    // A run without a body dies, and a deposed JetStream leader may wrongly say that there is none.
    if stored.is_none() && nats.has_reached(Stream::Intake, seq).await {
        sleep(SECOND_OPINION_AFTER).await;
        stored = nats.get_sized(Stream::Intake, seq, bytes).await;
    }
    Ok(stored.map(|stored| IntakeChunk::decode(&stored.body)).transpose()?)
}

fn start_reading(nats: &RetryingStore, body: SizedBody) -> Reading {
    AbortOnDropHandle::new(tokio::spawn(read(nats.clone(), body.at.chunk(), body.bytes as usize)))
}
