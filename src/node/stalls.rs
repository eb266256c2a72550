//! When the node's shards wait for overdue acknowledgements of runs with booked grants.
//!
//! A shard stops sending once its own oldest flight is overdue. But the runs of a named limit are
//! spread over all shards. If each had to find out for itself, each would send some into a stall,
//! and they would all arrive together (G2).

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::cluster::ShardId;
use crate::model::Time;

#[derive(Clone, Default)]
pub struct Stalls(Arc<Mutex<BTreeMap<ShardId, Range<Time>>>>);

/// One shard's part in [`Stalls`]. Dropping it ends that shard's stall.
pub struct StallWatch {
    all: Stalls,
    shard: ShardId,
    own: Option<Range<Time>>,
}

impl Stalls {
    pub fn watch(&self, shard: ShardId) -> StallWatch {
        StallWatch { all: self.clone(), shard, own: None }
    }
}

impl StallWatch {
    /// Says when this shard will be stalled, unless an acknowledgement comes first.
    pub fn expect(&mut self, span: Option<Range<Time>>) {
        if self.own != span {
            let mut all = self.all.0.lock().unwrap();
            all.remove(&self.shard);
            all.extend(span.clone().map(|span| (self.shard, span)));
            self.own = span;
        }
    }

    pub fn any_at(&self, now: Time) -> bool {
        self.all.0.lock().unwrap().values().any(|span| span.contains(&now))
    }
}

impl Drop for StallWatch {
    fn drop(&mut self) {
        self.expect(None);
    }
}
