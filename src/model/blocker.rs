//! Why a run has not started.

use std::fmt;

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

impl BlockerCode {
    const ALL: [Self; 5] =
        [Self::Throttled, Self::Concurrency, Self::Cooldown, Self::Paused, Self::NoWorkers];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Throttled => "throttled",
            Self::Concurrency => "concurrency",
            Self::Cooldown => "cooldown",
            Self::Paused => "paused",
            Self::NoWorkers => "no_workers",
        }
    }
}

/// Codes in one byte, small enough to keep with every waiting run. The bits are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockerSet(u8);

impl BlockerSet {
    #[expect(dead_code, reason = "for the verbs that report on lines")]
    pub fn iter(self) -> impl Iterator<Item = BlockerCode> {
        BlockerCode::ALL.into_iter().filter(move |&code| self.0 & 1 << code as u8 != 0)
    }
}

impl FromIterator<BlockerCode> for BlockerSet {
    fn from_iter<I: IntoIterator<Item = BlockerCode>>(codes: I) -> Self {
        Self(codes.into_iter().fold(0, |bits, code| bits | 1 << code as u8))
    }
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

impl fmt::Display for Blocker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.code.as_str())?;
        self.retry_at.map_or(Ok(()), |at| write!(f, " until {at}"))
    }
}
