//! The functions that make a good key of a secret, a name or an address.

use std::net::{IpAddr, SocketAddr};

use icu_casemap::CaseMapper;
use icu_normalizer::ComposingNormalizer;
use icu_properties::CodePointSetData;
use icu_properties::props::DefaultIgnorableCodePoint;
use ipnet::IpNet;
use sha2::{Digest, Sha256};

use super::Failure;
use super::budget::Budget;
use crate::config::value::Value;

const HASHED_BYTES_PER_STEP: usize = 16;
/// The cost of hashing one block and printing the hash, or of parsing and printing an address.
const CALL_STEPS: usize = 20;
/// Outside ASCII, each character goes through three tables at least twice.
const FOLD_STEPS_PER_CHAR: usize = 8;

pub fn sha256(bytes: &[u8], budget: &mut Budget) -> Result<Value, Failure> {
    budget.spend(CALL_STEPS + bytes.len() / HASHED_BYTES_PER_STEP)?;
    Ok(Value::text(&sha256_hex(bytes)))
}

/// What `sha256()` gives in an expression.
pub fn sha256_hex(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

/// Unicode's `toNFKC_Casefold`: each character is mapped by itself, and the result is composed.
pub fn fold(text: &str, budget: &mut Budget) -> Result<Value, Failure> {
    if text.is_ascii() {
        return Ok(Value::text(&text.to_ascii_lowercase()));
    }
    budget.spend(text.chars().count() * FOLD_STEPS_PER_CHAR)?;
    let mapped = String::from_iter(text.chars().map(fold_char));
    Ok(Value::text(&ComposingNormalizer::new_nfc().normalize(&mapped)))
}

/// Repeats until nothing changes: `℃` normalizes to `°C`, whose case must then be folded.
fn fold_char(original: char) -> String {
    let ignorable = CodePointSetData::new::<DefaultIgnorableCodePoint>();
    let mut text = String::from(original);
    loop {
        let folded = CaseMapper::new().fold_string(&text);
        let normal = ComposingNormalizer::new_nfkc().normalize(&folded);
        let next = String::from_iter(normal.chars().filter(|&it| !ignorable.contains(it)));
        if next == text {
            return text;
        }
        text = next;
    }
}

pub fn ip_prefix(
    text: &str,
    v4_bits: i128,
    v6_bits: i128,
    budget: &mut Budget,
) -> Result<Value, Failure> {
    const BAD_BITS: Failure =
        Failure::BadOption("`ipPrefix` takes 0 to 32 bits for IPv4, and then 0 to 128 for IPv6");
    budget.spend(CALL_STEPS)?;
    if !(0..=32).contains(&v4_bits) || !(0..=128).contains(&v6_bits) {
        return Err(BAD_BITS);
    }
    let address = address(text.trim())
        .ok_or_else(|| Failure::Invalid("`ipPrefix` takes one IP address".into()))?
        .to_canonical();
    let bits = if address.is_ipv4() { v4_bits } else { v6_bits };
    let network = IpNet::new(address, bits as u8).map_err(|_| BAD_BITS)?;
    Ok(Value::text(&network.trunc().to_string()))
}

/// Proxies and socket libraries may add a port, brackets or a zone such as `%eth0`.
fn address(text: &str) -> Option<IpAddr> {
    if text.contains(',') {
        return None;
    }
    let bare = text.strip_prefix('[').and_then(|it| Some(it.split_once(']')?.0)).unwrap_or(text);
    let bare = bare.split_once('%').map_or(bare, |(address, _zone)| address);
    bare.parse().ok().or_else(|| text.parse().ok().as_ref().map(SocketAddr::ip))
}
