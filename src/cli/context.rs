//! The contexts of the `nats` command: files that each say how to reach one NATS.
//!
//! No message here quotes a field's value, since it may be a secret.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context as _, Result, anyhow, bail};
use serde_json::{Map, Value};

use super::endpoint::{Endpoint, expand_home};

/// The `nats` command reads a secret from elsewhere if its field starts with one of these.
const REFERENCES: [&str; 5] = ["op:", "nsc:", "env:", "file:", "data:"];

/// What weir does with a field of a context.
enum Kind {
    Text,
    Switch,
    /// A path, in which variables are expanded.
    File,
    /// A password or a token. Only the secret itself is supported, and no reference to one.
    Secret,
    /// The field changes nothing about a connection of weir's.
    Harmless,
    /// Without this field, weir would connect in another way than the user expects. It holds the
    /// fix.
    Unsupported(&'static str),
    Unknown,
}

impl Kind {
    fn of(field: &str) -> Self {
        match field {
            "url" | "user" | "jetstream_domain" | "inbox_prefix" => Self::Text,
            "tls_first" => Self::Switch,
            "creds" | "nkey" | "ca" | "cert" | "key" => Self::File,
            "password" | "token" => Self::Secret,
            // Weir reads none of the advisories that `jetstream_event_prefix` is for.
            "name" | "description" | "color_scheme" | "jetstream_event_prefix" => Self::Harmless,
            // These have an effect only beside `windows_cert_store`, which is refused.
            "windows_cert_match" | "windows_cert_match_by" | "windows_ca_certs_match" => {
                Self::Harmless
            }
            "nsc" => Self::Unsupported(
                "write a file with `nsc generate creds`, and give --creds and --nats",
            ),
            "user_jwt" | "user_seed" => {
                Self::Unsupported("put the JWT and its seed in one file, and give it as --creds")
            }
            "socks_proxy" => Self::Unsupported(
                "forward a port to the server, and use a context without a proxy that names it",
            ),
            "jetstream_api_prefix" => Self::Unsupported(
                "use a context without it, for the account that holds the streams; for \
                 $JS.<domain>.API, give --js-domain",
            ),
            "windows_cert_store" => Self::Unsupported(
                "export the certificate and its key as PEM, and give --tls-cert and --tls-key",
            ),
            _ => Self::Unknown,
        }
    }
}

pub struct Context {
    /// The fields that are set. The `nats` command also writes the others, as empty values.
    fields: Map<String, Value>,
}

impl Context {
    /// Returns the name that `nats context select` has saved, if any.
    pub fn selected_name() -> Option<String> {
        let path = folder().join("context.txt");
        // A service often may not read its home folder, and that must not keep it from starting.
        let text = read_text(&path).inspect_err(|error| {
            if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
                tracing::warn!(%error, "cannot read {}, so no context is selected", path.display());
            }
        });
        Some(text.ok()?.trim().to_owned()).filter(|name| !name.is_empty())
    }

    /// Takes a context's name, or the path of a `.json` file.
    pub fn load(name: &str) -> Result<Self> {
        let path = match name.ends_with(".json") && Path::new(name).is_file() {
            true => name.into(),
            false => folder().join("context").join(format!("{name}.json")),
        };
        let shown = path.display();
        let text = read_text(&path)
            .with_context(|| format!("cannot read {shown} (see `nats context ls`)"))?;
        Self::parse(&text).map_err(|line| anyhow!("{shown} is not valid: see line {line}"))
    }

    /// The error is only a line's number, because serde's own message may quote the line.
    fn parse(text: &str) -> Result<Self, usize> {
        let mut fields: Map<_, _> = serde_json::from_str(text).map_err(|error| error.line())?;
        fields.retain(|_, value| !(value.is_null() || *value == "" || *value == false));
        Ok(Self { fields })
    }

    pub fn url(&self) -> Option<&str> {
        self.fields.get("url")?.as_str()
    }

    /// Returns the settings that the flags leave to this context. A field that the flags replace is
    /// not checked, so a flag is a way round a field that weir cannot use.
    pub fn beneath(&self, flags: &Endpoint) -> Result<Endpoint> {
        let mut usable = Map::new();
        for (field, value) in self.fields.iter().filter(|(field, _)| !flags.replaces(field)) {
            let read = read_field(field, value).with_context(|| format!("its field `{field}`"))?;
            usable.extend(read.map(|value| (field.clone(), value)));
        }
        Ok(serde_json::from_value(usable.into())?)
    }
}

/// Returns the value as `Endpoint` takes it, or nothing for a field that weir ignores.
fn read_field(field: &str, value: &Value) -> Result<Option<Value>> {
    let text = || value.as_str().context("must be text in quotes");
    Ok(Some(match Kind::of(field) {
        Kind::Text => text()?.into(),
        Kind::Switch => value.as_bool().context("must be true or false")?.into(),
        Kind::File => expand_path(field, text()?)?.into(),
        Kind::Secret => refuse_reference(field, text()?)?.into(),
        Kind::Unsupported(fix) => bail!("weir does not support it; {fix}"),
        Kind::Harmless => return Ok(None),
        Kind::Unknown => {
            tracing::warn!("ignoring the context's field {field:?}, which weir does not know");
            return Ok(None);
        }
    }))
}

/// Expands `$NAME` and `${NAME}`. `Endpoint` expands `~`, as it does for flags.
fn expand_path(field: &str, text: &str) -> Result<String> {
    let path = refuse_reference(field, strip_scheme(text, "file://").unwrap_or(text))?;
    let expanded = shellexpand::env(path)
        .map_err(|error| anyhow!("it uses the variable {}, which is not set", error.var_name))?;
    Ok(expanded.into())
}

fn refuse_reference<'a>(field: &str, text: &'a str) -> Result<&'a str> {
    match REFERENCES.into_iter().find(|scheme| strip_scheme(text, scheme).is_some()) {
        Some(scheme) => bail!(
            "weir does not follow references that start with `{scheme}`; give the {} itself, \
             there or in NATS_{}",
            if matches!(Kind::of(field), Kind::File) { "path of a file" } else { field },
            field.to_uppercase()
        ),
        None => Ok(text),
    }
}

fn strip_scheme<'a>(text: &'a str, scheme: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme).then_some(rest)
}

/// The `nats` command uses this folder on every system, macOS and Windows too.
fn folder() -> PathBuf {
    let config = env::var_os("XDG_CONFIG_HOME").filter(|folder| !folder.is_empty());
    config.map_or_else(|| expand_home("~/.config"), PathBuf::from).join("nats")
}

/// Editors and shells on Windows start a file with a byte order mark, and some write UTF-16.
fn read_text(path: &Path) -> std::io::Result<String> {
    Ok(encoding_rs::UTF_8.decode(&fs::read(path)?).0.into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::store::nats::NatsSettings;

    fn resolve(flags: Value, context: Value) -> Result<NatsSettings> {
        let flags: Endpoint = serde_json::from_value(flags).unwrap();
        flags.over(&Context::parse(&context.to_string()).unwrap().beneath(&flags)?)
    }

    #[test]
    fn empty_harmless_and_unknown_fields_are_ignored() {
        let context = json!({
            "name": "prod", "description": "ours", "color_scheme": "red", "url": "a",
            "nsc": "", "socks_proxy": "", "creds": null, "tls_first": false,
            "windows_cert_match_by": "subject", "windows_ca_certs_match": null, "newer": [1],
        });
        assert_eq!(resolve(json!({}), context).unwrap().urls, ["nats://a"]);
    }

    #[test]
    fn a_refusal_names_the_field_and_the_fix_and_quotes_no_value() {
        for (field, value, fix) in [
            ("nsc", json!("nsc://hush/a/u"), "--creds"),
            ("user_jwt", json!("hush"), "--creds"),
            ("user_seed", json!("hush"), "--creds"),
            ("socks_proxy", json!("socks5://ann:hush@a"), "forward a port"),
            ("jetstream_api_prefix", json!("hush"), "--js-domain"),
            ("windows_cert_store", json!("hush"), "--tls-cert"),
            ("password", json!("op://hush/a"), "NATS_PASSWORD"),
            ("token", json!("ENV://hush"), "NATS_TOKEN"),
            ("token", json!("file:///hush"), "NATS_TOKEN"),
            ("creds", json!("data:;base64,hush"), "NATS_CREDS"),
            ("ca", json!("/hush/${WEIR_NEVER_SET}"), "WEIR_NEVER_SET"),
            ("password", json!(["hush"]), "text"),
            ("tls_first", json!("hush"), "true or false"),
        ] {
            let refusal = resolve(json!({}), json!({ field: value })).err().expect(field);
            let refusal = format!("{refusal:#}");
            assert!(refusal.contains(&format!("`{field}`")) && refusal.contains(fix), "{refusal}");
            assert!(!refusal.contains("hush"), "{refusal}");
        }
    }

    #[test]
    fn flags_are_a_way_round_the_fields_that_they_replace() {
        for (context, flags) in [
            (json!({ "user_jwt": "j", "user_seed": "s" }), json!({ "token": "t" })),
            (json!({ "nsc": "n" }), json!({ "url": "t@a" })),
            (json!({ "user": "ann", "password": "op://p" }), json!({ "password": "p" })),
            (json!({ "jetstream_api_prefix": "$JS.a.API" }), json!({ "jetstream_domain": "a" })),
        ] {
            assert!(resolve(json!({}), context.clone()).is_err(), "{context}");
            resolve(flags, context).unwrap();
        }
        assert!(resolve(json!({ "token": "t" }), json!({ "nsc": "n" })).is_err());
    }

    #[test]
    fn a_password_is_taken_as_it_is_written() {
        let settings = resolve(json!({}), json!({ "user": "ann", "password": "~a:$HOME" }));
        assert_eq!(settings.unwrap().password.as_deref(), Some("~a:$HOME"));
    }
}
