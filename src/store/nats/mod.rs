//! The store on a real NATS server.

mod api;
mod connection;
mod consumer;
mod link;
mod reader;
mod replicas;
mod request_listener;
mod settings;
mod socket;
mod streams;
mod usage;
mod wire;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use tokio_util::sync::CancellationToken;

use self::api::Api;
pub use self::api::Refusal;
use self::link::{Link, Traffic};
use self::reader::Cursor;
use self::request_listener::RequestListener;
pub use self::settings::{NatsSettings, likely_fix};
use self::socket::{CALL_TIMEOUT, Delivery};
use self::streams::Streams;
pub use self::streams::{REFUSING, check_server};
use super::{
    Ack, Acknowledgement, Durable, Listener, Message, Reader, Result, Select, Store, StoreError,
    Stored, StreamInfo, is_for_worker_replies, sendable,
};
use crate::config::Storage;
use crate::protocol::{Names, Stream};

/// Well below the backlog of 10,000 publishes at which a newer server's stream starts to refuse
/// them.
const MAX_APPENDS_IN_FLIGHT: usize = 4096;

pub struct NatsStore {
    links: Arc<Links>,
    names: Names,
    /// The number of replicas that the operator asked for, if any.
    replicas: Option<usize>,
    is_clustered: OnceLock<bool>,
}

/// The server cuts off a connection that falls too far behind, and a full queue of workers' replies
/// stops the reading of its socket. So each kind of traffic has a connection to itself.
struct Links {
    domain: Option<Arc<str>>,
    /// JetStream's writes and requests, and all that nodes say to each other.
    internal: Link,
    /// API requests.
    public: Link,
    /// Requests to workers, and their replies.
    work: Link,
    /// The deliveries of consumers.
    reading: Link,
}

impl Links {
    fn api(&self) -> Result<Api> {
        self.api_over(&self.internal)
    }

    fn api_over(&self, link: &Link) -> Result<Api> {
        Ok(Api { connection: link.connection()?, domain: self.domain.clone() })
    }
}

impl NatsStore {
    /// Tries once to connect. After that has succeeded, the store reconnects by itself.
    pub async fn connect(
        settings: NatsSettings,
        names: Names,
        replicas: impl Into<Option<usize>>,
        connection_name: &str,
    ) -> Result<Self> {
        let replicas = replicas.into();
        let (internal, public, work, reading) = tokio::try_join!(
            Link::open(&settings, connection_name.into()),
            Link::open(&settings, format!("{connection_name} (public)")),
            Link::open(&settings, format!("{connection_name} (work)")),
            Link::open(&settings, format!("{connection_name} (reading)")),
        )?;
        streams::check_server(&internal.latest().socket.server_info(), replicas.unwrap_or(1))?;
        let domain = settings.jetstream_domain.map(Arc::from);
        let links = Arc::new(Links { domain, internal, public, work, reading });
        Ok(Self { links, names, replicas, is_clustered: OnceLock::new() })
    }

    fn streams<'a>(&'a self, storage: &'a Storage) -> Result<Streams<'a>> {
        let (api, is_clustered) = (self.links.api()?, self.is_clustered());
        let (names, required_replicas) = (&self.names, self.replicas);
        Ok(Streams { api, names, required_replicas, is_clustered, storage })
    }

    /// What follows the namespace, if the subject is in it.
    fn within_namespace<'a>(&self, subject: &'a str) -> Option<&'a str> {
        subject.strip_prefix(self.names.namespace().as_str())?.strip_prefix('.')
    }

    fn link_to_listen(&self, subject: &str) -> &Link {
        match self.within_namespace(subject) {
            Some(rest) if rest.starts_with("internal.") => &self.links.internal,
            _ if is_for_worker_replies(&self.names, subject) => &self.links.work,
            _ => &self.links.public,
        }
    }

    fn link_to_publish(&self, message: &Message) -> &Link {
        match (&message.reply, self.within_namespace(&message.subject)) {
            // The server tells only the publishing connection that nobody listens.
            (Some(reply), _) => self.link_to_listen(reply),
            (None, Some(_)) => self.link_to_listen(&message.subject),
            // An answer to a peer's inbox.
            (None, None) => &self.links.internal,
        }
    }
}

#[async_trait]
impl Store for NatsStore {
    fn names(&self) -> &Names {
        &self.names
    }

    fn max_payload(&self) -> usize {
        self.links.internal.latest().socket.max_payload()
    }

    async fn provision(&self, storage: &Storage) -> Result<()> {
        if self.is_clustered.get().is_none() {
            let found = self.streams(storage)?.find_cluster().await?;
            self.is_clustered.get_or_init(|| found);
        }
        self.streams(storage)?.provision().await
    }

    fn is_clustered(&self) -> bool {
        self.is_clustered.get() != Some(&false)
    }

    async fn replicate(&self) -> Result<Option<String>> {
        self.streams(&Storage::default())?.replicate().await
    }

    async fn reconfigure(&self, storage: &Storage) -> Result<bool> {
        self.streams(storage)?.reconfigure().await
    }

    async fn refuse_events(&self, why: Option<&str>) -> Result<()> {
        self.streams(&Storage::default())?.refuse_events(why).await
    }

    async fn account_room(&self) -> Result<Option<u64>> {
        self.links.api()?.account_room().await
    }

    async fn durables(&self, stream: Stream) -> Result<Vec<Durable>> {
        self.links.api()?.durables(&self.names.stream(stream)).await
    }

    async fn subjects(&self, stream: Stream) -> Result<Vec<String>> {
        self.links.api()?.subjects(&self.names.stream(stream)).await
    }

    async fn append_all(&self, messages: Vec<Message>) -> Vec<Result<Ack>> {
        let count = messages.len();
        let api = match self.links.api() {
            Ok(api) => api,
            Err(error) => return vec![Err(error); count],
        };
        let mut unsent = messages.into_iter().map(|message| api.address(message));
        let mut outcomes = Vec::with_capacity(count);
        while outcomes.len() < count {
            let window = unsent.by_ref().take(MAX_APPENDS_IN_FLIGHT).collect();
            let read = |reply: &Delivery| api::read_ack(reply.body());
            let acks = api.connection.request_all(window, CALL_TIMEOUT, read).await;
            outcomes.extend(acks.into_iter().map(|ack| ack.map_err(api::leaderless)));
            if let Some(Err(error @ StoreError::Unavailable(_))) = outcomes.last() {
                outcomes.resize(count, Err(error.clone()));
            }
        }
        outcomes
    }

    async fn send_new(&self, messages: Vec<Message>) -> Acknowledgement {
        let call = match self.links.api() {
            Ok(api) => api.connection.send_together(messages).await,
            Err(error) => Err(error),
        };
        Box::pin(async move {
            let mut stored = Vec::new();
            let read = |reply: &[u8]| api::read_ack(reply)?.new_seq().map(|seq| stored.push(seq));
            call?.read_all(read).await.map_err(api::leaderless)?;
            last_of_distinct(stored)
        })
    }

    async fn get(&self, stream: Stream, select: Select<'_>) -> Result<Option<Stored>> {
        self.links.api()?.get(&self.names.stream(stream), select).await
    }

    async fn read(
        &self,
        stream: Stream,
        subject: Option<&str>,
        from: u64,
    ) -> Result<Box<dyn Reader>> {
        Cursor::new(self.links.clone(), self.names.stream(stream), subject, from).start().await
    }

    async fn purge(&self, stream: Stream, subject: Option<&str>, before: u64) -> Result<()> {
        self.links.api()?.purge(&self.names.stream(stream), subject, before).await
    }

    async fn delete(&self, stream: Stream, seq: u64) -> Result<()> {
        self.links.api()?.delete(&self.names.stream(stream), seq).await
    }

    async fn info(&self, stream: Stream) -> Result<StreamInfo> {
        self.links.api()?.info(&self.names.stream(stream)).await
    }

    async fn listen(&self, subject: &str, queue: Option<&str>) -> Result<Listener> {
        let is_for_workers = is_for_worker_replies(&self.names, subject);
        let traffic = if is_for_workers { Traffic::WorkerReplies } else { Traffic::Plain };
        self.link_to_listen(subject).listen(subject, queue, traffic).await
    }

    async fn requests(
        &self,
        subject: &str,
        queue: &str,
        stop: CancellationToken,
    ) -> Result<Listener> {
        let latest = self.link_to_listen(subject).watch();
        RequestListener { subject: subject.into(), group: queue.into(), latest, stop }
            .listen()
            .await
    }

    async fn publish(&self, messages: Vec<Message>) -> Result<()> {
        let mut connections = Vec::with_capacity(messages.len());
        for message in &messages {
            let connection = self.link_to_publish(message).connection()?;
            sendable::check(message, connection.socket.max_payload())?;
            connections.push(connection);
        }
        for (connection, message) in connections.iter().zip(messages) {
            connection.send(message).await?;
        }
        Ok(())
    }

    async fn reply(&self, request_subject: &str, reply: Message) -> Result<()> {
        // `allow_responses` lets only the connection that got a request answer it.
        let connection = self.link_to_listen(request_subject).connection()?;
        sendable::check(&reply, connection.socket.max_payload())?;
        connection.send(reply).await
    }

    async fn request(&self, message: Message, timeout: Duration) -> Result<Message> {
        self.links.internal.connection()?.request(message, timeout).await
    }
}

/// Two leaders may both acknowledge one message, and the second must not count for another message.
fn last_of_distinct(mut sequences: Vec<u64>) -> Result<u64> {
    sequences.sort_unstable();
    let last = sequences.last().filter(|_| sequences.is_sorted_by(|a, b| a < b));
    last.copied().ok_or_else(|| StoreError::Unavailable("a write was acknowledged twice".into()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_repeated_acknowledgement_does_not_count_for_another_message() {
        assert_eq!(super::last_of_distinct(vec![9, 7, 8]), Ok(9));
        assert!(super::last_of_distinct(vec![7, 8, 7]).is_err());
    }
}
