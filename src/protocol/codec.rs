//! The envelope of every internal message: a format version, then one MessagePack value.

use std::io::Read;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Earlier formats lack some last fields, which have defaults, and their priorities have 32 bits.
pub const FORMAT_VERSION: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error(
        "a newer weir has written format version {0} to this namespace, and this one reads up to \
         version {FORMAT_VERSION}: upgrade this node"
    )]
    Newer(u32),
    #[error("an internal record is damaged: {0}")]
    Damaged(String),
}

pub fn encode(value: &impl Serialize) -> Bytes {
    encode_sized(value, 256)
}

/// For a large value, which a buffer that grows would copy again and again.
pub fn encode_sized(value: &impl Serialize, about_bytes: usize) -> Bytes {
    let mut bytes = Vec::with_capacity(about_bytes);
    rmp_serde::encode::write(&mut bytes, &FORMAT_VERSION)
        .and_then(|()| rmp_serde::encode::write(&mut bytes, value))
        .expect("our own types encode, and memory takes any write");
    bytes.into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FormatError> {
    rmp_serde::from_slice(after_version(bytes)?).map_err(damaged)
}

/// Reads the first `fields` of a longer struct, and none of the rest.
pub fn decode_head<T: DeserializeOwned>(bytes: &[u8], fields: u8) -> Result<T, FormatError> {
    const SHORT_ARRAY: u8 = 0x90;
    let values = after_version(bytes)?.get(1..).unwrap_or_default();
    rmp_serde::from_read([SHORT_ARRAY | fields].chain(values)).map_err(damaged)
}

fn after_version(mut bytes: &[u8]) -> Result<&[u8], FormatError> {
    match rmp_serde::from_read(&mut bytes).map_err(damaged)? {
        version if version > FORMAT_VERSION => Err(FormatError::Newer(version)),
        _ => Ok(bytes),
    }
}

fn damaged(error: rmp_serde::decode::Error) -> FormatError {
    FormatError::Damaged(error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_whatever_follows() {
        assert_eq!(decode::<String>(&encode(&"hello")), Ok("hello".into()));
        assert_eq!(decode::<String>(b"\x04\xa5hello"), Err(FormatError::Newer(4)));
        assert!(matches!(decode::<String>(b"\x01\xa5hel"), Err(FormatError::Damaged(_))));
        assert!(matches!(decode::<String>(b""), Err(FormatError::Damaged(_))));
    }
}
