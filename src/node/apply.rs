//! Replacing the configuration of a running cluster.

use std::collections::BTreeMap;

use super::configure::record_changes;
use super::{Context, Halt, Proposal, Unanswered, documents};
use crate::cluster::ShardId;
use crate::config::{Config, Storage};
use crate::model::FunctionName;
use crate::protocol::records::ApplyReply;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum NotApplied {
    /// Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Unanswered(#[from] Unanswered),
    #[error(transparent)]
    Halt(#[from] Halt),
}

impl Context {
    /// Once it returns, new events are routed by the new configuration.
    pub async fn apply(
        &self,
        proposal: &Proposal,
        dry_run: bool,
        why: Option<String>,
    ) -> Result<ApplyReply, NotApplied> {
        loop {
            let live = self.refresh_config().await?;
            let changes = proposal.config.changes_from(&live.config);
            if proposal.may_strand(&live)
                && let Some(objection) = proposal.objection(&live, &self.unfinished().await?)
            {
                return Err(NotApplied::Refused(objection));
            }
            if dry_run || changes.is_empty() {
                return Ok(ApplyReply { revision: live.stored.revision, changes });
            }
            self.try_storage(&live.config, &proposal.config).await?;
            let next = live.stored.followed_by(&proposal.toml, &proposal.config, self.now());
            let revision = match documents::replace(&self.nats, live.seq, next).await {
                Err(Halt::Replaced) => continue,
                stored => stored?.value.revision,
            };
            record_changes(&self.nats, self.now(), revision, &changes, why).await;
            self.refresh_config().await?;
            // A router that does not answer reads the configuration when it comes back.
            let _ = self.barrier_after(0).await;
            return Ok(ApplyReply { revision, changes });
        }
    }

    async fn unfinished(&self) -> Result<BTreeMap<FunctionName, u64>, Unanswered> {
        let counted = self.census(ShardId::all(self.shards), &self.barrier().await, None, 0).await;
        counted.silent.map_or(Ok(()), Err)?;
        let runs = counted
            .findings
            .into_iter()
            .map(|(name, it)| (name, it.census.waiting + it.census.running));
        Ok(runs.filter(|&(_, runs)| runs > 0).collect())
    }

    /// Only JetStream knows whether it has room for new caps.
    async fn try_storage(&self, live: &Config, wanted: &Config) -> Result<(), NotApplied> {
        // Ages stay as they are for the trial, because a shorter one removes messages at once.
        let Storage { runs_max_age, dead_max_age, duplicate_window, .. } = live.storage;
        let trial = Storage { runs_max_age, dead_max_age, duplicate_window, ..wanted.storage };
        if trial != live.storage
            && let Err(StoreError::Unusable(why)) = self.nats.once().reconfigure(&trial).await
        {
            let _ = self.nats.once().reconfigure(&live.storage).await;
            return Err(NotApplied::Refused(why));
        }
        Ok(())
    }
}
