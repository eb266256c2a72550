//! The envelope of every internal message: a format version, then one MessagePack value.
//!
//! Messages between nodes use [`encode`] and [`decode`]. What is kept in JetStream goes through
//! [`Storable`](super::Storable), which also reads the format before this one.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const FORMAT_VERSION: u32 = 3;
const OLDEST_VERSION: u32 = 2;
/// Most messages between nodes and most journal frames fit in this, so their buffer never grows.
pub(super) const USUAL_BYTES: usize = 256;

/// A format that this release can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Two,
    Present,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error(
        "a newer weir has written format version {0} to this namespace, and this one reads up to \
         version {FORMAT_VERSION}: upgrade this node"
    )]
    Newer(u32),
    #[error(
        "this namespace has format version {0}, and this weir reads versions {OLDEST_VERSION} to \
         {FORMAT_VERSION}: use another namespace, or delete this one's streams"
    )]
    Older(u32),
    #[error("an internal record is damaged: {0}")]
    Damaged(String),
}

impl From<rmp_serde::decode::Error> for FormatError {
    fn from(error: rmp_serde::decode::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

pub fn encode(value: &impl Serialize) -> Bytes {
    encode_sized(value, USUAL_BYTES)
}

pub(super) fn encode_sized(value: &impl Serialize, about_bytes: usize) -> Bytes {
    let mut bytes = Vec::with_capacity(about_bytes);
    rmp_serde::encode::write(&mut bytes, &FORMAT_VERSION)
        .and_then(|()| rmp_serde::encode::write(&mut bytes, value))
        .expect("our own types encode, and memory takes any write");
    bytes.into()
}

pub fn decode<T: DeserializeOwned>(mut bytes: &[u8]) -> Result<T, FormatError> {
    take_format(&mut bytes)?;
    Ok(rmp_serde::from_slice(bytes)?)
}

/// Reads the version, and leaves `bytes` at the value that follows it.
pub(super) fn take_format(bytes: &mut &[u8]) -> Result<Format, FormatError> {
    match rmp_serde::from_read(bytes)? {
        FORMAT_VERSION => Ok(Format::Present),
        OLDEST_VERSION => Ok(Format::Two),
        version @ ..OLDEST_VERSION => Err(FormatError::Older(version)),
        version => Err(FormatError::Newer(version)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_format_is_refused_whatever_follows() {
        assert_eq!(decode::<String>(&encode(&"hello")), Ok("hello".into()));
        assert_eq!(decode::<String>(b"\x04\xa5hello"), Err(FormatError::Newer(4)));
        assert_eq!(decode::<String>(b"\x01\xa5hello"), Err(FormatError::Older(1)));
        assert!(matches!(decode::<String>(b"\x03\xa5hel"), Err(FormatError::Damaged(_))));
        assert!(matches!(decode::<String>(b""), Err(FormatError::Damaged(_))));
    }
}
