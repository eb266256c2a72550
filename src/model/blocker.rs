//! Why a run has not started.

use std::fmt;

use serde::ser::SerializeStruct;
use serde::{Deserialize, Serialize, Serializer};
use strum::{IntoStaticStr, VariantArray};

use super::{Key, LimitName, Time};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[derive(VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum BlockerCode {
    Throttled,
    Concurrency,
    Cooldown,
    Paused,
    NoWorkers,
    LimitReached,
    Decreasing,
    StorageFull,
}

impl BlockerCode {
    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

/// A bit for each code, small enough to keep with every waiting run. The bits are stored, so a new
/// code goes last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockerSet(u16);

impl BlockerSet {
    pub fn iter(self) -> impl Iterator<Item = BlockerCode> {
        BlockerCode::VARIANTS.iter().copied().filter(move |&code| self.0 & 1 << code as u8 != 0)
    }
}

impl FromIterator<BlockerCode> for BlockerSet {
    fn from_iter<I: IntoIterator<Item = BlockerCode>>(codes: I) -> Self {
        Self(codes.into_iter().fold(0, |bits, code| bits | 1 << code as u8))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, utoipa::ToSchema)]
pub struct Blocker {
    pub code: BlockerCode,
    /// When it lifts, if time alone lifts it.
    pub retry_at: Option<Time>,
    /// The named limit, if it is one that blocks.
    pub name: Option<LimitName>,
    pub partition: Option<Key>,
}

/// JSON leaves out what is absent. MessagePack cannot, because it knows fields by their place.
impl Serialize for Blocker {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let in_full = !serializer.is_human_readable();
        let mut fields = serializer.serialize_struct("Blocker", 4)?;
        fields.serialize_field("code", &self.code)?;
        if in_full || self.retry_at.is_some() {
            fields.serialize_field("retry_at", &self.retry_at)?;
        }
        if in_full || self.name.is_some() {
            fields.serialize_field("name", &self.name)?;
        }
        if in_full || self.partition.is_some() {
            fields.serialize_field("partition", &self.partition)?;
        }
        fields.end()
    }
}

impl Blocker {
    pub fn until(code: BlockerCode, retry_at: Time) -> Self {
        Self { retry_at: Some(retry_at), ..code.into() }
    }

    /// Without a time that has passed.
    pub fn as_of(&self, now: Time) -> Self {
        Self { retry_at: self.retry_at.filter(|&at| at > now), ..self.clone() }
    }
}

impl From<BlockerCode> for Blocker {
    fn from(code: BlockerCode) -> Self {
        Self { code, retry_at: None, name: None, partition: None }
    }
}

impl fmt::Display for Blocker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.code.as_str())?;
        self.name.iter().try_for_each(|name| write!(f, " on {name}"))?;
        self.partition
            .iter()
            .try_for_each(|partition| write!(f, " for {:?}", partition.as_str()))?;
        self.retry_at.map_or(Ok(()), |at| write!(f, " until {at}"))
    }
}
