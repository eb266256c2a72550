//! Lets a node's shards tell each other that runs with booked grants are overdue.
//!
//! A shard stops sending once its own oldest flight is overdue. But the runs of a named limit are
//! spread over all shards. If each had to find out for itself, each would send some into a stall,
//! and they would all arrive together (G2).

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::cluster::ShardId;
use crate::model::Time;
use crate::shard::Route;

type Spans = BTreeMap<ShardId, Range<Time>>;

/// For each route, the time during which each shard counts as stalled.
#[derive(Clone, Default)]
pub struct Stalls(Arc<[Mutex<Spans>; 2]>);

/// One shard's part in [`Stalls`]. Dropping it ends that shard's stalls.
pub struct StallWatch {
    all: Stalls,
    shard: ShardId,
    own: [Option<Range<Time>>; 2],
}

impl Stalls {
    pub fn watch(&self, shard: ShardId) -> StallWatch {
        StallWatch { all: self.clone(), shard, own: Default::default() }
    }
}

impl StallWatch {
    /// Says when this shard will be stalled, unless an acknowledgement comes first.
    pub fn expect(&mut self, route: Route, span: Option<Range<Time>>) {
        if self.own[route as usize] != span {
            let mut spans = self.all.0[route as usize].lock().unwrap();
            spans.remove(&self.shard);
            spans.extend(span.clone().map(|span| (self.shard, span)));
            self.own[route as usize] = span;
        }
    }

    pub fn any_at(&self, route: Route, now: Time) -> bool {
        self.all.0[route as usize].lock().unwrap().values().any(|span| span.contains(&now))
    }
}

impl Drop for StallWatch {
    fn drop(&mut self) {
        Route::ALL.into_iter().for_each(|route| self.expect(route, None));
    }
}
