//! Creating the streams, and keeping their settings right.

use std::time::Duration;

use async_nats::ServerInfo;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::JetStream;
use super::api::{Api, Code, Description, Refusal, Reply};
use super::notes::Notes;
use super::survey::Survey;
use crate::config::Storage;
use crate::local::program::{OLDEST_FOR_REPLICAS, OLDEST_SUPPORTED, dotted};
use crate::protocol::Stream;
use crate::store::layout::{Layout, WhenFull};
use crate::store::{Result, StoreError};

/// Twice the 8 KiB that an event leaves free for its runs' headers.
pub const SMALLEST_MAX_PAYLOAD: usize = 16 * 1024;
pub const SINGLE_SERVER_FIX: &str = "A single server needs --replicas 1.";
/// A new replicated stream holds an election before it answers.
const SETUP_TIMEOUT: Duration = Duration::from_secs(5);

/// About five million runs with small results.
const DEFAULT_HISTORY_BYTES: u64 = 1 << 30;
const SMALLEST_ROOM_FOR_HISTORY: u64 = 16 << 20;

pub struct Streams<'a> {
    pub api: Api,
    pub jetstream: &'a JetStream,
    /// A node does not start with fewer replicas than the operator named. The default gives way
    /// where the cluster or the account cannot hold it.
    pub required_replicas: Option<usize>,
    pub given_max_payload: Option<usize>,
    pub is_clustered: bool,
    pub storage: &'a Storage,
}

impl Streams<'_> {
    /// Whatever can be foreseen is checked before the first stream is created or changed.
    pub async fn provision(&self) -> Result<()> {
        self.check_replicas()?;
        let survey = self.survey().await?;
        self.check_existing(&survey)?;
        let (missing, server) = (survey.missing(), self.api.connection.socket.server_info());
        // The check takes a while if the streams exist. A lone server is no leaf, and is spared it.
        if !missing.is_empty() || server.cluster.is_some() || server.domain.is_some() {
            self.check_domain().await?;
        }
        let mut max_payload = self.choose_max_payload(&survey)?;
        self.jetstream.links.payload_limit.set(max_payload);
        let replicas = if missing.is_empty() { 1 } else { self.replicas_to_create(&survey)? };
        if let Some(bytes) = max_payload.filter(|_| max_payload != survey.noted_max_payload())
            && self.jetstream.location.is_other_domain()
        {
            max_payload = Some(self.find_payload(bytes).await?);
            self.jetstream.links.payload_limit.set(max_payload);
        }

        for (stream, found) in survey.existing() {
            self.bring_up_to_date(stream, &found.config, max_payload).await?;
        }
        if !missing.is_empty() {
            self.create_missing(&survey, replicas, max_payload).await?;
        }
        // Elsewhere the starting node's file is not in force yet, and might erase what is stored.
        if survey.is_new() {
            // What this leaves undone, the router finishes or warns of.
            let _ = self.reconfigure().await;
        }
        Ok(())
    }

    /// A new namespace that is refused half way leaves no streams behind.
    async fn create_missing(
        &self,
        survey: &Survey,
        replicas: usize,
        max_payload: Option<usize>,
    ) -> Result<()> {
        let mut created = Vec::new();
        for stream in survey.missing() {
            let outcome = match self.first_cap(survey, stream, replicas) {
                None if stream == Stream::History => self.create_history(replicas).await,
                cap => {
                    self.create(
                        stream,
                        own_settings(cap, max_payload.filter(|_| stream == Stream::Events)),
                        replicas,
                    )
                    .await
                }
            };
            match outcome {
                Ok(found) => found.require_leader().map(|()| created.push(stream))?,
                Err(refusal @ StoreError::Unusable(_)) if survey.is_new() => {
                    self.remove_unused(created).await;
                    return Err(refusal);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Where the account has no limit, only a refusal tells how much room the servers have. The
    /// history gets a quarter of the largest cap that they accept, and leaves the rest to the runs.
    async fn create_history(&self, replicas: usize) -> Result<Description> {
        let mut cap = 4 * DEFAULT_HISTORY_BYTES;
        let created = loop {
            match self.create(Stream::History, own_settings(Some(cap), None), replicas).await {
                Err(StoreError::Unusable(_)) if cap > SMALLEST_ROOM_FOR_HISTORY => cap /= 4,
                outcome => break outcome?,
            }
        };
        // Another node may have created it first, and chooses the cap then.
        if created.info().max_bytes == Some(cap) {
            self.update(Stream::History, &created.config, own_settings(Some(cap / 4), None))
                .await?;
        }
        Ok(created)
    }

    /// Another node may have created the rest meanwhile, and then all stay.
    async fn remove_unused(&self, created: Vec<Stream>) {
        if matches!(self.describe(Stream::Events).await, Ok(None)) {
            for stream in created {
                let _ =
                    self.request::<IgnoredAny>("DELETE", &self.name(stream), &Value::Null).await;
            }
        }
    }

    /// This sets the limit on a message's size to 1 byte, since a lower cap would remove what is
    /// stored.
    pub async fn refuse_events(&self, why: Option<&str>) -> Result<()> {
        let (layout, config) =
            (self.layout(Stream::Events), self.existing(Stream::Events).await?.config);
        let notes = Notes::of(&config);
        let max_msg_size = match why {
            Some(_) => 1,
            None if notes.refusal().is_some() => or_unlimited(layout.max_message_bytes),
            None => return Ok(()),
        };
        let description = notes.with_refusal(why).to_string();
        let changes = json!({ "description": description, "max_msg_size": max_msg_size });
        self.update(Stream::Events, &config, changes).await
    }

    /// Gives a stream what it lacks if an earlier release, or a node in another place, set it up.
    async fn bring_up_to_date(
        &self,
        stream: Stream,
        config: &Value,
        max_payload: Option<usize>,
    ) -> Result<()> {
        let (layout, mut notes) = (self.layout(stream), Notes::of(config));
        let mut subjects = config["subjects"].as_array().cloned().unwrap_or_default();
        let missing = layout.subjects.iter().filter(|ours| !subjects.iter().any(|it| it == *ours));
        subjects.extend(Vec::from_iter(missing.map(|subject| json!(subject))));
        let mut changes = json!({ "subjects": subjects });
        if stream.holds_bodies() {
            changes["allow_direct"] = true.into();
        }
        if stream == Stream::Events && notes.max_payload != max_payload {
            notes.max_payload = max_payload;
            changes["description"] = notes.to_string().into();
            if notes.refusal().is_none() {
                changes["max_msg_size"] = or_unlimited(layout.max_message_bytes).into();
            }
        }
        match self.try_update(stream, config, changes).await? {
            // An account whose limit was lowered below its streams' caps refuses every update.
            Err(refusal) if refusal.is_for_lack_of_room() && max_payload.is_none() => Ok(()),
            reply => reply.map_err(|refusal| self.explain(&self.name(stream), refusal)),
        }
    }

    pub(super) fn name(&self, stream: Stream) -> String {
        self.jetstream.names.stream(stream)
    }

    pub(super) fn layout(&self, stream: Stream) -> Layout {
        Layout::of(stream, &self.jetstream.names, self.storage, self.api.connection.max_payload())
    }

    pub(super) async fn existing(&self, stream: Stream) -> Result<Description> {
        self.describe(stream).await?.ok_or_else(|| self.does_not_exist(stream))
    }

    pub(super) fn does_not_exist(&self, stream: Stream) -> StoreError {
        StoreError::Unavailable(format!("the stream {} does not exist", self.name(stream)))
    }

    pub(super) async fn describe(&self, stream: Stream) -> Result<Option<Description>> {
        let name = self.name(stream);
        match self.request("INFO", &name, &Value::Null).await? {
            Ok(found) => Ok(Some(found)),
            Err(Refusal { code: Code::STREAM_NOT_FOUND, .. }) => Ok(None),
            Err(refusal) => Err(self.explain(&name, refusal)),
        }
    }

    async fn create(&self, stream: Stream, own: Value, replicas: usize) -> Result<Description> {
        let name = self.name(stream);
        let settings = overlaid(&Self::settings(&name, stream, &self.layout(stream)), own);
        let create = async |replicas: usize| {
            let settings = overlaid(&settings, json!({ "num_replicas": replicas }));
            self.request("CREATE", &name, &settings).await
        };
        let mut reply = create(replicas).await?;
        if reply.is_err() && self.required_replicas.is_none() && replicas > 1 {
            // `replicate` reports the shortfall, and adds the other replicas once there is room.
            let single = create(1).await?;
            if !matches!(single, Err(Refusal { code: Code::NO_LIMITS, .. })) {
                reply = single;
            }
        }
        match reply {
            Ok(created) => Ok(created),
            // Another node may have been a moment faster.
            Err(refusal) => {
                self.describe(stream).await?.ok_or_else(|| self.explain(&name, refusal))
            }
        }
    }

    /// The settings of a new stream, except for its cap and its number of replicas.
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
            "allow_direct": stream.holds_bodies(),
        });
        overlaid(&shape, limits(layout))
    }

    async fn update(&self, stream: Stream, config: &Value, changes: Value) -> Result<()> {
        let reply = self.try_update(stream, config, changes).await?;
        reply.map_err(|refusal| self.explain(&self.name(stream), refusal))
    }

    /// Changes these settings, and keeps whatever else an operator has set.
    pub(super) async fn try_update(
        &self,
        stream: Stream,
        config: &Value,
        changes: Value,
    ) -> Result<Reply<()>> {
        let mut wanted = overlaid(config, changes);
        // The server leaves out an empty description.
        if let Some(fields) = wanted.as_object_mut() {
            fields.retain(|name, value| name != "description" || value != "");
        }
        if wanted == *config {
            return Ok(Ok(()));
        }
        Ok(self.request::<IgnoredAny>("UPDATE", &self.name(stream), &wanted).await?.map(drop))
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
                "JetStream does not answer. It may be starting, or not enabled. On a leaf node, \
                 name the hub's domain in --js-domain."
                    .into(),
            ),
            None => StoreError::Unusable(
                "this NATS server has no JetStream. Start it with --jetstream.".into(),
            ),
        }
    }

    pub(super) fn explain(&self, name: &str, refusal: Refusal) -> StoreError {
        let cause = format!("cannot set up the stream {name}: {}", refusal.description);
        let fix = match refusal.code {
            Code::JETSTREAM_NOT_ENABLED => return self.no_jetstream(),
            Code::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => "Enable JetStream for this user's account.",
            Code::STREAM_REPLICAS_NOT_SUPPORTED => SINGLE_SERVER_FIX,
            Code::STREAM_SUBJECT_OVERLAP => {
                "Remove that other stream, or choose another --namespace."
            }
            _ if refusal.is_for_lack_of_room() => {
                "Lower the caps in [storage], or give JetStream more room."
            }
            // Only the account's limits tell which caps to set, so JetStream has not given them.
            Code::STREAM_MAX_BYTES_REQUIRED => {
                let fix = "Check that this user may publish on $JS.API.INFO.";
                return StoreError::Unavailable(format!("{cause}. {fix}"));
            }
            Code::NO_LIMITS => "Give --replicas a number for which the account has a tier.",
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

/// The settings of a new stream that do not follow from its layout.
fn own_settings(max_bytes: Option<u64>, max_payload: Option<usize>) -> Value {
    let mut notes = Notes::default();
    (notes.max_bytes, notes.max_payload) = (max_bytes, max_payload);
    json!({ "max_bytes": or_unlimited(max_bytes), "description": notes.to_string() })
}

/// The settings that follow the configuration, except for the cap.
pub(super) fn limits(layout: &Layout) -> Value {
    let nanos = |duration: Duration| i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX);
    let mut limits = json!({
        "discard": if layout.when_full == WhenFull::Refuse { "new" } else { "old" },
        "max_age": layout.max_age.map_or(0, nanos),
        "max_msg_size": or_unlimited(layout.max_message_bytes),
    });
    if let Some(window) = layout.duplicate_window {
        limits["duplicate_window"] = nanos(window).into();
    }
    limits
}

pub(super) fn or_unlimited(limit: Option<impl TryInto<i64>>) -> i64 {
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(-1)
}

pub(super) fn overlaid(base: &Value, changes: Value) -> Value {
    let fields = |value: &Value| value.as_object().cloned().unwrap_or_default();
    Value::Object(fields(base).into_iter().chain(fields(&changes)).collect())
}

pub fn version_of(server: &ServerInfo) -> [u32; 3] {
    let mut numbers = server.version.split(['.', '-', '+']).map(|it| it.parse().unwrap_or(0));
    [(); 3].map(|()| numbers.next().unwrap_or(0))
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
    if version_of(server) < oldest {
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
