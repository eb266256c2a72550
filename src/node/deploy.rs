//! Whether the file of a starting node replaces the live configuration.
//!
//! A new file does. An earlier file is a rollback only if every live node has it, because in the
//! middle of a deploy an old node may restart beside new ones.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;
use xxhash_rust::xxh3::xxh3_64;

use super::apply_impact::Impact;
use super::backlog::Backlog;
use super::clock::Clock;
use super::configure::{check_size, record_changes};
use super::{Halt, LiveConfig, Options, Proposal, RetryingStore, documents, membership};
use crate::cluster::Roster;
use crate::protocol::StoredConfig;

/// A file from before so many deploys counts as a new one. The hashes take about 2 KB.
const FILES_REMEMBERED: usize = 256;

impl Proposal {
    pub(super) fn hash(&self) -> u64 {
        xxh3_64(self.toml.as_bytes())
    }
}

/// Applies the starting node's file if it should be. Gives the configuration that is then live.
pub async fn at_start(
    nats: &RetryingStore,
    clock: &Clock,
    shards: u16,
    options: &Options,
) -> Result<Arc<LiveConfig>, Halt> {
    loop {
        let live = Arc::new(LiveConfig::read(documents::load(nats).await?.unwrap_or_default())?);
        let next = match &options.file {
            Some(file) if is_to_be_applied(nats, file, &live.stored, options).await? => {
                if !file.force
                    && let backlog = (Backlog { nats, shards, live: &live, now: clock.now() })
                    && let impact = Impact::count(backlog, &file.config).await?
                    && let Some(objection) = impact.objection()
                {
                    return Err(Halt::Fatal(objection));
                }
                let mut next = file.revision_after(&live, nats, clock).await?;
                next.earlier_files.retain(|&earlier| earlier != file.hash());
                next.earlier_files.extend(next.started_with.replace(file.hash()));
                next.earlier_files
                    .drain(..next.earlier_files.len().saturating_sub(FILES_REMEMBERED));
                next.started_by = Some(options.incarnation);
                next
            }
            _ if live.seq == 0 => StoredConfig::default(),
            _ => return Ok(live),
        };
        check_size(&next, nats).map_err(Halt::Fatal)?;
        match documents::replace(nats, live.seq, next).await {
            Err(Halt::Replaced) => {}
            stored => {
                let next = LiveConfig::read(stored?)?;
                let changes = next.config.changes_from(&live.config);
                let why = Some("a node started with it".into());
                record_changes(nats, clock.now(), next.stored.revision, &changes, why).await;
                return Ok(Arc::new(next));
            }
        }
    }
}

async fn is_to_be_applied(
    nats: &RetryingStore,
    file: &Proposal,
    stored: &StoredConfig,
    options: &Options,
) -> Result<bool, Halt> {
    let hash = file.hash();
    if options.has_joined_before {
        return Ok(stored.revision == 0);
    }
    if !stored.earlier_files.contains(&hash) {
        return Ok(stored.started_with != Some(hash));
    }
    let roster = documents::load::<Roster>(nats).await?;
    let members = roster.iter().flat_map(|roster| roster.value.members().values().copied());
    let mut others = BTreeSet::from_iter(members.chain(stored.started_by));
    others.remove(&options.incarnation);
    let pongs =
        join_all(others.into_iter().map(|peer| membership::ping_until_gone(nats, peer))).await;
    let is_rollback = pongs.into_iter().flatten().all(|pong| pong.file == Some(hash));
    if !is_rollback {
        tracing::warn!(
            "this node's file is from an earlier deploy and other nodes do not have it, so it is \
             not applied; `weir apply` applies it at once"
        );
    }
    Ok(is_rollback)
}
