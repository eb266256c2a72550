//! How much of the bound on load a `status`, `list` or `explain` takes.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::read;
use crate::store::SMALL_REQUEST_BYTES;

/// A call that asks every shard counts as this many, so 128 are at work at once. With NATS 10 ms
/// away, that makes about 1,000 a second. More of them would each take longer, and over many keys
/// they would run out of time.
const ALL_SHARDS: usize = 2;

/// The fields that send a call to one shard or one pool. Each preview with `data` has one key.
#[derive(Deserialize)]
struct Target {
    key: Option<IgnoredAny>,
    limit: Option<IgnoredAny>,
    data: Option<IgnoredAny>,
}

pub fn of_report(request: &[u8]) -> usize {
    // A large request counts by its size, and is not parsed before its turn.
    if request.len() > SMALL_REQUEST_BYTES {
        return 1;
    }
    match read(request) {
        Ok(Target { key: None, limit: None, data: None }) => ALL_SHARDS,
        _ => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_asks_every_shard_counts_for_more() {
        for wide in ["", r#"{"function":"f"}"#, r#"{"function":"f","key":null}"#] {
            assert_eq!(of_report(wide.as_bytes()), ALL_SHARDS, "{wide}");
        }
        for narrow in [r#"{"function":"f","key":""}"#, r#"{"limit":"l"}"#, r#"{"data":{}}"#, "?"] {
            assert_eq!(of_report(narrow.as_bytes()), 1, "{narrow}");
        }
    }
}
