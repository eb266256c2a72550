//! Signatures by the Standard Webhooks specification.

use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::model::{Headers, RunId, Time};

pub const ID: &str = "webhook-id";
pub const TIMESTAMP: &str = "webhook-timestamp";
pub const SIGNATURE: &str = "webhook-signature";

/// It has no `Debug`, so that no log can show it.
#[derive(Clone)]
pub struct SigningSecret(Hmac<Sha256>);

impl FromStr for SigningSecret {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let encoded = text.strip_prefix("whsec_").unwrap_or(text).trim_end_matches('=');
        let key = BASE64_STANDARD_NO_PAD.decode(encoded).ok().filter(|key| !key.is_empty());
        let key = key.ok_or("a secret is `whsec_` and then base64; make one with `echo whsec_$(openssl rand -base64 32)`")?;
        Ok(Self(Hmac::new_from_slice(&key).expect("HMAC takes a key of any length")))
    }
}

/// There is one signature for each secret, and an endpoint accepts the request if any one is right.
pub fn headers(secrets: &[SigningSecret], run: RunId, now: Time, body: &[u8]) -> Headers {
    if secrets.is_empty() {
        return Headers::default();
    }
    let (id, timestamp) = (run.to_string(), (now.as_millis() / 1000).to_string());
    let signatures = secrets.iter().map(|SigningSecret(keyed)| {
        let signed = keyed.clone().chain_update(format!("{id}.{timestamp}.")).chain_update(body);
        format!("v1,{}", BASE64_STANDARD.encode(signed.finalize().into_bytes()))
    });
    let signatures = Vec::from_iter(signatures).join(" ");
    Headers::from_iter([(ID, id), (TIMESTAMP, timestamp), (SIGNATURE, signatures)])
}
