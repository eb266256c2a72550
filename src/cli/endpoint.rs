//! Where NATS is and who we are, gathered from flags, the URL and a context, in that order.
//!
//! No message here quotes a URL or a credential, since either may hold a secret.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use async_nats::ServerAddr;
use clap::Args;
use clap::builder::FalseyValueParser;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::store::nats::NatsSettings;

const DEFAULT_URL: &str = "nats://127.0.0.1:4222";

/// Both the flags and the JSON of a `nats` context. In either, empty text means "not set".
#[derive(Args, Default, Deserialize)]
#[serde(default)]
pub struct Endpoint {
    /// Server addresses, separated by commas [default: nats://127.0.0.1:4222]
    #[arg(long = "nats", env = "NATS_URL", hide_env_values = true)]
    pub url: Option<String>,

    #[command(flatten)]
    #[serde(flatten)]
    identity: Identity,

    /// The authority that signed the server's certificate (PEM)
    #[arg(long = "tls-ca", alias = "tlsca", env = "NATS_CA", value_name = "FILE")]
    ca: Option<String>,

    /// A client certificate, for mutual TLS (PEM)
    #[arg(long = "tls-cert", alias = "tlscert", env = "NATS_CERT", value_name = "FILE")]
    cert: Option<String>,

    /// The private key of that certificate (PEM)
    #[arg(id = "tls_key", long = "tls-key", alias = "tlskey", env = "NATS_KEY")]
    #[arg(value_name = "FILE", hide_env_values = true)]
    key: Option<String>,

    /// Start TLS before the server's greeting
    #[arg(long, alias = "tlsfirst", env = "NATS_TLS_FIRST")]
    #[arg(value_parser = FalseyValueParser::new())]
    tls_first: bool,

    /// The JetStream domain that holds weir's streams
    #[arg(long = "js-domain", env = "NATS_JS_DOMAIN", value_name = "NAME")]
    jetstream_domain: Option<String>,

    /// Where replies arrive, in place of _INBOX
    #[arg(long, env = "NATS_INBOX_PREFIX", value_name = "PREFIX")]
    inbox_prefix: Option<String>,
}

#[derive(Args, Clone, Default, Deserialize)]
#[serde(default)]
struct Identity {
    /// A credentials file, holding a user's JWT and seed
    #[arg(long, env = "NATS_CREDS", value_name = "FILE", hide_env_values = true)]
    creds: Option<String>,

    /// An NKey seed, or a file that holds one
    #[arg(long, env = "NATS_NKEY", value_name = "SEED|FILE", hide_env_values = true)]
    nkey: Option<String>,

    /// A user name; without a password, it also serves as a token
    #[arg(long, env = "NATS_USER", value_name = "NAME", hide_env_values = true)]
    user: Option<String>,

    /// That user's password
    #[arg(long, env = "NATS_PASSWORD", hide_env_values = true, allow_hyphen_values = true)]
    password: Option<String>,

    /// An authentication token
    #[arg(long, env = "NATS_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
}

impl Endpoint {
    /// Returns these flags' settings, with those of the context where a flag is not set.
    pub fn over(&self, context: &Self) -> Result<NatsSettings> {
        let either = |field: fn(&Self) -> &Option<String>| set(field(self)).or(set(field(context)));
        let (urls, in_url) = split_urls(either(|it| &it.url).as_deref().unwrap_or(DEFAULT_URL))?;
        // One source gives the whole identity, so that no token is sent with another source's user.
        let identity = [&self.identity, &in_url, &context.identity]
            .into_iter()
            .find(|identity| identity.names_someone())
            .unwrap_or(&self.identity);
        let password = set(&self.identity.password).or(set(&identity.password));
        // The `nats` command takes a user without a password as a token, but a server may also have
        // a user that needs no password. Both are sent, and a server reads only the kind it has.
        let user_as_token = set(&identity.user).filter(|_| password.is_none());
        let settings = NatsSettings {
            urls,
            creds: readable(set(&identity.creds), "--creds")?,
            nkey: set(&identity.nkey).map(read_seed).transpose()?,
            user: set(&identity.user),
            password,
            token: set(&identity.token).or(user_as_token),
            ca: readable(either(|it| &it.ca), "--tls-ca")?,
            cert: readable(either(|it| &it.cert), "--tls-cert")?,
            key: readable(either(|it| &it.key), "--tls-key")?,
            tls_first: self.tls_first || context.tls_first,
            jetstream_domain: either(|it| &it.jetstream_domain),
            inbox_prefix: either(|it| &it.inbox_prefix),
        };
        ensure!(
            settings.cert.is_some() == settings.key.is_some(),
            "--tls-cert and --tls-key go together; give both"
        );
        ensure!(settings.password.is_none() || settings.user.is_some(), "--password needs --user");
        Ok(settings)
    }

    /// Returns whether these flags leave that field of a context without any effect.
    pub fn replaces(&self, field: &str) -> bool {
        let has = |flag| set(flag).is_some();
        let in_url = set(&self.url).and_then(|list| split_urls(&list).ok());
        let has_identity =
            self.identity.names_someone() || in_url.is_some_and(|(_, it)| it.names_someone());
        match field {
            "creds" | "nkey" | "user" | "token" | "user_jwt" | "user_seed" => has_identity,
            "password" => has_identity || has(&self.identity.password),
            // `nsc` looks up both an identity and the server's address.
            "nsc" => has_identity && has(&self.url),
            "ca" => has(&self.ca),
            "cert" | "windows_cert_store" => has(&self.cert),
            "key" => has(&self.key),
            "jetstream_api_prefix" => has(&self.jetstream_domain),
            _ => false,
        }
    }

    /// Returns whether each address in these flags is also in a context's `url`. The scheme counts,
    /// so that credentials which are meant for `tls://` are never sent without TLS.
    pub fn stays_within(&self, url: Option<&str>) -> bool {
        let servers = |list: &str| {
            let addresses = list.split(',').map(str::trim).filter(|text| !text.is_empty());
            let addresses = addresses.map(|text| text.parse::<ServerAddr>().ok());
            let parts = |it: ServerAddr| (it.tls_required(), it.host().to_lowercase(), it.port());
            addresses.map(|address| address.map(parts)).collect::<Option<Vec<_>>>()
        };
        let ours = servers(self.url.as_deref().unwrap_or_default());
        let both = ours.zip(servers(url.unwrap_or(DEFAULT_URL)));
        both.is_some_and(|(ours, theirs)| ours.iter().all(|server| theirs.contains(server)))
    }
}

impl Identity {
    fn names_someone(&self) -> bool {
        [&self.creds, &self.nkey, &self.user, &self.token].into_iter().any(|it| set(it).is_some())
    }

    /// Reads `user:password@host`, or `token@host`.
    fn in_url(address: &ServerAddr) -> Option<Self> {
        let decode = |text| Some(percent_decode_str(text).decode_utf8_lossy().into_owned());
        let name = decode(address.username()?);
        Some(match address.password() {
            Some(password) => Self { user: name, password: decode(password), ..Self::default() },
            None => Self { token: name, ..Self::default() },
        })
    }
}

/// Returns the environment in which another weir process finds the same settings.
pub fn variables(settings: &NatsSettings) -> impl Iterator<Item = (&'static str, OsString)> {
    let NatsSettings { urls, creds, nkey, user, password, token, ca, cert, key, .. } = settings;
    let text = |value: &Option<String>| value.as_ref().map(OsString::from);
    let path = |value: &Option<PathBuf>| value.as_ref().map(OsString::from);
    let variables = [
        ("NATS_URL", Some(urls.join(",").into())),
        ("NATS_CREDS", path(creds)),
        ("NATS_NKEY", text(nkey)),
        ("NATS_USER", text(user)),
        ("NATS_PASSWORD", text(password)),
        ("NATS_TOKEN", text(token)),
        ("NATS_CA", path(ca)),
        ("NATS_CERT", path(cert)),
        ("NATS_KEY", path(key)),
        ("NATS_TLS_FIRST", settings.tls_first.then(|| "true".into())),
        ("NATS_JS_DOMAIN", text(&settings.jetstream_domain)),
        ("NATS_INBOX_PREFIX", text(&settings.inbox_prefix)),
    ];
    variables.into_iter().filter_map(|(name, value)| Some((name, value?)))
}

pub fn set(value: &Option<String>) -> Option<String> {
    value.clone().filter(|text| !text.is_empty())
}

/// Returns the addresses without credentials, so that they can be logged, and the first
/// credentials.
fn split_urls(list: &str) -> Result<(Vec<String>, Identity)> {
    const FORM: &str = "--nats takes addresses like nats://host:4222 or tls://host:4222, separated \
                        by commas; percent-encode any punctuation in a password";
    let (mut urls, mut identity) = (Vec::new(), None);
    for text in list.split(',').map(str::trim).filter(|text| !text.is_empty()) {
        let address: ServerAddr = text.parse().ok().context(FORM)?;
        ensure!(!address.is_websocket() && !address.host().is_empty(), FORM);
        identity = identity.or(Identity::in_url(&address));
        let mut url = address.into_inner();
        let cleared = url.set_password(None).and(url.set_username("")).is_ok();
        // A `/`, `?` or `#` in a password ends the host early and leaves the secret behind it.
        ensure!(cleared && !url.as_str().contains('@'), FORM);
        urls.push(url.into());
    }
    ensure!(!urls.is_empty(), FORM);
    Ok((urls, identity.unwrap_or_default()))
}

pub fn expand_home(path: &str) -> PathBuf {
    match (Path::new(path).strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    }
}

/// A wrong path is reported now, and not at each attempt to connect.
fn readable(path: Option<String>, flag: &str) -> Result<Option<PathBuf>> {
    let Some(text) = path else { return Ok(None) };
    ensure!(!text.contains("-----"), "{flag} takes the path of a file, not its contents");
    let path = expand_home(&text);
    fs::File::open(&path).with_context(|| format!("cannot read {} for {flag}", path.display()))?;
    Ok(Some(path))
}

fn read_seed(seed_or_path: String) -> Result<String> {
    let is_seed = |word: &&str| word.len() == 58 && word.starts_with("SU");
    let text = fs::read_to_string(expand_home(&seed_or_path)).unwrap_or(seed_or_path);
    text.split_whitespace().find(is_seed).map(String::from).context(
        "--nkey is neither a user's seed (58 characters, starting with SU) nor a readable file \
         that holds one",
    )
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn resolve(flags: Value, context: Value) -> Result<NatsSettings> {
        let endpoint = |value| serde_json::from_value::<Endpoint>(value).unwrap();
        endpoint(flags).over(&endpoint(context))
    }

    #[test]
    fn credentials_move_out_of_the_url() {
        let flags = json!({ "url": "nats://ann:p%40ss@a:1, tls://ann:p%40ss@[::1]:2,c" });
        let settings = resolve(flags, json!({})).unwrap();
        assert_eq!(settings.urls, ["nats://a:1", "tls://[::1]:2", "nats://c"]);
        assert_eq!(settings.user.as_deref(), Some("ann"));
        assert_eq!(settings.password.as_deref(), Some("p@ss"));

        let settings = resolve(json!({ "url": "hush@a" }), json!({})).unwrap();
        assert_eq!((settings.token.as_deref(), settings.user), (Some("hush"), None));
    }

    #[test]
    fn flags_override_a_context_and_replace_its_identity_whole() {
        let context = json!({ "url": "a", "token": "t", "inbox_prefix": "_A", "ca": "" });
        let settings =
            resolve(json!({ "url": "", "user": "ann", "password": "p" }), context).unwrap();
        assert_eq!(settings.urls, ["nats://a"]);
        assert_eq!(settings.inbox_prefix.as_deref(), Some("_A"));
        assert_eq!((settings.user.as_deref(), settings.token), (Some("ann"), None));
    }

    #[test]
    fn only_a_user_without_a_password_is_also_a_token() {
        let token = |flags| resolve(flags, json!({})).unwrap().token;
        assert_eq!(token(json!({ "user": "ann", "password": "" })).as_deref(), Some("ann"));
        assert_eq!(token(json!({ "user": "ann", "token": "t" })).as_deref(), Some("t"));
        assert_eq!(token(json!({ "user": "ann", "password": "p" })), None);
    }

    #[test]
    fn flags_stay_within_a_context_only_if_it_lists_each_of_their_servers() {
        for (url, expected) in [
            ("A", true),
            ("nats://ann:p@a:4222/, tls://b:1", true),
            ("a:4223", false),
            ("a,c", false),
            ("nats://b:1", false),
            ("a,http://a", false),
        ] {
            let flags = Endpoint { url: Some(url.into()), ..Endpoint::default() };
            assert_eq!(flags.stays_within(Some("nats://a:4222,tls://b:1")), expected, "{url}");
        }
    }

    #[test]
    fn refusals_never_quote_a_secret() {
        for flags in [
            json!({ "url": "http://ann:hush@a" }),
            json!({ "url": "nats://ann:hush/x@a" }),
            json!({ "url": "nats://ann:12/hush@a" }),
            json!({ "nkey": "SUhush" }),
            json!({ "creds": "-----BEGIN NATS USER JWT-----\nhush" }),
            json!({ "password": "hush" }),
        ] {
            let refusal = resolve(flags.clone(), json!({})).err().expect("a refusal");
            assert!(!format!("{refusal:#}").contains("hush"), "{flags}: {refusal:#}");
        }
    }
}
