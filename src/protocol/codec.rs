//! The envelope of every internal message: a format version, then one MessagePack value.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const FORMAT_VERSION: u32 = 1;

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
    let mut bytes = Vec::with_capacity(256);
    rmp_serde::encode::write(&mut bytes, &FORMAT_VERSION)
        .and_then(|()| rmp_serde::encode::write(&mut bytes, value))
        .expect("our own types encode, and memory takes any write");
    bytes.into()
}

pub fn decode<T: DeserializeOwned>(mut bytes: &[u8]) -> Result<T, FormatError> {
    let damaged = |error: rmp_serde::decode::Error| FormatError::Damaged(error.to_string());
    match rmp_serde::from_read(&mut bytes).map_err(damaged)? {
        version if version > FORMAT_VERSION => Err(FormatError::Newer(version)),
        _ => rmp_serde::from_slice(bytes).map_err(damaged),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_whatever_follows() {
        assert_eq!(decode::<String>(&encode(&"hello")), Ok("hello".into()));
        assert_eq!(decode::<String>(b"\x02\xa5hello"), Err(FormatError::Newer(2)));
        assert!(matches!(decode::<String>(b"\x01\xa5hel"), Err(FormatError::Damaged(_))));
        assert!(matches!(decode::<String>(b""), Err(FormatError::Damaged(_))));
    }
}
