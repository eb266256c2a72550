//! `status`, `pause`, `resume`, `reset` and `cooldown` for a named limit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::config::{Config, spell_duration};
use crate::limits::{BucketId, Limit, Refusal};
use crate::model::{Key, LimitName, Time};
use crate::node::LiveConfig;
use crate::protocol::limits::{LimitReport, LimitSummary, PartitionReport};
use crate::protocol::pool::PoolQuestion;
use crate::throttle::Control;

impl Api {
    pub(super) async fn partition_report(
        &self,
        name: &str,
        partition: Key,
        tier: Option<Key>,
    ) -> Result<PartitionReport> {
        let summary = self.limit(name).await?;
        let bucket = BucketId { limit: summary.limit.clone(), partition };
        let status = self.ask_about(&summary, PoolQuestion::Status { bucket, tier }).await?;
        Ok(PartitionReport { at: self.node.now(), summary, status })
    }

    pub(super) async fn limit_report(&self, name: &str) -> Result<LimitReport> {
        let summary = self.limit(name).await?;
        let survey = self.ask_about(&summary, PoolQuestion::Survey(summary.limit.clone())).await?;
        Ok(LimitReport { at: self.node.now(), summary, survey })
    }

    /// Returns the limit's name, and when the cooldown there ends.
    pub(super) async fn control_limit(
        &self,
        name: &str,
        partition: Option<Key>,
        control: Control,
    ) -> Result<(LimitName, Time)> {
        let summary = self.limit(name).await?;
        let question = PoolQuestion::Control { limit: summary.limit.clone(), partition, control };
        let until = self.ask_about(&summary, question).await?;
        Ok((summary.limit, until))
    }

    /// The configuration, with these limits even if they were applied a moment ago through another
    /// node. Those that it still lacks are signalled.
    pub(super) async fn knowing(&self, names: impl Iterator<Item = &str>) -> Arc<LiveConfig> {
        let live = self.node.config();
        let missing =
            BTreeSet::from_iter(names.filter(|&name| !live.config.limits.0.contains_key(name)));
        if missing.is_empty() {
            return live;
        }
        // An unknown name never stalls a call, even while JetStream is away.
        let refreshed =
            tokio::time::timeout(Duration::from_secs(1), self.node.refresh_config()).await;
        let live = refreshed.ok().and_then(|it| it.ok()).unwrap_or(live);
        let unknown = missing.into_iter().filter(|&name| !live.config.limits.0.contains_key(name));
        unknown.for_each(|name| self.node.signals.unknown_limit(name, None));
        live
    }

    async fn limit(&self, name: &str) -> Result<LimitSummary> {
        let live = self.knowing([name].into_iter()).await;
        let known = live.config.limits.0.get_key_value(name);
        let unknown = || ApiError::not_found(format!("there is no limit {name:?}"));
        known.map(|(name, limit)| summary(&live.config, name, limit)).ok_or_else(unknown)
    }

    async fn ask_about<Answer: DeserializeOwned>(
        &self,
        limit: &LimitSummary,
        question: PoolQuestion,
    ) -> Result<Answer> {
        let seat = ShardId::of_pool(&limit.pool, self.node.shards);
        let answer: std::result::Result<Answer, Refusal> =
            self.node.ask_pool(seat, question, Duration::ZERO).await?;
        Ok(answer?)
    }
}

pub(super) fn summary(config: &Config, name: &LimitName, limit: &Limit) -> LimitSummary {
    let users = config.functions.iter().filter(|(_, function)| function.takes(name));
    LimitSummary {
        limit: name.clone(),
        pool: limit.pool.clone(),
        algorithm: limit.quota.algorithm.as_str().into(),
        units: limit.quota.limit,
        period: (!limit.quota.is_concurrency()).then(|| spell_duration(limit.quota.period)),
        capacity: limit.quota.capacity,
        functions: users.map(|(function, _)| function.clone()).collect(),
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::SeveralPools(..) | Refusal::Count => 400,
            Refusal::UnknownLimit(_) => 404,
            Refusal::LeaseInUse(_) | Refusal::Released => 409,
            Refusal::Overweight { .. } => 422,
            Refusal::Full(_) => 507,
        };
        Self::new(code, refusal.to_string())
    }
}
