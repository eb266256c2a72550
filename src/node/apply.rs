//! Replacing the configuration of a running cluster.

use std::time::Duration;

use tokio::time::timeout;

use super::apply_impact::Impact;
use super::backlog::Backlog;
use super::configure::{check_size, record_changes};
use super::{ApiContext, Halt, Proposal, documents};
use crate::config::{ConfigError, Storage};
use crate::protocol::Stream;
use crate::protocol::config::ApplyReply;
use crate::store::StoreError;

/// Time for a new replicated stream's election, and for one request that goes unanswered.
const CREATING: Duration = Duration::from_secs(8);

#[derive(Debug, thiserror::Error)]
pub enum NotApplied {
    /// Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Invalid(#[from] ConfigError),
    /// The change would kill or erase something, and so needs `force`.
    #[error("{objection}")]
    WouldKill { objection: String, would_die: u64 },
    #[error(transparent)]
    Halt(#[from] Halt),
}

impl ApiContext {
    /// Once this has returned, new events are routed by the new configuration.
    pub async fn apply(
        &self,
        proposal: &Proposal,
        dry_run: bool,
        why: Option<String>,
    ) -> Result<ApplyReply, NotApplied> {
        loop {
            let live = self.read_config().await?;
            let revision = live.stored.revision;
            if let Some(expected) = proposal.if_revision.filter(|&expected| expected != revision) {
                return Err(NotApplied::Refused(format!(
                    "the configuration is at revision {revision}, not {expected}. Read it again \
                     with `config`, and make the change there."
                )));
            }
            let config = proposal.joined_to(&live.stored)?;
            let changes = config.changes_from(&live.config);
            let removes = config.lacks_part_of(&live.config);
            let (mut would_die, mut warnings) = (None, config.warnings());
            warnings.extend(self.http.refusals(&config));
            if dry_run || !proposal.force {
                let (nats, shards) = (&self.nats, self.shards);
                let backlog = Backlog { nats, shards, live: &live, now: self.now() };
                let impact = Impact::count(backlog, &config).await?;
                if let Some(objection) = impact.objection().filter(|_| !dry_run) {
                    return Err(NotApplied::WouldKill { objection, would_die: impact.total });
                }
                would_die = Some(impact.total);
                warnings.splice(..0, impact.kinds);
            }
            let reply = ApplyReply { revision, changes, removes, would_die, warnings };
            if dry_run || reply.changes.is_empty() {
                return Ok(reply);
            }
            self.create_history(live.config.storage, config.storage).await?;
            self.try_caps(live.config.storage, config.storage).await?;
            let next = proposal.revision_after(&live, &config, &self.nats, &self.clock).await?;
            check_size(&next, &self.nats).map_err(NotApplied::Refused)?;
            let revision = match documents::replace(&self.nats, live.seq, next).await {
                Err(Halt::Replaced) => continue,
                stored => stored?.value.revision,
            };
            record_changes(
                &self.nats,
                self.now(),
                revision,
                proposal.owner.as_ref(),
                &reply.changes,
                why,
            )
            .await;
            self.read_config().await?;
            // A router that does not answer reads the configuration when it comes back.
            let _ = self.barrier_after(0).await;
            return Ok(ApplyReply { revision, ..reply });
        }
    }

    /// The stream must be there before the first run with `history` ends.
    async fn create_history(&self, live: Storage, wanted: Storage) -> Result<(), NotApplied> {
        let (None, Storage { history_max_age: history_max_age @ Some(_), history_max_bytes, .. }) =
            (live.history_max_age, wanted)
        else {
            return Ok(());
        };
        let storage =
            self.retention.for_streams(Storage { history_max_age, history_max_bytes, ..live });
        let why = match timeout(CREATING, self.nats.set_up(|| self.nats.once().provision(&storage)))
            .await
        {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(refusal)) => refusal.to_string(),
            Err(_) => {
                "JetStream does not answer. Check the nodes' permissions for that stream.".into()
            }
        };
        let stream = self.names().stream(Stream::History);
        Err(NotApplied::Refused(format!("`history` needs the stream {stream}: {why}")))
    }

    /// Sets the new caps as a trial, since only JetStream knows whether it has room for them. The
    /// trial must remove no message, because the change may yet be refused.
    async fn try_caps(&self, live: Storage, wanted: Storage) -> Result<(), NotApplied> {
        let Storage {
            events_max_bytes, waiting_max_bytes, runs_max_bytes, mut dead_max_bytes, ..
        } = wanted;
        if dead_max_bytes != live.dead_max_bytes
            && let Some(cap) = dead_max_bytes
            && self.nats.info(Stream::Dead).await.bytes > cap / 2
        {
            dead_max_bytes = live.dead_max_bytes.map(|live| live.max(cap));
        }
        // The history's cap is tried only if it rises above what the stream has.
        let mut history_max_bytes = live.history_max_bytes;
        if live.history_max_age.is_some()
            && wanted.history_max_bytes != history_max_bytes
            && let Ok(info) = self.nats.once().info(Stream::History).await
            && wanted.history_max_bytes > info.max_bytes
        {
            history_max_bytes = wanted.history_max_bytes;
        }
        let trial = Storage {
            events_max_bytes,
            waiting_max_bytes,
            runs_max_bytes,
            dead_max_bytes,
            history_max_bytes,
            ..live
        };
        let set = async |storage| match self
            .nats
            .once()
            .reconfigure(&self.retention.for_streams(storage))
            .await
        {
            Err(StoreError::Unusable(why)) => Some(why),
            outcome => outcome.ok()?.shortage,
        };
        // Lower caps are welcome in an account that is short of room already.
        let caps = |it: Storage| {
            [
                it.events_max_bytes,
                it.waiting_max_bytes,
                it.runs_max_bytes,
                it.dead_max_bytes,
                it.history_max_bytes,
            ]
        };
        let takes_more = caps(trial).into_iter().zip(caps(live)).any(|(new, old)| new > old);
        if takes_more && let Some(why) = set(trial).await {
            let _ = set(live).await;
            return Err(NotApplied::Refused(why));
        }
        Ok(())
    }
}
