//! A pool's new configuration, and the limits that it moves here from other pools.
//!
//! Two pools may be fetching from each other. So a pool that waits for a limit goes on answering
//! requests for the limits that have left it, and postpones all other requests.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};

use super::PoolHolder;
use crate::cluster::ShardId;
use crate::limits::{Export, ExportFrom, Limits};
use crate::model::LimitName;
use crate::node::{LiveConfig, PoolContext};
use crate::protocol::Placement;
use crate::protocol::pool::{ExportLimit, PoolCall};

/// A request beyond these 16 rounds' worth is dropped, and its caller repeats it.
const MAX_POSTPONED: usize = 4096;

/// The fetching of the limits that a configuration has moved here.
pub type Moves = BoxFuture<'static, Arrivals>;

pub struct Arrivals {
    /// All the limits that this role decides under the new configuration.
    limits: Arc<Limits>,
    moved: Vec<Arrival>,
}

struct Arrival {
    limit: LimitName,
    revision: u64,
    /// Empty if this pool's own copy is the latest.
    parts: Vec<Export>,
}

impl PoolHolder {
    /// Starts to follow a configuration, and gives up what was being fetched for an earlier one.
    pub(super) fn follow(&mut self, live: Arc<LiveConfig>) {
        self.journal.config_seq = live.seq;
        let mut limits = live.config.limits.clone();
        limits.0.retain(|_, it| ShardId::of_pool(&it.pool, self.context.shards) == self.id);
        let fetches = Vec::from_iter(limits.0.keys().filter_map(|limit| {
            let (placement, own) = (live.stored.placements.get(limit)?, self.pool.arrived(limit));
            let fetch =
                || fetch(self.context.clone(), self.id, limit.clone(), placement.clone(), own);
            (own < Some(placement.revision)).then(fetch)
        }));
        let limits = Arc::new(limits);
        if fetches.is_empty() {
            self.finish_moves(Arrivals { limits, moved: Vec::new() });
        } else {
            self.moves = Some(join_all(fetches).map(|moved| Arrivals { limits, moved }).boxed());
        }
    }

    pub(super) fn finish_moves(&mut self, Arrivals { limits, moved }: Arrivals) {
        for Arrival { limit, revision, parts } in moved {
            self.pool.import(&limit, revision, parts);
        }
        self.pool.configure(limits, self.now());
        self.moves = None;
    }

    pub(super) fn handle_only_exports(&mut self) {
        for (request, caller) in std::mem::take(&mut self.pending) {
            match request.call {
                PoolCall::ExportLimit(_) => self.handle_request(request, caller),
                _ => self.pending.push_back((request, caller)),
            }
        }
        self.pending.truncate(MAX_POSTPONED);
    }
}

/// Finds the latest copy of a limit among all the pools that it has been in. The last of those may
/// not have it, if the limit moved on before it arrived. `own` is the revision that last moved it
/// here.
async fn fetch(
    context: Arc<PoolContext>,
    here: ShardId,
    limit: LimitName,
    Placement { first, all, revision, .. }: Placement,
    own: Option<u64>,
) -> Arrival {
    let role_of = |pool| ShardId::of_pool(pool, context.shards);
    let age = |role, arrived: Option<u64>| arrived.or((role == role_of(&first)).then_some(0));
    let (mut latest, mut source) = (age(here, own), None);
    for role in BTreeSet::from_iter(all.iter().map(role_of).filter(|&role| role != here)) {
        let part = export(&context, role, &limit, ExportFrom::default()).await;
        if age(role, part.arrived) > latest {
            (latest, source) = (age(role, part.arrived), Some((role, part)));
        }
    }
    let Some((role, part)) = source else { return Arrival { limit, revision, parts: Vec::new() } };
    let mut parts = vec![part];
    while let Some(from) = parts.last().and_then(|part| part.next.clone()) {
        parts.push(export(&context, role, &limit, from).await);
    }
    Arrival { limit, revision, parts }
}

/// Repeats the request until there is a reply, since granting without it could exceed the limit.
async fn export(
    context: &PoolContext,
    role: ShardId,
    limit: &LimitName,
    from: ExportFrom,
) -> Export {
    let call = ExportLimit { limit: limit.clone(), from };
    loop {
        match context.call_pool(role, call.clone()).await {
            Ok(part) => return part,
            Err(error) => tracing::warn!(%limit, %error, "a pool waits for a limit that has moved"),
        }
    }
}
