//! Limits in the cluster, reached through the API's verbs.

use std::time::Duration;

use async_trait::async_trait;
use serde_json::json;
use tokio::runtime::Handle;
use tokio::time::sleep;

use super::backend::Backend;
use super::calls::{Batcher, Verbs};
use crate::client::Error;
use crate::limits::{BucketId, Claim, Decision, Demand, PartitionStatus, Settlement};
use crate::model::{Key, LeaseId, LimitName};
use crate::protocol::limits::{
    Requirement, ReserveReply, ReserveRequest, SettleReply, SettleRequest, Weight,
};

/// A node tries for 4 s to bring a reservation to its pool.
const RELEASE_AGAIN_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub struct Cluster {
    runtime: Handle,
    verbs: Verbs,
    reserve: Batcher<ReserveRequest, ReserveReply>,
    evaluate: Batcher<ReserveRequest, ReserveReply>,
    complete: Batcher<SettleRequest, SettleReply>,
    release: Batcher<SettleRequest, SettleReply>,
}

impl Cluster {
    pub fn new(verbs: Verbs) -> Self {
        Self {
            runtime: Handle::current(),
            reserve: verbs.batcher("reserve"),
            evaluate: verbs.batcher("evaluate"),
            complete: verbs.batcher("complete"),
            release: verbs.batcher("release"),
            verbs,
        }
    }
}

#[async_trait]
impl Backend for Cluster {
    async fn reserve(&self, claim: &Claim, wait: Duration) -> Result<Decision, Error> {
        if wait.is_zero() {
            return self.reserve.call(request(claim, None)).await.map(decision);
        }
        // It goes alone, because an array is answered only when all in it are decided.
        let request = |left| request(claim, Some(left));
        self.verbs.call("reserve", wait, request).await.map(decision)
    }

    async fn evaluate(&self, claim: &Claim) -> Result<Decision, Error> {
        self.evaluate.call(request(claim, None)).await.map(decision)
    }

    async fn settle(&self, lease: &LeaseId, settlement: Settlement) -> Result<(), Error> {
        let (verb, usage) = match settlement {
            Settlement::Release => (&self.release, None),
            Settlement::Vacate => (&self.complete, None),
            Settlement::Complete(usage) => {
                let weights =
                    usage.into_iter().map(|(name, used)| (name.to_string(), Weight(used)));
                (&self.complete, Some(weights.collect()))
            }
        };
        verb.call(SettleRequest { lease_id: lease.to_string(), pool: None, usage }).await.map(drop)
    }

    fn settle_later(&self, lease: &LeaseId, settlement: Settlement) {
        let (this, lease) = (self.clone(), lease.clone());
        self.runtime.spawn(async move {
            if let Err(error) = this.settle(&lease, settlement).await {
                tracing::warn!(%error, %lease, "a lease was not settled, and will time out");
            }
        });
    }

    fn abandon(&self, lease: &LeaseId) {
        let (this, lease) = (self.clone(), lease.clone());
        self.runtime.spawn(async move {
            // A reservation in a batch may still be on its way, and must not be overtaken.
            this.reserve.catch_up().await;
            this.settle_later(&lease, Settlement::Release);
            // One that waits is not answered when it arrives, so it may have been overtaken.
            sleep(RELEASE_AGAIN_AFTER).await;
            this.settle_later(&lease, Settlement::Release);
        });
    }

    /// The pool forgets it in time, and saying so would cost more than that.
    fn forget(&self, _: &LeaseId) {}

    async fn status(&self, bucket: &BucketId, tier: Option<Key>) -> Result<PartitionStatus, Error> {
        let request =
            |_| json!({ "limit": bucket.limit, "partition": bucket.partition, "tier": tier });
        self.verbs.call("status", Duration::ZERO, request).await
    }

    async fn cooldown(
        &self,
        limit: LimitName,
        partition: Option<Key>,
        duration: Duration,
    ) -> Result<(), Error> {
        let request = |_| json!({ "limit": limit, "partition": partition, "duration": duration.as_secs_f64() });
        self.verbs
            .call("cooldown", Duration::ZERO, request)
            .await
            .map(|_: serde::de::IgnoredAny| ())
    }
}

fn request(claim: &Claim, wait: Option<Duration>) -> ReserveRequest {
    let given = |text: &Key| Some(text.clone()).filter(|text| !text.is_empty());
    let requirement = |Demand { bucket, tier, weight }: &Demand| Requirement {
        name: bucket.limit.to_string(),
        partition: given(&bucket.partition),
        tier: given(tier),
        weight: Some(Weight(*weight)).filter(|weight| weight.0 != 1),
    };
    ReserveRequest {
        lease_id: Some(claim.lease.to_string()),
        requirements: claim.demands.iter().map(requirement).collect(),
        wait,
        priority: Some(claim.priority).filter(|&priority| priority != 0),
        check: false,
    }
}

fn decision(reply: ReserveReply) -> Decision {
    let ReserveReply { blockers, retry_after_ms, holds_slots, strictest, .. } = reply;
    Decision {
        blockers,
        retry_after: Duration::from_millis(retry_after_ms),
        holds_slots,
        strictest,
    }
}
