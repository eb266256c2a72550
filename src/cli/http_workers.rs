//! The flags by which a node may call HTTP workers.

use std::str::FromStr;

use clap::Args;

use super::Invalid;
use crate::node::HttpSettings;

#[derive(Args, Default)]
pub struct HttpWorkerArgs {
    /// The hosts that a `url` may name, such as app.internal,*.svc:8080,10.0.0.0/8 [default: none,
    /// and loopback under `weir dev`]
    #[arg(long, env = "WEIR_WORKER_HOSTS", value_name = "HOSTS")]
    worker_hosts: Vec<String>,

    /// Signs requests to HTTP workers: whsec_ and then base64. Give several while rotating
    #[arg(long, env = "WEIR_SIGNING_SECRET", value_name = "SECRET", hide_env_values = true)]
    signing_secret: Vec<String>,
}

impl HttpWorkerArgs {
    /// Secrets are parsed here, because an error of clap's would print them.
    pub fn settings(&self) -> Result<HttpSettings, Invalid> {
        let hosts = parse_all("--worker-hosts", &self.worker_hosts)?;
        Ok(HttpSettings { hosts, secrets: parse_all("--signing-secret", &self.signing_secret)? })
    }

    /// The variables for a node of `weir dev`. A flag would show the secrets to every user.
    pub fn for_dev(&self) -> [(&str, String); 2] {
        let hosts = format!("localhost,127.0.0.0/8,::1,{}", self.worker_hosts.join(","));
        [("WEIR_WORKER_HOSTS", hosts), ("WEIR_SIGNING_SECRET", self.signing_secret.join(","))]
    }
}

/// A flag may repeat, and each may hold a list with commas or spaces.
fn parse_all<T: FromStr<Err: std::fmt::Display>>(
    flag: &str,
    lists: &[String],
) -> Result<Vec<T>, Invalid> {
    let items = lists.iter().flat_map(|list| list.split(',')).flat_map(str::split_whitespace);
    items
        .map(|item| item.parse().map_err(|hint| Invalid(format!("cannot use {flag}: {hint}"))))
        .collect()
}

/// Each attempt under way has a connection, and the usual limit of 1,024 open files would leave none
/// for NATS. A process may raise its own limit, up to the one that its operator has set.
#[cfg(unix)]
pub fn allow_more_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    /// macOS refuses a limit of "none".
    const ENOUGH: u64 = 1 << 16;
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|current| current.max(limit.maximum.unwrap_or(ENOUGH)));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current, ..limit }) {
        tracing::warn!(%error, "cannot raise the limit on open files, which HTTP workers may need");
    }
}

#[cfg(not(unix))]
pub fn allow_more_files() {}
