//! An account under an operator, as hosted NATS has them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use serde_json::{Value, json};

use super::Folder;

pub struct Hosted {
    /// The servers' configuration.
    pub config: String,
    /// The path of a user's credentials file.
    pub creds: String,
}

impl Hosted {
    /// `jetstream` has the account's limits for JetStream, as its JWT names them.
    pub fn with_limits(folder: &Folder, jetstream: Value) -> Self {
        let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
        let (system, account) = (KeyPair::new_account(), KeyPair::new_account());
        let mut limits = jetstream;
        for name in ["subs", "data", "payload", "conn", "imports", "exports"] {
            limits[name] = (-1).into();
        }
        let config = json!({
            "operator": jwt(&operator, &operator, "operator", json!({})),
            "system_account": system.public_key(),
            "resolver": "MEMORY",
            "resolver_preload": {
                system.public_key(): jwt(&operator, &system, "account", json!({})),
                account.public_key(): jwt(&operator, &account, "account", json!({ "limits": limits })),
            },
        });
        let block =
            |title, text| format!("-----BEGIN {title}-----\n{text}\n------END {title}------\n\n");
        let unlimited = json!({ "subs": -1, "data": -1, "payload": -1 });
        let creds = block("NATS USER JWT", jwt(&account, &user, "user", unlimited))
            + &block("USER NKEY SEED", user.seed().unwrap());
        Self { config: format!("{config:#}"), creds: folder.write("creds", creds) }
    }
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, kind: &str, mut nats: Value) -> String {
    (nats["type"], nats["version"]) = (kind.into(), 2.into());
    let (iss, sub) = (issuer.public_key(), subject.public_key());
    let parts = [
        json!({ "typ": "JWT", "alg": "ed25519-nkey" }),
        json!({ "iat": 1, "iss": iss, "sub": sub, "name": kind, "nats": nats }),
    ];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}
