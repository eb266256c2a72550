//! What a leaf node between a node and JetStream changes.
//!
//! A leaf's link closes over a message that is too large for the server at its other end, and no
//! client is told that server's limit. Also, a leaf and its hub can each have a JetStream of their
//! own, in two *domains*, while all of Weir's subjects reach both.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::ServerInfo;
use bytesize::ByteSize;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::api::{Api, Description};
use super::socket::lock;
use super::streams::{SMALLEST_MAX_PAYLOAD, Streams};
use super::survey::Survey;
use crate::protocol::Stream;
use crate::store::layout::EVENT_HEADROOM_BYTES;
use crate::store::{Message, Result, StoreError};

/// NATS's own default, which a hub is taken to have unless `--max-payload` says otherwise.
const USUAL_MAX_PAYLOAD: usize = 1 << 20;
/// How long a second domain has to answer: five round trips of 50 ms.
const SECOND_ANSWER_WITHIN: Duration = Duration::from_millis(250);
/// A leaf links to its hub again after a second by default.
const RELINK_TIMEOUT: Duration = Duration::from_secs(15);
const RELINK_POLL: Duration = Duration::from_millis(200);
const GIVE_MAX_PAYLOAD: &str =
    "Give --max-payload: the smallest max_payload of the leaf, the hub and the account.";

/// Where JetStream is, as seen from the node's server.
#[derive(Default)]
pub struct Location {
    /// A leaf's link is the only way to another domain.
    is_other_domain: AtomicBool,
    /// The way to another cluster is a leaf's link or a gateway, and a client cannot tell which.
    is_other_cluster: AtomicBool,
    replicas: Mutex<BTreeMap<Stream, usize>>,
}

impl Location {
    /// `domain` is JetStream's, or `None` if it has none or has not said.
    pub fn learn_domain(&self, server: &ServerInfo, domain: Option<&str>) {
        let is_other = domain.is_some() && domain != server.domain.as_deref();
        self.is_other_domain.store(is_other, Relaxed);
    }

    pub fn learn_stream(&self, server: &ServerInfo, stream: Stream, described: &Description) {
        let is_other = match described.cluster() {
            Some(cluster) => Some(cluster) != server.cluster.as_deref(),
            None => !server.jetstream,
        };
        self.is_other_cluster.store(is_other, Relaxed);
        lock(&self.replicas).insert(stream, described.replicas());
    }

    pub fn is_other_domain(&self) -> bool {
        self.is_other_domain.load(Relaxed)
    }

    pub fn may_be_behind_leaf(&self) -> bool {
        self.is_other_domain() || self.is_other_cluster.load(Relaxed)
    }

    pub fn replicas(&self, stream: Stream) -> Option<usize> {
        lock(&self.replicas).get(&stream).copied()
    }
}

impl Streams<'_> {
    /// The limit on messages that the namespace should have beside that of each node's server.
    pub fn choose_max_payload(&self, survey: &Survey) -> Result<Option<usize>> {
        let events = survey.found(Stream::Events).map(|events| &events.config);
        let noted = survey.noted_max_payload();
        let (given, own) = (self.given_max_payload, self.api.connection.socket.max_payload());
        if !self.jetstream.location.is_other_domain() {
            return Ok(given.or(noted));
        }
        let limit = given.or(noted).unwrap_or(USUAL_MAX_PAYLOAD).min(own);
        let largest_event = events.and_then(|config| config["max_msg_size"].as_u64()).unwrap_or(0);
        let needed = largest_event as usize + EVENT_HEADROOM_BYTES;
        if given.is_none() && needed > limit {
            return Err(StoreError::Unusable(format!(
                "{} was set up for messages of {}, but this node is behind a leaf node and can \
                 count on only {}. {GIVE_MAX_PAYLOAD} Let larger runs finish first.",
                self.name(Stream::Events),
                ByteSize(needed as u64),
                ByteSize(limit as u64)
            )));
        }
        Ok(Some(limit))
    }

    /// Halves the size until a message of it gets to JetStream. One that is too large closes the
    /// leaf's link, but only this once and not at every try to store a run, since the result is noted.
    pub async fn find_payload(&self, mut bytes: usize) -> Result<usize> {
        while !self.gets_through(bytes).await? {
            let cause = format!(
                "a message of {} does not get from this leaf node to JetStream",
                ByteSize(bytes as u64)
            );
            if self.given_max_payload.is_some() || bytes / 2 < SMALLEST_MAX_PAYLOAD {
                return Err(StoreError::Unusable(format!("{cause}. {GIVE_MAX_PAYLOAD}")));
            }
            tracing::warn!("{cause}, so weir tries half of that. {GIVE_MAX_PAYLOAD}");
            bytes /= 2;
        }
        Ok(bytes)
    }

    /// The message goes where nobody takes it, and a request follows it over the same link.
    async fn gets_through(&self, bytes: usize) -> Result<bool> {
        let name = self.name(Stream::Events);
        let ask = || self.request::<IgnoredAny>("INFO", &name, &Value::Null);
        // An earlier try may have closed the link.
        let deadline = Instant::now() + RELINK_TIMEOUT;
        while let Err(error) = ask().await {
            if Instant::now() > deadline {
                return Err(error);
            }
            sleep(RELINK_POLL).await;
        }
        let subject = self.api.subject(&format!("DIRECT.GET.{name}"));
        self.api.connection.send(Message::new(subject, vec![b' '; bytes])).await?;
        match ask().await {
            Err(error) if self.api.connection.socket.is_lost() => Err(error),
            answer => Ok(answer.is_ok()),
        }
    }

    /// Refuses if another domain has this namespace's streams. Both would store each event, and the
    /// nodes of each would start its runs.
    pub async fn check_domain(&self) -> Result<()> {
        let (name, subject) = (self.name(Stream::Audit), self.jetstream.names.audit("probe"));
        // The second look rules out an old and a new leader that both answer.
        for _ in 0..2 {
            // A stream that another node is creating may answer, so this domain is asked afterwards.
            let answers = self.api.count_streams(&name, &subject).await?;
            if answers == 0 || answers == 1 && self.describe(Stream::Audit).await?.is_some() {
                return Ok(());
            }
        }
        let server = self.api.connection.socket.server_info();
        let here = self.api.domain.as_deref().or(server.domain.as_deref());
        let here = here.map_or("its server's JetStream".into(), |it| format!("the domain `{it}`"));
        Err(StoreError::Unusable(format!(
            "this node would use {here}, but another JetStream domain has the streams of this \
             namespace, so every run would start twice. Give all nodes the same --js-domain, and \
             delete the streams of any other domain. Or choose another --namespace."
        )))
    }
}

impl Api {
    /// How many streams of that name take the subject, up to two. A message that expects another
    /// stream is refused by each of them, so nothing is stored.
    async fn count_streams(&self, name: &str, subject: &str) -> Result<usize> {
        #[derive(Deserialize)]
        struct Answer {
            stream: String,
        }
        let mut probe = Message::new(subject.into(), "");
        probe.headers.push("Nats-Expected-Stream", "none");
        let answers = self.connection.gather(probe, 2, SECOND_ANSWER_WITHIN).await?;
        let answers = answers.iter().filter_map(|it| serde_json::from_slice::<Answer>(it).ok());
        Ok(answers.filter(|answer| answer.stream == name).count())
    }
}
