//! JetStream, and the replicas and storage of weir's streams.

use async_nats::ServerInfo;
use async_nats::jetstream::stream::{ClusterInfo, Config, Info, StorageType};
use bytesize::ByteSize;
use futures_util::future::join_all;
use serde::Deserialize;
use serde_json::Value;

use super::finding::{Check, Finding};
use super::probe::{NoReply, Probe};
use crate::protocol::Stream;
use crate::store::nats::{Notes, Refusal};

const NEARLY_FULL: f64 = 0.8;

pub struct Survey {
    /// This stays JSON, because the library's type for it has fields that NATS 2.9 does not send.
    account: Value,
    streams: Vec<Inspected>,
}

struct Inspected {
    stream: Stream,
    name: String,
    reply: Result<Reply, NoReply>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Reply {
    Refused { error: Refusal },
    Given(Box<Info>),
}

pub async fn survey(probe: &Probe) -> Survey {
    let describe = async |stream| {
        let name = probe.names.stream(stream);
        let subject = probe.jetstream(&format!("STREAM.INFO.{name}"));
        Inspected { stream, name, reply: probe.request(subject, &Value::Null).await }
    };
    let account = probe.request(probe.jetstream("INFO"), &Value::Null);
    let (account, streams) = tokio::join!(account, join_all(Stream::ALL.map(describe)));
    Survey { account: account.unwrap_or_default(), streams }
}

impl Survey {
    /// The streams that exist and that this user may look at.
    pub fn visible(&self) -> impl Iterator<Item = (Stream, &Info)> {
        self.streams.iter().filter_map(|Inspected { stream, reply, .. }| match reply {
            Ok(Reply::Given(described)) => Some((*stream, &**described)),
            _ => None,
        })
    }

    pub fn replicas(&self) -> usize {
        self.visible().map(|(_, stream)| stream.config.num_replicas).max().unwrap_or(1)
    }

    pub fn jetstream(&self) -> Finding {
        let check = Check("jetstream");
        let enable = "Start the server with --jetstream, enable it for the account, and check \
                      --js-domain. A cluster needs most of its servers up.";
        let mut missing = Vec::new();
        for Inspected { name, reply, .. } in &self.streams {
            match reply {
                Ok(Reply::Refused { error })
                    if error.code == async_nats::jetstream::ErrorCode::STREAM_NOT_FOUND =>
                {
                    missing.push(&**name)
                }
                Ok(Reply::Refused { error }) => return check.problem(&error.description, enable),
                Ok(Reply::Given(_)) | Err(NoReply::Denied(_)) => {}
                Err(cause) => {
                    return check.problem(format!("JetStream does not answer: {cause}"), enable);
                }
            }
        }
        let (visible, all) = (self.visible().count(), self.streams.len());
        let create = "A node creates them: run `weir serve`, or check --namespace.";
        match (visible, missing.len()) {
            (0, 0) => check.unknown("this user may not look at the streams"),
            (0, _) => check.warning("it answers, but has none of weir's streams", create),
            (_, 0) if visible == all => check.ok(format!("all {all} streams exist")),
            (_, 0) => check.ok(format!("it answers; this user sees {visible} of {all} streams")),
            _ => check.problem(format!("streams are missing: {}", missing.join(", ")), create),
        }
    }

    pub fn replication(&self, server: &ServerInfo, wanted: usize) -> Finding {
        let check = Check("replicas");
        // A leaf node names a cluster even if it is alone, but a stream names only a real one.
        let in_cluster =
            |(_, it): (_, &Info)| it.cluster.as_ref().is_some_and(|it| it.name.is_some());
        let is_clustered = match self.visible().next() {
            Some(_) => self.visible().any(in_cluster),
            None => server.cluster.is_some(),
        };
        if wanted > 1 && !is_clustered {
            let fix = "Use --replicas 1, or a cluster such as nats/cluster.conf.";
            return check.problem(format!("a single server cannot keep {wanted} copies"), fix);
        }
        let raise = "Nodes without --replicas add copies once the cluster and the account can hold \
                     three. `weir status` says what is in the way.";
        for (_, Info { config: Config { name, num_replicas, .. }, cluster, .. }) in self.visible() {
            let Some(ClusterInfo { leader, replicas, .. }) = cluster else { continue };
            if leader.as_deref().unwrap_or_default().is_empty() {
                return check.problem(format!("{name} has no leader"), "Bring its servers back.");
            }
            if let Some(behind) = replicas.iter().find(|it| it.offline || !it.current) {
                let detail = format!("the copy of {name} on {} is behind or offline", behind.name);
                return check.warning(detail, "Check that server before you stop another.");
            }
            if *num_replicas < wanted {
                return check
                    .warning(format!("{name} has {num_replicas} of {wanted} copies"), raise);
            }
        }
        match (self.visible().count(), wanted) {
            (0, _) => check.unknown("there is no stream to look at"),
            (_, 1) if is_clustered => {
                check.warning("the streams have one copy, so one server's loss stops weir", raise)
            }
            (_, 1) => check.ok("one copy, on a single server"),
            _ => check.ok(format!("{wanted} copies, all current")),
        }
    }

    /// Warns if a node that is given so many `urls` would know only one server of its cluster.
    pub fn failover(&self, server: &ServerInfo, urls: usize) -> Option<Finding> {
        let (_, stream) = self.visible().next()?;
        let is_member = server.cluster.is_some() && stream.cluster.as_ref()?.name == server.cluster;
        (is_member && urls == 1 && server.connect_urls.len() <= 1).then(|| {
            Check("failover").warning(
                "this server advertises no other, so a node cannot leave it when it stops",
                "List several servers in --nats, unless that address is a load balancer's.",
            )
        })
    }

    pub fn storage(&self) -> Finding {
        let check = Check("storage");
        let nearly_full = |what: &str, used: u64, cap: i64| {
            let is_nearly_full = cap > 0 && used as f64 >= cap as f64 * NEARLY_FULL;
            let (used, cap) = (ByteSize(used), ByteSize(cap as u64));
            is_nearly_full.then(|| format!("{what} holds {used} of {cap}; then events are refused"))
        };
        for (stream, Info { config, state, .. }) in self.visible() {
            if let Some(why) = Notes::read(config.description.as_deref().unwrap_or("")).refusal() {
                let (fault, fix) = why.split_once(". ").unwrap_or((why, ""));
                return check.problem(format!("new events are refused: {fault}"), fix);
            }
            if config.storage != StorageType::File {
                let detail = format!("{} is in memory, so a restart loses it", config.name);
                return check.problem(detail, "Remove it, and let a node create it on disk.");
            }
            if let Some(detail) = nearly_full(&config.name, state.bytes, config.max_bytes)
                && stream == Stream::Events
            {
                return check.warning(detail, "Raise its cap in [storage], or lower the backlog.");
            }
        }
        if let Some(used) = self.account["storage"].as_u64()
            && let Some(cap) = self.account["limits"]["max_storage"].as_i64()
            && let Some(detail) = nearly_full("the account", used, cap)
        {
            return check
                .warning(detail, "Raise the account's limit, or lower the ages in [storage].");
        }
        match self.visible().map(|(_, stream)| stream.state.bytes).reduce(|sum, more| sum + more) {
            Some(bytes) => check.ok(format!("{} on disk, and no cap is near", ByteSize(bytes))),
            None => check.unknown("there is no stream to look at"),
        }
    }
}
