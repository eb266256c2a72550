//! Creating the streams, and keeping their settings right.

use std::time::Duration;

use async_nats::ServerInfo;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::api::{Api, Code, Description, Refusal, Reply};
use crate::config::Storage;
use crate::local::program::{OLDEST_FOR_REPLICAS, OLDEST_SUPPORTED, dotted};
use crate::protocol::{Names, Stream};
use crate::store::layout::{Layout, WhenFull};
use crate::store::{Result, StoreError};

/// Twice the 8 KiB that an event leaves free for its runs' headers.
const SMALLEST_MAX_PAYLOAD: usize = 16 * 1024;
/// Starts the description of an events stream that refuses events. The reason follows.
pub const REFUSING: &str = "weir refuses new events: ";
pub const SINGLE_SERVER_FIX: &str = "A single server needs --replicas 1.";
/// A new replicated stream holds an election before it answers.
const SETUP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Streams<'a> {
    pub api: Api,
    pub names: &'a Names,
    /// A node does not start with fewer replicas than the operator named. The default gives way
    /// where the cluster or the account cannot hold it.
    pub required_replicas: Option<usize>,
    pub is_clustered: bool,
    pub storage: &'a Storage,
}

impl Streams<'_> {
    pub async fn provision(&self) -> Result<()> {
        self.check_replicas()?;
        let server = self.api.connection.socket.server_info();
        for stream in Stream::ALL {
            let (name, layout) = self.plan(stream);
            let found = match self.describe(&name).await? {
                Some(found) => found,
                None => self.create(&name, stream, &layout).await?,
            };
            check_ownership(&name, &layout, &found.config)?;
            check_server(&server, found.replicas())?;
            found.require_leader()?;
            self.add_subjects(&name, &layout, &found.config).await?;
        }
        Ok(())
    }

    pub async fn reconfigure(&self) -> Result<bool> {
        let mut is_complete = true;
        for stream in Stream::ALL {
            let (name, mut layout) = self.plan(stream);
            let found = self.existing(&name).await?;
            found.require_leader()?;
            let max_bytes = layout.safe_max_bytes(&found.info());
            is_complete &= std::mem::replace(&mut layout.max_bytes, max_bytes) == max_bytes;
            let mut limits = limits(&layout);
            if refuses_events(&found.config) {
                limits["max_msg_size"] = found.config["max_msg_size"].clone();
            }
            self.update(&name, &found.config, limits).await?;
        }
        Ok(is_complete)
    }

    /// This sets the limit on a message's size to 1 byte, since a lower cap would remove what is
    /// stored.
    pub async fn refuse_events(&self, why: Option<&str>) -> Result<()> {
        let (name, layout) = self.plan(Stream::Events);
        let config = self.existing(&name).await?.config;
        let changes = match why {
            Some(why) => json!({ "description": format!("{REFUSING}{why}"), "max_msg_size": 1 }),
            None if refuses_events(&config) => {
                json!({ "description": "", "max_msg_size": limits(&layout)["max_msg_size"] })
            }
            None => return Ok(()),
        };
        self.update(&name, &config, changes).await
    }

    /// Adds the layout's subjects that a stream lacks, as a stream from an earlier release may.
    async fn add_subjects(&self, name: &str, layout: &Layout, config: &Value) -> Result<()> {
        let mut subjects = config["subjects"].as_array().cloned().unwrap_or_default();
        let missing = layout.subjects.iter().filter(|ours| !subjects.iter().any(|it| it == *ours));
        subjects.extend(Vec::from_iter(missing.map(|subject| json!(subject))));
        self.update(name, config, json!({ "subjects": subjects })).await
    }

    pub(super) fn plan(&self, stream: Stream) -> (String, Layout) {
        let max_payload = self.api.connection.socket.max_payload();
        (self.names.stream(stream), Layout::of(stream, self.names, self.storage, max_payload))
    }

    pub(super) async fn existing(&self, name: &str) -> Result<Description> {
        let missing = || StoreError::Unavailable(format!("the stream {name} does not exist"));
        self.describe(name).await?.ok_or_else(missing)
    }

    async fn describe(&self, name: &str) -> Result<Option<Description>> {
        match self.request("INFO", name, &Value::Null).await? {
            Ok(found) => Ok(Some(found)),
            Err(Refusal { code: Code::STREAM_NOT_FOUND, .. }) => Ok(None),
            Err(refusal) => Err(self.explain(name, refusal)),
        }
    }

    async fn create(&self, name: &str, stream: Stream, layout: &Layout) -> Result<Description> {
        let create = async |replicas: usize| {
            let settings = Self::settings(name, stream, layout);
            self.request("CREATE", name, &overlaid(&settings, json!({ "num_replicas": replicas })))
                .await
        };
        let mut reply = create(self.replicas()).await?;
        if reply.is_err() && self.required_replicas.is_none() && self.replicas() > 1 {
            // `replicate` reports the shortfall, and adds the other replicas once there is room.
            reply = create(1).await?;
        }
        match reply {
            Ok(created) => Ok(created),
            // Another node may have been a moment faster.
            Err(refusal) => self.describe(name).await?.ok_or_else(|| self.explain(name, refusal)),
        }
    }

    /// The settings of a new stream, except for its number of replicas.
    pub(super) fn settings(name: &str, stream: Stream, layout: &Layout) -> Value {
        let republish = layout.republish.as_ref().map(|republish| {
            json!({ "src": republish.from, "dest": republish.to.replace('*', "{{wildcard(1)}}") })
        });
        let is_bucket = stream == Stream::Cluster;
        let shape = json!({
            "name": name,
            "subjects": layout.subjects,
            "storage": "file",
            "retention": "limits",
            "max_msgs_per_subject": or_unlimited(layout.max_per_subject),
            "republish": republish,
            // Elsewhere, a publisher's header could remove what others have stored.
            "allow_rollup_hdrs": is_bucket,
            "deny_delete": is_bucket,
        });
        overlaid(&shape, limits(layout))
    }

    /// Changes these settings, and keeps whatever else an operator has set.
    async fn update(&self, name: &str, config: &Value, changes: Value) -> Result<()> {
        let wanted = overlaid(config, changes);
        if wanted != *config {
            let reply = self.request::<IgnoredAny>("UPDATE", name, &wanted).await?;
            reply.map_err(|refusal| self.explain(name, refusal))?;
        }
        Ok(())
    }

    pub(super) async fn request<T: serde::de::DeserializeOwned>(
        &self,
        verb: &str,
        name: &str,
        request: &Value,
    ) -> Result<Reply<T>> {
        let verb = format!("STREAM.{verb}.{name}");
        match self.api.request(&verb, request, SETUP_TIMEOUT).await {
            Err(StoreError::NoResponders) => Err(self.no_jetstream()),
            other => other,
        }
    }

    fn no_jetstream(&self) -> StoreError {
        let server = self.api.connection.socket.server_info();
        match &self.api.domain {
            Some(domain) => StoreError::Unavailable(format!(
                "JetStream does not answer in the domain {domain:?}. Check the domain's name."
            )),
            None if server.jetstream || server.cluster.is_some() => StoreError::Unavailable(
                "JetStream does not answer. It may be starting, or not enabled.".into(),
            ),
            None => StoreError::Unusable(
                "this NATS server has no JetStream. Start it with --jetstream.".into(),
            ),
        }
    }

    pub(super) fn explain(&self, name: &str, refusal: Refusal) -> StoreError {
        let cause = format!("cannot set up the stream {name}: {}", refusal.description);
        let too_little_room = "Lower the caps in [storage], or give JetStream more room.";
        let fix = match refusal.code {
            Code::JETSTREAM_NOT_ENABLED => return self.no_jetstream(),
            Code::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => "Enable JetStream for this user's account.",
            Code::STREAM_REPLICAS_NOT_SUPPORTED => SINGLE_SERVER_FIX,
            Code::STREAM_SUBJECT_OVERLAP => {
                "Remove that other stream, or choose another --namespace."
            }
            Code::STORAGE_RESOURCES_EXCEEDED | Code::ACCOUNT_RESOURCES_EXCEEDED => too_little_room,
            Code::CLUSTER_NO_PEERS if cause.contains("insufficient storage") => too_little_room,
            Code::STREAM_MAX_BYTES_REQUIRED => {
                "Use an account that allows streams without a size cap."
            }
            Code::STREAM_INVALID_CONFIG => "Check [storage] and --replicas.",
            Code::CLUSTER_NO_PEERS | Code::INSUFFICIENT_RESOURCES => {
                let needed = self.replicas();
                return StoreError::Unavailable(format!("{cause}. It needs {needed} servers."));
            }
            Code::STREAM_NAME_EXIST => return StoreError::Unavailable(cause),
            _ if refusal.status == 400 && refusal.description.contains("maximum") => {
                "Raise the account's limits."
            }
            _ => return StoreError::Unavailable(cause),
        };
        StoreError::Unusable(format!("{cause}. {fix}"))
    }
}

/// The settings that follow the configuration.
fn limits(layout: &Layout) -> Value {
    let nanos = |duration: Duration| i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX);
    let mut limits = json!({
        "discard": if layout.when_full == WhenFull::Refuse { "new" } else { "old" },
        "max_bytes": or_unlimited(layout.max_bytes),
        "max_age": layout.max_age.map_or(0, nanos),
        "max_msg_size": or_unlimited(layout.max_message_bytes),
    });
    if let Some(window) = layout.duplicate_window {
        limits["duplicate_window"] = nanos(window).into();
    }
    limits
}

fn refuses_events(config: &Value) -> bool {
    config["description"].as_str().is_some_and(|text| text.starts_with(REFUSING))
}

fn or_unlimited(limit: Option<impl TryInto<i64>>) -> i64 {
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(-1)
}

pub(super) fn overlaid(base: &Value, changes: Value) -> Value {
    let fields = |value: &Value| value.as_object().cloned().unwrap_or_default();
    Value::Object(fields(base).into_iter().chain(fields(&changes)).collect())
}

fn check_ownership(name: &str, layout: &Layout, config: &Value) -> Result<()> {
    let subjects = config["subjects"].as_array().map_or(&[][..], Vec::as_slice);
    let missing = layout.subjects.first().filter(|ours| !subjects.iter().any(|it| it == *ours));
    let fault = match (missing, &layout.republish) {
        (Some(subject), _) => format!("it does not take {subject}"),
        (_, Some(republish)) if config["republish"]["src"] != republish.from => {
            format!("it does not republish {}", republish.from)
        }
        _ if config["retention"] != "limits" => "its retention is not `limits`".into(),
        _ => return Ok(()),
    };
    Err(StoreError::Unusable(format!(
        "a stream named {name} exists, but is not weir's: {fault}. \
         Remove it, or choose another --namespace."
    )))
}

pub fn check_server(server: &ServerInfo, replicas: usize) -> Result<()> {
    let (oldest, needs, otherwise) = match replicas {
        0 | 1 => (OLDEST_SUPPORTED, "weir needs", ""),
        _ => (
            OLDEST_FOR_REPLICAS,
            "replicated streams are safe only on",
            ". Upgrade NATS, or use --replicas 1 and accept that one server has all the data.",
        ),
    };
    let mut numbers = server.version.split(['.', '-', '+']).map(|it| it.parse().unwrap_or(0));
    if [(); 3].map(|()| numbers.next().unwrap_or(0)) < oldest {
        return Err(StoreError::Unusable(format!(
            "this NATS server is version {}, and {needs} {} or newer{otherwise}",
            server.version,
            dotted(oldest)
        )));
    }
    if server.max_payload < SMALLEST_MAX_PAYLOAD {
        return Err(StoreError::Unusable(format!(
            "this NATS server's max_payload is {} bytes, and weir needs {SMALLEST_MAX_PAYLOAD}",
            server.max_payload
        )));
    }
    Ok(())
}
