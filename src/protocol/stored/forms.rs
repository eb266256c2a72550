//! The forms of the core's small values.
//!
//! A field of such a value is stored with `#[serde(with = "RankForm")]`. The compiler checks a
//! `remote` form against its type, so a change to the type fails to build until it is made here
//! too. When a variant is renamed, it keeps its stored name with `#[serde(rename = "...")]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{
    BlockerCode, DeadReason, Extras, PartitionSet, Rank, Rate, Share, Tag, Tags, Time,
};
use crate::throttle::{Meter, Units};

#[derive(Serialize, Deserialize)]
#[serde(remote = "Rank")]
pub struct RankForm {
    exempt: bool,
    priority: i64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Extras")]
pub struct ExtrasForm {
    share: Share,
    partitions: PartitionSet,
    #[serde(default)]
    tags: Tags,
    #[serde(default)]
    caller: Tag,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "DeadReason", rename_all = "snake_case")]
pub enum DeadReasonForm {
    Malformed,
    Unmatched,
    Overweight,
    Rejected,
    Overflow,
    Expired,
    Cancelled,
    Failed,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "BlockerCode", rename_all = "snake_case")]
pub enum BlockerCodeForm {
    Throttled,
    Concurrency,
    Cooldown,
    Paused,
    NoWorkers,
    LimitReached,
    Decreasing,
    StorageFull,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Rate")]
struct RateForm {
    limit: u32,
    period: Duration,
    burst: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MeterForm {
    #[serde(with = "RateForm")]
    rate: Rate,
    since: Time,
    base: Units,
}

impl From<Meter> for MeterForm {
    fn from(meter: Meter) -> Self {
        Self { rate: meter.rate(), since: meter.since(), base: meter.reading(meter.since()) }
    }
}

impl From<MeterForm> for Meter {
    fn from(form: MeterForm) -> Self {
        Self::new(form.rate, form.since, form.base)
    }
}
