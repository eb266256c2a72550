//! The bodies of runs that were read with their chunk, and wait behind runs of higher priorities.
//!
//! A line with many priorities takes its runs from all over the intake, so a cache of whole chunks
//! would read each chunk again for nearly every run. This cache holds single bodies instead: of
//! each chunk that is read, those that the same line will need later.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{LineId, Rank};
use crate::node::Halt;
use crate::protocol::{Entries, Entry};
use crate::throttle::BodyRef;

/// For all shards of a node: some 120,000 runs of 200 bytes. A longer line has its chunks read once
/// for each such stretch.
const MAX_BYTES: usize = 64 << 20;
/// What an entry takes in memory beside [`Entry::bytes`].
const OVERHEAD_BYTES: usize = 280;
/// A body goes after this long, since its run may have ended without it.
const KEPT_FOR: Duration = Duration::from_secs(30);

/// Each shard that holds any such bodies has a clone, and gets an equal part of the room.
#[derive(Clone, Default)]
pub struct SharedRoom(Arc<()>);

pub struct LaterBodies {
    room: Arc<SharedRoom>,
    part: Option<SharedRoom>,
    entries: HashMap<BodyRef, (Arc<Entry>, Instant)>,
    /// The last of these is needed last, and so goes first when the room is used up.
    by_rank: BTreeSet<(Rank, BodyRef)>,
    bytes: usize,
}

impl LaterBodies {
    pub fn new(room: Arc<SharedRoom>) -> Self {
        let (part, entries, by_rank, bytes) = Default::default();
        Self { room, part, entries, by_rank, bytes }
    }

    pub fn contains(&self, body: BodyRef) -> bool {
        self.entries.contains_key(&body)
    }

    pub fn take(&mut self, body: BodyRef) -> Option<Arc<Entry>> {
        let (entry, _) = self.entries.remove(&body)?;
        self.by_rank.remove(&(entry.place().rank, body));
        self.bytes -= entry.bytes() + OVERHEAD_BYTES;
        Some(entry)
    }

    /// `chunk` was read for the bodies at `needed`. Keeps those of the same lines that have a lower
    /// priority.
    pub fn keep(&mut self, chunk: &Entries, needed: &[BodyRef]) -> Result<(), Halt> {
        if chunk.has_one_rank() {
            return Ok(());
        }
        let mut lowest = HashMap::<LineId, Rank>::new();
        for body in needed {
            let head = chunk.heads.get(body.index())?;
            let rank = lowest.entry(head.line()).or_insert(head.place().rank);
            *rank = head.place().rank.max(*rank);
        }
        self.part.get_or_insert_with(|| SharedRoom::clone(&self.room));
        let (most_bytes, now) = (MAX_BYTES / (Arc::strong_count(&self.room.0) - 1), Instant::now());
        for head in chunk.heads.iter() {
            let (index, head) = head?;
            let body = BodyRef::new(needed[0].body_log(), needed[0].chunk(), index);
            let rank = head.place().rank;
            let is_full = self.bytes + head.size as usize + OVERHEAD_BYTES > most_bytes;
            let is_wanted = lowest.get(&head.line()).is_some_and(|&lowest| rank > lowest)
                && (!is_full || self.by_rank.last().is_some_and(|&last| (rank, body) < last));
            if is_wanted && self.by_rank.insert((rank, body)) {
                let entry = chunk.get(index.into())?;
                self.bytes += entry.bytes() + OVERHEAD_BYTES;
                self.entries.insert(body, (entry.into(), now));
            }
            while self.bytes > most_bytes
                && let Some(&(_, last)) = self.by_rank.last()
            {
                self.take(last);
            }
        }
        Ok(())
    }

    pub fn age(&mut self) {
        let now = Instant::now();
        let old = self.entries.iter().filter(|(_, (_, since))| now - *since > KEPT_FOR);
        Vec::from_iter(old.map(|(&body, _)| body)).into_iter().for_each(|it| _ = self.take(it));
        if self.entries.is_empty() {
            *self = Self::new(self.room.clone());
        }
    }
}
