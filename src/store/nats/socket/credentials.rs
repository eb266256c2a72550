//! Proving to a server who connects. No error here quotes a secret.

use std::path::Path;

use async_nats::{ConnectError, ConnectErrorKind};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;

use super::handshake::failure;
use crate::store::StoreError;
use crate::store::nats::NatsSettings;

pub struct Credentials<'a> {
    settings: &'a NatsSettings,
    /// The JWT and the key from the credentials file.
    from_file: Option<(String, KeyPair)>,
}

impl<'a> Credentials<'a> {
    /// Reads the credentials file anew, so that a rotated file takes effect at the next connect.
    pub async fn load(settings: &'a NatsSettings) -> Result<Self, StoreError> {
        let Some(path) = &settings.creds else { return Ok(Self { settings, from_file: None }) };
        let read = read_file(path).await.map_err(|cause| {
            let path = path.display();
            StoreError::Unusable(format!(
                "cannot load the credentials from {path}: {cause}\nCheck --creds."
            ))
        })?;
        Ok(Self { settings, from_file: Some(read) })
    }

    /// The fields for `CONNECT`. A key proves itself by signing the `nonce` from the server.
    pub fn fields(&self, nonce: &str) -> Result<Vec<(&'static str, String)>, ConnectError> {
        let NatsSettings { nkey, user, password, token, .. } = self.settings;
        let bad_seed = |_| failure(ConnectErrorKind::Authentication, "the seed is not valid");
        let sign = |key: &KeyPair| {
            let signature = key.sign(nonce.as_bytes()).map_err(bad_seed);
            signature.map(|signature| ("sig", BASE64_URL_SAFE_NO_PAD.encode(signature)))
        };
        let mut fields = Vec::from_iter(token.clone().map(|token| ("auth_token", token)));
        if let Some(user) = user {
            fields.extend([("user", user.clone()), ("pass", password.clone().unwrap_or_default())]);
        }
        if let Some((jwt, key)) = &self.from_file {
            fields.extend([("jwt", jwt.clone()), sign(key)?]);
        } else if let Some(seed) = nkey {
            let key = KeyPair::from_seed(seed).map_err(bad_seed)?;
            fields.extend([("nkey", key.public_key()), sign(&key)?]);
        }
        Ok(fields)
    }
}

async fn read_file(path: &Path) -> Result<(String, KeyPair), String> {
    let text = tokio::fs::read_to_string(path).await.map_err(|error| error.to_string())?;
    Ok(parse(&text)?)
}

/// A credentials file has a JWT and then a seed, each alone between two lines like
/// `-----BEGIN NATS USER JWT-----` and `------END NATS USER JWT------`. The rest is comment.
fn parse(text: &str) -> Result<(String, KeyPair), &'static str> {
    let is_marker = |line: &str| line.contains("---") && line.ends_with("---");
    let is_token = |line: &str| {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.=".contains(&byte);
        line.starts_with(char::is_alphanumeric) && line.bytes().all(allowed)
    };
    let lines = Vec::from_iter(text.lines().map(str::trim));
    let blocks = lines.windows(3).filter(|it| is_marker(it[0]) && is_marker(it[2]));
    let mut tokens = blocks.map(|block| block[1]).filter(|line| is_token(line));
    let jwt = tokens.next().ok_or("it holds no user JWT")?;
    let seed = tokens.next().ok_or("it holds no seed after the JWT")?;
    Ok((jwt.into(), KeyPair::from_seed(seed).map_err(|_| "its seed is not valid")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_with_either_line_end_and_refused_without_a_seed() {
        let user = KeyPair::new_user();
        let jwt = "-----BEGIN NATS USER JWT-----\nab.c-d.e_f\n------END NATS USER JWT------\n";
        let file = |seed: &str| {
            format!("{jwt}* Keep it secret *\n-----BEGIN SEED-----\n{seed}\n------END SEED------")
        };
        let whole = file(&user.seed().unwrap());
        for text in [whole.replace('\n', "\r\n"), whole] {
            let (jwt, key) = parse(&text).unwrap();
            assert_eq!((&*jwt, key.public_key()), ("ab.c-d.e_f", user.public_key()));
        }
        assert_eq!(parse("").err(), Some("it holds no user JWT"));
        assert_eq!(parse(jwt).err(), Some("it holds no seed after the JWT"));
        assert_eq!(parse(&file("SUAHUSH")).err(), Some("its seed is not valid"));
    }
}
