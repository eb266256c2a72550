//! The store on a real NATS server.

mod account;
mod acks;
mod addresses;
mod api;
mod caps;
mod connection;
mod consumer;
mod foresight;
mod get;
mod leaf;
mod link;
mod links;
mod notes;
mod old_servers;
mod reader;
mod replicas;
mod request_listener;
mod settings;
mod socket;
mod streams;
mod survey;
mod usage;
mod wire;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use tokio_util::sync::CancellationToken;

use self::api::Description;
pub use self::api::Refusal;
use self::caps::Overpromise;
use self::consumer::Consumers;
pub use self::foresight::Foresight;
use self::get::{DirectGets, ReadBudget};
use self::leaf::Location;
use self::link::{Link, Traffic};
use self::links::Links;
pub use self::notes::Notes;
use self::reader::Cursor;
use self::request_listener::RequestListener;
pub use self::settings::{NatsSettings, likely_fix};
use self::socket::{CALL_TIMEOUT, Delivery};
use self::streams::Streams;
pub use self::streams::{SMALLEST_MAX_PAYLOAD, check_server};
use super::{
    Ack, Acknowledgement, Durable, Listener, Message, Messages, Reader, Reconfigured, Result,
    Select, Store, StoreError, Stored, StreamInfo, is_for_worker_replies, sendable, timed_out,
};
use crate::config::Storage;
use crate::protocol::{Names, Stream};

/// Well below the backlog of 10,000 publishes at which a newer server's stream starts to refuse
/// them.
const MAX_APPENDS_IN_FLIGHT: usize = 4096;

pub struct NatsStore {
    jetstream: Arc<JetStream>,
    overrides: Overrides,
    is_clustered: OnceLock<bool>,
    is_account_limited: AtomicBool,
    are_events_capped: AtomicBool,
}

/// What an operator has said about the streams, where the defaults will not do.
#[derive(Clone, Copy, Default)]
pub struct Overrides {
    pub replicas: Option<usize>,
    /// The smallest `max_payload` between the nodes, JetStream and the workers.
    pub max_payload: Option<usize>,
}

/// What the store shares with its readers.
struct JetStream {
    links: Links,
    names: Names,
    location: Location,
    read_budget: ReadBudget,
    direct_gets: DirectGets,
    consumers: Consumers,
    overpromise: Mutex<Option<Overpromise>>,
}

impl JetStream {
    fn max_payload(&self) -> usize {
        self.links.internal.latest().max_payload()
    }

    /// All nodes keep to the limit that any of them has noted on the events stream.
    fn learn_max_payload(&self, events: Option<&Description>) {
        if let Some(bytes) = events.and_then(|events| Notes::of(&events.config).max_payload) {
            self.links.payload_limit.set(Some(bytes));
        }
    }
}

impl NatsStore {
    /// Tries once to connect. After that has succeeded, the store reconnects by itself.
    pub async fn connect(
        settings: NatsSettings,
        names: Names,
        overrides: Overrides,
        connection_name: &str,
    ) -> Result<Self> {
        Self::over(Links::for_node(&settings, connection_name).await?, &settings, names, overrides)
    }

    /// Like `connect`, with one connection in place of a node's four.
    pub async fn for_command(
        settings: NatsSettings,
        names: Names,
        overrides: Overrides,
    ) -> Result<Self> {
        let links = Links::single(&settings, "weir-cli").await?;
        Self::over(links, &settings, names, overrides)
    }

    fn over(
        links: Links,
        settings: &NatsSettings,
        names: Names,
        overrides: Overrides,
    ) -> Result<Self> {
        let (server, location) =
            (links.internal.latest().socket.server_info(), Location::default());
        check_server(&server, overrides.replicas.unwrap_or(1))?;
        location.learn_domain(&server, settings.jetstream_domain.as_deref());
        let (read_budget, direct_gets, consumers, overpromise) = Default::default();
        let jetstream =
            JetStream { links, names, location, read_budget, direct_gets, consumers, overpromise };
        Ok(Self {
            jetstream: Arc::new(jetstream),
            overrides,
            is_clustered: OnceLock::new(),
            is_account_limited: false.into(),
            are_events_capped: false.into(),
        })
    }

    fn links(&self) -> &Links {
        &self.jetstream.links
    }

    fn streams<'a>(&'a self, storage: &'a Storage) -> Result<Streams<'a>> {
        Ok(Streams {
            api: self.links().api()?,
            jetstream: &self.jetstream,
            required_replicas: self.overrides.replicas,
            given_max_payload: self.overrides.max_payload,
            is_clustered: self.is_clustered(),
            storage,
        })
    }

    async fn find_cluster(&self) -> Result<()> {
        if self.is_clustered.get().is_none() {
            let found = self.streams(&Storage::default())?.find_cluster().await?;
            self.is_clustered.get_or_init(|| found);
        }
        Ok(())
    }

    /// What follows the namespace, if the subject is in it.
    fn within_namespace<'a>(&self, subject: &'a str) -> Option<&'a str> {
        subject.strip_prefix(self.names().namespace().as_str())?.strip_prefix('.')
    }

    fn link_to_listen(&self, subject: &str) -> &Link {
        match self.within_namespace(subject) {
            Some(rest) if rest.starts_with("internal.arrivals.") => &self.links().reading,
            // Results may be large, and commits must not queue behind them.
            Some(rest) if rest.starts_with("internal.outcomes.") => &self.links().public,
            Some(rest) if rest.starts_with("internal.") => &self.links().internal,
            _ if is_for_worker_replies(self.names(), subject) => &self.links().work,
            _ => &self.links().public,
        }
    }

    /// A flood's chunks come by the megabyte, and a paced key's run must not queue behind them.
    fn link_to_append(&self, messages: &[Message]) -> &Link {
        match messages.first().and_then(|it| self.within_namespace(&it.subject)) {
            Some(rest) if rest.starts_with("internal.intake.") => &self.links().reading,
            _ => &self.links().internal,
        }
    }

    fn link_to_publish(&self, message: &Message) -> &Link {
        match (&message.reply, self.within_namespace(&message.subject)) {
            // The server tells only the publishing connection that nobody listens.
            (Some(reply), _) => self.link_to_listen(reply),
            // It follows its entry of the history, so that a crash can hardly part the two.
            (None, Some(rest)) if rest.starts_with("done.") => &self.links().internal,
            (None, Some(_)) => self.link_to_listen(&message.subject),
            // An answer to a peer's inbox.
            (None, None) => &self.links().internal,
        }
    }
}

#[async_trait]
impl Store for NatsStore {
    fn names(&self) -> &Names {
        &self.jetstream.names
    }

    fn max_payload(&self) -> usize {
        self.jetstream.max_payload()
    }

    async fn provision(&self, storage: &Storage) -> Result<()> {
        self.find_cluster().await?;
        self.streams(storage)?.provision().await
    }

    async fn check_subscriptions(&self, shards: u16) -> Result<()> {
        self.links().check_subscriptions(shards).await.map(drop)
    }

    async fn check_domain(&self) -> Result<()> {
        self.streams(&Storage::default())?.check_domain().await
    }

    /// After a failed write, newer servers give that error for every change of the stream, also for
    /// deleting a message that it never had. A replicated stream gets another leader instead.
    async fn check_writes(&self, stream: Stream) -> Result<()> {
        if self.jetstream.location.replicas(stream) != Some(1) {
            return Ok(());
        }
        match self.delete(stream, i64::MAX as u64).await {
            // Silence may also be a missing permission, and an operator may have forbidden deletes.
            Err(error) if error == timed_out() || error.to_string().contains("not permitted") => {
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = self.links().warnings();
        warnings.extend(self.jetstream.consumers.warning(self.names()));
        warnings.extend(self.jetstream.direct_gets.warning(self.names()));
        if self.is_account_limited.load(Relaxed) || self.are_events_capped.load(Relaxed) {
            warnings.extend(self.limit_warning());
        }
        warnings
    }

    fn is_clustered(&self) -> bool {
        self.is_clustered.get() != Some(&false)
    }

    async fn replicate(&self, storage: &Storage) -> Result<Option<String>> {
        self.streams(storage)?.replicate().await
    }

    async fn reconfigure(&self, storage: &Storage) -> Result<Reconfigured> {
        self.streams(storage)?.reconfigure().await
    }

    async fn refuse_events(&self, why: Option<&str>) -> Result<()> {
        self.streams(&Storage::default())?.refuse_events(why).await
    }

    async fn account_room(&self) -> Result<Option<u64>> {
        let account = self.links().api()?.account().await?;
        let replicas = self.jetstream.location.replicas(Stream::Runs);
        let replicas = replicas.map_or_else(|| account.possible_replicas(), |known| vec![known]);
        let free = replicas.into_iter().filter_map(|it| account.allowance(it)?.free_bytes()).min();
        self.is_account_limited.store(free.is_some(), Relaxed);
        Ok(free)
    }

    async fn durables(&self, stream: Stream) -> Result<Vec<Durable>> {
        self.links().api()?.durables(&self.names().stream(stream)).await
    }

    async fn subjects(&self, stream: Stream) -> Result<Vec<String>> {
        self.links().api()?.subjects(&self.names().stream(stream)).await
    }

    async fn append(&self, message: Message, expected: u64) -> Result<u64> {
        match self.append_all(vec![message.clone().expecting(expected)]).await.remove(0) {
            Err(StoreError::Conflict) => self.append_after_forgotten(message, expected).await,
            outcome => Ok(outcome?.seq),
        }
    }

    async fn append_all(&self, messages: Vec<Message>) -> Vec<Result<Ack>> {
        let count = messages.len();
        let api = match self.links().api_over(self.link_to_append(&messages)) {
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

    async fn send_new(&self, messages: Messages<'_>) -> Acknowledgement {
        let call = match self.links().api() {
            Ok(api) => api.connection.send_together(messages).await,
            Err(error) => Err(error),
        };
        Box::pin(async move { call?.last_sequence().await.map_err(api::leaderless) })
    }

    async fn get(&self, stream: Stream, select: Select<'_>) -> Result<Option<Stored>> {
        match (self.jetstream.get(stream, select, None).await?, select) {
            (None, Select::Last(subject)) => self.forgotten_last(stream, subject).await,
            (found, _) => Ok(found),
        }
    }

    async fn get_sized(&self, stream: Stream, seq: u64, bytes: usize) -> Result<Option<Stored>> {
        self.jetstream.get(stream, Select::At(seq), Some(bytes)).await
    }

    async fn read(
        &self,
        stream: Stream,
        subject: Option<&str>,
        from: u64,
    ) -> Result<Box<dyn Reader>> {
        Cursor::new(self.jetstream.clone(), stream, subject, from).start().await
    }

    async fn purge(&self, stream: Stream, subject: Option<&str>, before: u64) -> Result<()> {
        self.links().api()?.purge(&self.names().stream(stream), subject, before).await
    }

    async fn delete(&self, stream: Stream, seq: u64) -> Result<()> {
        self.links().api()?.delete(&self.names().stream(stream), seq).await
    }

    async fn info(&self, stream: Stream) -> Result<StreamInfo> {
        let api = self.links().api()?;
        let described = api.describe(&self.names().stream(stream)).await?;
        self.jetstream.location.learn_stream(
            &api.connection.socket.server_info(),
            stream,
            &described,
        );
        if stream == Stream::Events {
            self.jetstream.learn_max_payload(Some(&described));
            self.are_events_capped.store(described.info().max_bytes.is_some(), Relaxed);
        }
        Ok(described.info())
    }

    async fn listen(&self, subject: &str, queue: Option<&str>) -> Result<Listener> {
        let is_for_workers = is_for_worker_replies(self.names(), subject);
        let traffic = if is_for_workers { Traffic::WorkerReplies } else { Traffic::Plain };
        self.link_to_listen(subject).listen(subject, queue, traffic).await
    }

    async fn listen_within(&self, family: &str, prefix: &str) -> Result<Listener> {
        self.link_to_listen(prefix).listen_within(&format!("{family}.>"), prefix).await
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
            sendable::check(message, connection.max_payload())?;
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
        sendable::check(&reply, connection.max_payload())?;
        connection.send(reply).await
    }

    async fn request(&self, message: Message, timeout: Duration) -> Result<Message> {
        self.links().internal.connection()?.request(message, timeout).await
    }
}
