//! The flags by which `serve` sets up the streams, and by which `doctor` checks that it can.

use bytesize::ByteSize;
use clap::{Args, value_parser};

use crate::store::nats::{Overrides, SMALLEST_MAX_PAYLOAD};

#[derive(Args)]
pub struct SetupArgs {
    /// Copies of each stream [default: 3 where a NATS cluster can hold them, else 1]
    #[arg(long, env = "WEIR_REPLICAS", value_name = "N")]
    #[arg(value_parser = value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,

    /// How many parts the keys are shared in, fixed at a namespace's first start [default: 16]
    #[arg(long, env = "WEIR_SHARDS", value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    pub shards: Option<u16>,

    /// The smallest max_payload of the hub and its leaf nodes, such as 8MB; the namespace keeps it
    /// [default: the server's, and behind a leaf node at most 1MB]
    #[arg(long, env = "WEIR_MAX_PAYLOAD", value_name = "SIZE", value_parser = payload_size)]
    max_payload: Option<usize>,
}

impl SetupArgs {
    pub fn overrides(&self) -> Overrides {
        Overrides { replicas: self.replicas.map(usize::from), max_payload: self.max_payload }
    }
}

/// The size is copied from a server's configuration, where `1MB` is 1,048,576 bytes and `1M` is a
/// million.
fn payload_size(text: &str) -> Result<usize, String> {
    let as_nats_means_it = text.trim().to_uppercase().replace("KB", "KIB").replace("MB", "MIB");
    let size = as_nats_means_it.parse::<ByteSize>().ok().and_then(|it| it.as_u64().try_into().ok());
    size.filter(|bytes| (SMALLEST_MAX_PAYLOAD..=i32::MAX as usize).contains(bytes))
        .ok_or_else(|| "give a size of at least 16KB, such as 8MB or 524288".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_means_what_it_does_to_nats() {
        let sizes =
            ["8MB", "8 mib", "1M", "512kb", "65536"].map(|text| payload_size(text).unwrap());
        assert_eq!(sizes, [8 << 20, 8 << 20, 1_000_000, 512 << 10, 65_536]);
        assert!(["8", "big", "", "4GB"].iter().all(|text| payload_size(text).is_err()));
    }
}
