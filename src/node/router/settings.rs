//! The streams' limits and replicas. One task changes both, since each change rewrites all of a
//! stream's settings.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use tokio::time::Instant;

use super::room::LOSS_INTERVAL;
use crate::config::Storage;
use crate::node::{RouterContext, audit};
use crate::protocol::Stream;
use crate::store::{self, Reconfigured, StoreError};

/// How often streams that lack replicas ask for them again, and an account without limits is asked
/// whether it has got some. Both seldom change.
const INTERVAL: Duration = Duration::from_secs(10);

pub struct Settings<'a> {
    context: &'a RouterContext,
    /// The limits that all streams are known to have.
    limits: Option<Storage>,
    shares: BTreeMap<Stream, u64>,
    next_look: Instant,
    next_loss: Instant,
    next_replication: Option<Instant>,
}

impl<'a> Settings<'a> {
    pub fn new(context: &'a RouterContext) -> Self {
        let (now, shares) = (Instant::now(), BTreeMap::new());
        Self {
            context,
            limits: None,
            shares,
            next_look: now,
            next_loss: now,
            next_replication: Some(now),
        }
    }

    /// The stream's share of an account. Its cap may not have come down to that yet.
    pub fn share(&self, stream: Stream) -> Option<u64> {
        self.shares.get(&stream).copied()
    }

    pub async fn keep(&mut self, storage: Storage) -> store::Result<()> {
        let (store, wanted) =
            (self.context.nats.once(), self.context.retention.for_streams(storage));
        if self.limits != Some(wanted) || self.next_look <= Instant::now() {
            (self.limits, self.next_look) = (None, Instant::now() + INTERVAL);
            let warning = match store.reconfigure(&wanted).await {
                Ok(Reconfigured { are_set, shares, shortage }) => {
                    // Shares depend on what the account and the streams hold, so they are never final.
                    self.limits =
                        (are_set && shares.is_empty() && shortage.is_none()).then_some(wanted);
                    self.take_shares(shares).await;
                    shortage
                }
                Err(StoreError::Unusable(why)) => Some(why),
                Err(error) => return Err(error),
            };
            self.context.set_warning("limits", warning);
        }
        if self.next_replication.is_some_and(|due| due <= Instant::now()) {
            self.next_replication = Some(Instant::now() + INTERVAL);
            let shortfall = store.replicate(&wanted).await?;
            self.next_replication.take_if(|_| shortfall.is_none());
            self.context.set_warning("replicas", shortfall);
        }
        Ok(())
    }

    async fn take_shares(&mut self, shares: BTreeMap<Stream, u64>) {
        self.shares = shares;
        let (context, share) = (self.context, self.share(Stream::Runs));
        context.retention.set_share(share);
        let runs = context.nats.recent(Stream::Runs);
        // Once the cap has come down, old runs go as they do under `runs_max_bytes`.
        let shrinks = |&share: &u64| runs.bytes > share && runs.max_bytes != Some(share);
        if let Some(share) = share.filter(shrinks).filter(|_| self.next_loss <= Instant::now()) {
            self.next_loss = Instant::now() + LOSS_INTERVAL;
            let (name, share) = (context.names().stream(Stream::Runs), ByteSize(share));
            let loss =
                format!("the account leaves {name} only {share}, so its oldest runs go early");
            audit::record_loss(&context.nats, context.now(), loss).await;
        }
    }
}

impl Drop for Settings<'_> {
    /// The next router raises its warnings again if they still hold.
    fn drop(&mut self) {
        self.context.retention.set_share(None);
        for topic in ["limits", "replicas", "waiting", "dead", "stuck"] {
            self.context.set_warning(topic, None);
        }
    }
}
