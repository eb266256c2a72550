//! Why a run has not started.

use serde::{Deserialize, Serialize};

use super::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BlockerCode {
    Throttled,
    Concurrency,
    Cooldown,
    Paused,
    NoWorkers,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blocker {
    pub code: BlockerCode,
    /// When it lifts, if time alone lifts it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_at: Option<Time>,
}

impl Blocker {
    pub fn until(code: BlockerCode, retry_at: Time) -> Self {
        Self { code, retry_at: Some(retry_at) }
    }
}

impl From<BlockerCode> for Blocker {
    fn from(code: BlockerCode) -> Self {
        Self { code, retry_at: None }
    }
}
