//! What an account allows, and what it has left.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::api::{Api, Description};
use crate::store::Result;
use crate::store::division::Room;

/// The room to start from where streams must have caps, but the account has no limit.
const ROOM_WITHOUT_LIMIT: u64 = 16 << 30;
/// This level of the API came with NATS 2.14. Most older servers hold all of an account's streams
/// together to the limit that is meant for each.
const LEVEL_WITH_LIMIT_PER_STREAM: u32 = 4;

#[derive(Deserialize)]
pub struct Account {
    #[serde(flatten)]
    whole: Tier,
    /// Hosted accounts have their limits by the number of replicas, as `R1` and `R3`. The limits of
    /// the whole are then 0.
    #[serde(default)]
    tiers: BTreeMap<String, Tier>,
    pub domain: Option<String>,
    #[serde(default)]
    api: ApiLevel,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ApiLevel {
    level: u32,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Tier {
    /// This counts every replica.
    storage: u64,
    /// The sum of the streams' caps, each counted once. NATS 2.9 does not tell it.
    reserved_storage: u64,
    streams: usize,
    limits: Limits,
}

/// -1 stands for no limit, and so does 0 except in `max_storage`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_storage: i64,
    storage_max_stream_bytes: i64,
    max_streams: i64,
    max_consumers: i64,
    max_bytes_required: bool,
}

/// The limits of an account for streams with some number of replicas.
pub struct Allowance<'a> {
    account: &'a Account,
    tier: &'a Tier,
    replicas: u64,
}

impl Api {
    pub async fn account(&self) -> Result<Account> {
        self.call("INFO", &Value::Null).await
    }
}

impl Account {
    /// `None` if the account has no storage for such streams.
    pub fn allowance(&self, replicas: usize) -> Option<Allowance<'_>> {
        let tier =
            if self.has_tiers() { self.tiers.get(&format!("R{replicas}"))? } else { &self.whole };
        let allowance = Allowance { account: self, tier, replicas: replicas as u64 };
        (tier.limits.max_storage != 0).then_some(allowance)
    }

    /// The numbers of replicas for which the account has storage.
    pub fn possible_replicas(&self) -> Vec<usize> {
        Vec::from_iter((1..=5).filter(|&replicas| self.allowance(replicas).is_some()))
    }

    pub fn has_tiers(&self) -> bool {
        !self.tiers.is_empty()
    }
}

impl Allowance<'_> {
    /// How many more bytes the account may store, for all replicas together.
    pub fn free_bytes(&self) -> Option<u64> {
        Some(self.most_stored()?.saturating_sub(self.tier.storage))
    }

    /// The limit on streams, and how many exist.
    pub fn streams(&self) -> Option<(usize, usize)> {
        Some((limit(self.tier.limits.max_streams)? as usize, self.tier.streams))
    }

    pub fn requires_caps(&self) -> bool {
        self.tier.limits.max_bytes_required
    }

    pub fn max_consumers(&self) -> Option<u64> {
        limit(self.tier.limits.max_consumers)
    }

    /// What the account's other streams leave for these. `None` if they need no caps.
    pub fn room_for(&self, ours: &[&Description]) -> Option<Room> {
        let Tier { storage, reserved_storage, limits, .. } = self.tier;
        let stored: u64 = ours.iter().map(|it| it.info().bytes * it.replicas() as u64).sum();
        let reserved: u64 = ours.iter().filter_map(|it| it.info().max_bytes).sum();
        // NATS 2.10 counts a stream without a cap as -1, and gives a negative sum as unsigned.
        let reserved_by_others =
            reserved_storage.cast_signed().max(0).cast_unsigned().saturating_sub(reserved);
        let unused =
            self.most_stored().map(|most| most.saturating_sub(storage.saturating_sub(stored)));
        let unreserved = self
            .for_all_replicas(limits.max_storage)
            .map(|most| most.saturating_sub(reserved_by_others.saturating_mul(self.replicas)));
        let total = unused.into_iter().chain(unreserved).min().map(|total| total / self.replicas);
        Some(Room {
            total_bytes: total.or(limits.max_bytes_required.then_some(ROOM_WITHOUT_LIMIT))?,
            per_stream_bytes: limit(limits.storage_max_stream_bytes).unwrap_or(u64::MAX),
        })
    }

    fn most_stored(&self) -> Option<u64> {
        let Limits { max_storage, storage_max_stream_bytes, .. } = self.tier.limits;
        let binds_all = self.account.api.level < LEVEL_WITH_LIMIT_PER_STREAM;
        let per_stream = self.for_all_replicas(storage_max_stream_bytes).filter(|_| binds_all);
        self.for_all_replicas(max_storage).into_iter().chain(per_stream).min()
    }

    /// A tier's limits are for one replica, and those of a whole account for all together.
    fn for_all_replicas(&self, bytes: i64) -> Option<u64> {
        Some(limit(bytes)?.saturating_mul(if self.account.has_tiers() { self.replicas } else { 1 }))
    }
}

fn limit(number: i64) -> Option<u64> {
    u64::try_from(number).ok().filter(|&limit| limit > 0)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The free bytes of all replicas, and the room of one.
    fn left(account: &Value, replicas: usize) -> Option<(Option<u64>, Option<u64>)> {
        let account: Account = serde_json::from_value(account.clone()).unwrap();
        let allowance = account.allowance(replicas)?;
        Some((allowance.free_bytes(), allowance.room_for(&[]).map(|room| room.total_bytes)))
    }

    fn tier(used: u64, limit: i64) -> Value {
        json!({ "storage": used, "limits": { "max_storage": limit } })
    }

    #[test]
    fn a_tier_counts_one_replica_and_a_whole_account_all() {
        assert_eq!(left(&tier(10, -1), 3), Some((None, None)));
        assert_eq!(left(&tier(10, 100), 3), Some((Some(90), Some(30))));
        let mut hosted = tier(30, 0);
        hosted["tiers"] = json!({ "R3": tier(30, 50) });
        assert_eq!(left(&hosted, 3), Some((Some(120), Some(40))));
        assert_eq!(left(&hosted, 1), None);
    }

    #[test]
    fn the_caps_of_other_streams_and_an_old_limit_per_stream_take_room() {
        let mut account = tier(10, 100);
        account["reserved_storage"] = u64::MAX.into();
        assert_eq!(left(&account, 1), Some((Some(90), Some(90))));
        account["reserved_storage"] = 60.into();
        assert_eq!(left(&account, 1), Some((Some(90), Some(40))));
        account["limits"]["storage_max_stream_bytes"] = 30.into();
        assert_eq!(left(&account, 1), Some((Some(20), Some(20))));
        account["api"] = json!({ "level": 4 });
        assert_eq!(left(&account, 1), Some((Some(90), Some(40))));
    }
}
