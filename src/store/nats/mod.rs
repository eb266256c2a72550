//! The store on a real NATS server.

mod api;
mod connection;
mod consumer;
mod link;
mod reader;
mod replicas;
mod requests;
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
use self::connection::Connection;
use self::link::{Link, Traffic};
use self::reader::NatsReader;
use self::replicas::Replicas;
pub use self::settings::{NatsSettings, likely_fix};
use self::socket::PATIENCE;
use self::streams::Streams;
pub use self::streams::{REFUSING, check_server};
use super::{
    Ack, Durable, EXPECTED_ON_SUBJECT, Listener, Message, Reader, Result, Select, Store,
    StoreError, Stored, StreamInfo, sendable,
};
use crate::config::Storage;
use crate::protocol::{Names, Stream};

/// Well below the backlog at which a stream starts to refuse publishes.
const MAX_APPENDS_IN_FLIGHT: usize = 4096;

pub struct NatsStore {
    links: Arc<Links>,
    names: Names,
    /// As the operator asked.
    replicas: Option<usize>,
    is_clustered: OnceLock<bool>,
}

/// The server cuts off a connection that falls too far behind, and a full mailbox of workers'
/// replies holds up all that is behind it. So each kind of traffic has a connection to itself.
struct Links {
    api: Api,
    /// JetStream's writes and requests, and all that nodes say to each other.
    internal: Link,
    /// API requests.
    public: Link,
    /// Requests to workers, and their replies.
    work: Link,
    /// The deliveries of consumers.
    reading: Link,
}

impl NatsStore {
    /// Tries once. After that has succeeded, the store reconnects by itself.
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
        streams::check_server(&internal.latest().server_info(), replicas.unwrap_or(1))?;
        let api = Api { domain: settings.jetstream_domain };
        Ok(Self {
            links: Arc::new(Links { api, internal, public, work, reading }),
            names,
            replicas,
            is_clustered: OnceLock::new(),
        })
    }

    fn streams<'a>(&'a self, connection: &'a Connection, storage: &'a Storage) -> Streams<'a> {
        let replicas = Replicas::choose(self.replicas, self.is_clustered());
        Streams { api: &self.links.api, connection, names: &self.names, replicas, storage }
    }

    /// What follows the namespace, if the subject is in it.
    fn within_namespace<'a>(&self, subject: &'a str) -> Option<&'a str> {
        subject.strip_prefix(self.names.namespace().as_str())?.strip_prefix('.')
    }

    fn link_to_listen(&self, subject: &str) -> &Link {
        match self.within_namespace(subject) {
            Some(rest) if rest.starts_with("internal.") => &self.links.internal,
            Some(rest) if rest.starts_with("replies.") => &self.links.work,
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
        self.links.internal.latest().max_payload()
    }

    async fn provision(&self, storage: &Storage) -> Result<()> {
        let connection = self.links.internal.connection()?;
        if self.is_clustered.get().is_none() {
            let found = self.streams(&connection, storage).find_cluster().await?;
            self.is_clustered.get_or_init(|| found);
        }
        let streams = self.streams(&connection, storage);
        streams.check_replicas(self.is_clustered())?;
        streams.provision().await
    }

    fn is_clustered(&self) -> bool {
        self.is_clustered.get() != Some(&false)
    }

    async fn replicate(&self) -> Result<Option<String>> {
        let connection = self.links.internal.connection()?;
        self.streams(&connection, &Storage::default()).replicate().await
    }

    async fn reconfigure(&self, storage: &Storage) -> Result<bool> {
        let connection = self.links.internal.connection()?;
        self.streams(&connection, storage).reconfigure().await
    }

    async fn refuse_events(&self, why: Option<&str>) -> Result<()> {
        let connection = self.links.internal.connection()?;
        self.streams(&connection, &Storage::default()).refuse_events(why).await
    }

    async fn account_room(&self) -> Result<Option<u64>> {
        self.links.api.account_room(&*self.links.internal.connection()?).await
    }

    async fn durables(&self, stream: Stream) -> Result<Vec<Durable>> {
        let connection = self.links.internal.connection()?;
        self.links.api.durables(&connection, &self.names.stream(stream)).await
    }

    async fn subjects(&self, stream: Stream) -> Result<Vec<String>> {
        let connection = self.links.internal.connection()?;
        self.links.api.subjects(&connection, &self.names.stream(stream)).await
    }

    async fn append(&self, mut message: Message, expected: u64) -> Result<u64> {
        message.headers.push(EXPECTED_ON_SUBJECT, expected.to_string());
        let connection = self.links.internal.connection()?;
        let reply = connection.request(self.links.api.address(message), PATIENCE).await;
        Ok(api::read_ack(&reply.map_err(api::leaderless)?.body)?.seq)
    }

    async fn append_all(&self, messages: Vec<Message>) -> Vec<Result<Ack>> {
        let count = messages.len();
        let mut unsent = messages.into_iter().map(|message| self.links.api.address(message));
        let mut outcomes = Vec::with_capacity(count);
        let mut connection = self.links.internal.connection();
        while outcomes.len() < count {
            let open = match &connection {
                Ok(open) => open,
                Err(error) => {
                    outcomes.resize(count, Err(error.clone()));
                    break;
                }
            };
            let window = unsent.by_ref().take(MAX_APPENDS_IN_FLIGHT).collect();
            let acks =
                open.request_all(window, PATIENCE, |reply| api::read_ack(reply.body())).await;
            outcomes.extend(acks.into_iter().map(|ack| ack.map_err(api::leaderless)));
            if let Some(Err(error @ StoreError::Unavailable(_))) = outcomes.last() {
                connection = Err(error.clone());
            }
        }
        outcomes
    }

    async fn append_new(&self, messages: Vec<Message>) -> Result<u64> {
        let (connection, mut last) = (self.links.internal.connection()?, 0);
        let mut unsent = messages.into_iter().map(|message| self.links.api.address(message));
        while unsent.len() > 0 {
            let window = Vec::from_iter(unsent.by_ref().take(MAX_APPENDS_IN_FLIGHT));
            let mut stored = Vec::with_capacity(window.len());
            let read = |reply: &[u8]| api::read_ack(reply)?.anew().map(|seq| stored.push(seq));
            connection.request_together(window, read).await.map_err(api::leaderless)?;
            last = last_of_distinct(stored)?;
        }
        Ok(last)
    }

    async fn get(&self, stream: Stream, select: Select<'_>) -> Result<Option<Stored>> {
        let connection = self.links.internal.connection()?;
        self.links.api.get(&connection, &self.names.stream(stream), select).await
    }

    async fn read(
        &self,
        stream: Stream,
        subject: Option<&str>,
        from: u64,
    ) -> Result<Box<dyn Reader>> {
        let stream = self.names.stream(stream);
        Ok(Box::new(NatsReader::open(self.links.clone(), stream, subject, from).await?))
    }

    async fn purge(&self, stream: Stream, subject: Option<&str>, before: u64) -> Result<()> {
        let connection = self.links.internal.connection()?;
        self.links.api.purge(&connection, &self.names.stream(stream), subject, before).await
    }

    async fn delete(&self, stream: Stream, seq: u64) -> Result<()> {
        let connection = self.links.internal.connection()?;
        self.links.api.delete(&connection, &self.names.stream(stream), seq).await
    }

    async fn info(&self, stream: Stream) -> Result<StreamInfo> {
        let connection = self.links.internal.connection()?;
        self.links.api.info(&connection, &self.names.stream(stream)).await
    }

    async fn listen(&self, subject: &str, queue: Option<&str>) -> Result<Listener> {
        let link = self.link_to_listen(subject);
        let is_for_workers = std::ptr::eq(link, &self.links.work);
        let traffic = if is_for_workers { Traffic::WorkerReplies } else { Traffic::Plain };
        link.listen(subject, queue, traffic).await
    }

    async fn requests(
        &self,
        subject: &str,
        queue: &str,
        stop: CancellationToken,
    ) -> Result<Listener> {
        self.link_to_listen(subject).requests(subject, queue, stop).await
    }

    async fn publish(&self, messages: Vec<Message>) -> Result<()> {
        let mut connections = Vec::with_capacity(messages.len());
        for message in &messages {
            let connection = self.link_to_publish(message).connection()?;
            sendable::check(message, connection.max_payload())?;
            connections.push(connection);
        }
        for (connection, message) in connections.iter().zip(messages) {
            connection.send(message).await?;
        }
        Ok(())
    }

    async fn answer(&self, asked: &str, reply: Message) -> Result<()> {
        // `allow_responses` lets only the connection that got a request answer it.
        let connection = self.link_to_listen(asked).connection()?;
        sendable::check(&reply, connection.max_payload())?;
        connection.send(reply).await
    }

    async fn request(&self, message: Message, timeout: Duration) -> Result<Message> {
        self.links.internal.connection()?.request(message, timeout).await
    }
}

/// Two leaders may both acknowledge one message, which must not stand in for another.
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
