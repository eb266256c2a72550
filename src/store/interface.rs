//! What a node needs from NATS.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use tokio_util::sync::CancellationToken;

use super::EXPECTED_ON_SUBJECT;
use crate::config::Storage;
use crate::model::{Headers, Time};
use crate::protocol::{Names, Stream};

/// A request up to this size keeps its body in a flood. Calls such as `pause` are far smaller.
pub const SMALL_REQUEST_BYTES: usize = 16 << 10;
/// A record's subject and headers, and the JSON around it, take about half of this.
const RECORD_SPARE_BYTES: usize = 1024;

/// One node's view of NATS. No call retries, and each ends within a few seconds.
///
/// What a call failed to send is never sent later, because a write that turned up after an outage
/// would start a run out of its turn.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    fn names(&self) -> &Names;

    /// The limit on the headers and body of one message: the smallest on its way.
    fn max_payload(&self) -> usize;

    /// The limit on a message in a stream that [holds no bodies](Stream::holds_bodies). JetStream
    /// gives it back as base64, which must fit `max_payload` too.
    fn max_record_bytes(&self) -> usize {
        self.max_payload() / 4 * 3 - RECORD_SPARE_BYTES
    }

    /// Creates the streams that are missing. Existing ones keep their ages and caps.
    async fn provision(&self, storage: &Storage) -> Result<()>;

    /// Fails with [`StoreError::Unusable`] if NATS allows too few subscriptions for so many shards.
    async fn check_subscriptions(&self, _shards: u16) -> Result<()> {
        Ok(())
    }

    /// Fails with [`StoreError::Unusable`] if a second JetStream domain has the namespace's streams.
    async fn check_domain(&self) -> Result<()> {
        Ok(())
    }

    /// Fails if the server says that the stream takes no more writes. This changes nothing.
    async fn check_writes(&self, _stream: Stream) -> Result<()> {
        Ok(())
    }

    /// The limits of NATS that the store is working around, each with its fix.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether JetStream has several servers, in which case a deposed leader may give stale
    /// answers. The answer is yes until `provision` has found out.
    fn is_clustered(&self) -> bool {
        true
    }

    /// Adds replicas to the streams that have too few. If the operator named no number and the
    /// cluster cannot hold the default, the result is the reason for that.
    ///
    /// More replicas need more of an account, so this may first `reconfigure` the streams.
    async fn replicate(&self, _storage: &Storage) -> Result<Option<String>> {
        Ok(None)
    }

    /// Gives the streams these limits, and their shares of an account that has a limit. A stream
    /// that must not lose messages gets a lower cap only once it holds less than that.
    async fn reconfigure(&self, storage: &Storage) -> Result<Reconfigured>;

    /// Makes the events stream refuse new events for this reason, or with `None` take them again.
    async fn refuse_events(&self, why: Option<&str>) -> Result<()>;

    /// How many more bytes the account may store. `None` if it has no limit.
    async fn account_room(&self) -> Result<Option<u64>>;

    async fn durables(&self, stream: Stream) -> Result<Vec<Durable>>;

    /// The subjects on which the stream holds messages.
    async fn subjects(&self, stream: Stream) -> Result<Vec<String>>;

    /// Stores a message if the last one on its subject has the sequence `expected`, 0 for none.
    async fn append(&self, message: Message, expected: u64) -> Result<u64> {
        Ok(self.append_all(vec![message.expecting(expected)]).await.remove(0)?.seq)
    }

    /// Sends all messages in order without waiting, then returns each one's outcome. A message may
    /// fail although later ones are stored.
    async fn append_all(&self, messages: Vec<Message>) -> Vec<Result<Ack>>;

    /// Like `append_all`, for a few thousand messages at most, to one stream, that were never sent
    /// before. This costs the server less, but gives only the last sequence, and after an error any
    /// of them may be stored.
    ///
    /// It returns as soon as they are on their way, so that a later call's messages follow them.
    async fn send_new(&self, messages: Messages<'_>) -> Acknowledgement;

    /// The answer is as fresh as that of the stream's leader.
    async fn get(&self, stream: Stream, select: Select<'_>) -> Result<Option<Stored>>;

    /// Like `get`, for a message of about that size at most. The bytes on their way to a node are
    /// bounded, and `get` must reckon with the largest message, so many more of these run at once.
    async fn get_sized(&self, stream: Stream, seq: u64, _bytes: usize) -> Result<Option<Stored>> {
        self.get(stream, Select::At(seq)).await
    }

    /// Reads a stream, or one subject of it, in order from the sequence `from`.
    async fn read(
        &self,
        stream: Stream,
        subject: Option<&str>,
        from: u64,
    ) -> Result<Box<dyn Reader>>;

    /// Removes what a stream, or one subject of it, holds before the sequence `before`.
    async fn purge(&self, stream: Stream, subject: Option<&str>, before: u64) -> Result<()>;

    /// Removes one message, if it is there.
    async fn delete(&self, stream: Stream, seq: u64) -> Result<()>;

    async fn info(&self, stream: Stream) -> Result<StreamInfo>;

    /// A plain subscription that is in place on return and lasts through reconnects, until it is
    /// dropped. Messages are lost while the node is cut off, or if it lets 64 MiB pile up.
    /// Odd bytes in one message affect no other. Headers that cannot be read are left out.
    ///
    /// A listener for workers' replies, on subjects under `<namespace>.replies.`, is different:
    /// - It gets no bodies, but for results. Headers are read leniently, and each value is cut to 4 KiB.
    /// - No reply is dropped for lack of room. At 64 MiB the node stops reading the replies of all
    ///   such listeners until this one catches up.
    /// - It gets a [`Message::gap`] wherever replies may be missing, as when the server cuts off a
    ///   node that has stopped reading for too long.
    async fn listen(&self, subject: &str, queue: Option<&str>) -> Result<Listener>;

    /// Like `listen` on `<prefix>.*`. All listeners whose prefixes begin with `family` share one
    /// subscription, so only this node may use that family of subjects.
    async fn listen_within(&self, _family: &str, prefix: &str) -> Result<Listener> {
        self.listen(&format!("{prefix}.*"), None).await
    }

    /// Like `listen`, but the listener drops no request that has reached this node. After `stop` it
    /// delivers the requests that were on their way, and then ends.
    async fn requests(
        &self,
        subject: &str,
        queue: &str,
        stop: CancellationToken,
    ) -> Result<Listener> {
        Ok(self.listen(subject, Some(queue)).await?.take_until(stop.cancelled_owned()).boxed())
    }

    /// Plain publishes, in order. If a message has a `reply` subject and no subscriber, this node's
    /// listener on the reply subject gets a notice with `no_responders`.
    async fn publish(&self, messages: Vec<Message>) -> Result<()>;

    /// Replies to a request that came to a listener on `request_subject`.
    async fn reply(&self, request_subject: &str, reply: Message) -> Result<()>;

    async fn request(&self, message: Message, timeout: Duration) -> Result<Message>;
}

/// A reader delivers each message once and in order. If it fails, the caller starts a new reader.
#[async_trait]
pub trait Reader: Send {
    /// Waits for at least one message, and adds the messages that have arrived behind it. The
    /// reader reads ahead by a bounded amount only. Dropping the future loses nothing.
    ///
    /// An empty result means that the reader lost its consumer and carries on. The stream may have
    /// been deleted and created again meanwhile.
    async fn next(&mut self) -> Result<Vec<Stored>>;
}

/// A stream keeps a read that is under way, so a caller may drop its future at any time.
#[async_trait]
impl Reader for BoxStream<'static, Result<Vec<Stored>>> {
    async fn next(&mut self) -> Result<Vec<Stored>> {
        self.try_next().await?.ok_or_else(disconnected)
    }
}

/// Each is made only when it is sent, so that it is gone again before it leaves the CPU's cache.
pub type Messages<'a> = &'a mut (dyn ExactSizeIterator<Item = Message> + Send);

pub type Acknowledgement = BoxFuture<'static, Result<u64>>;

pub type Listener = BoxStream<'static, Message>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub subject: String,
    pub reply: Option<String>,
    pub headers: Headers,
    pub body: Bytes,
    /// The server's notice that a request which named this subject for its reply reached nobody.
    pub no_responders: bool,
    /// Only from `requests`: there was no room for the headers and the body, so it must be refused.
    pub was_emptied: bool,
}

impl Message {
    pub fn new(subject: String, body: impl Into<Bytes>) -> Self {
        Self { subject, body: body.into(), ..Self::default() }
    }

    /// JetStream stores this only if the last message on its subject has that sequence, 0 for none.
    pub fn expecting(mut self, last_on_subject: u64) -> Self {
        self.headers.push(EXPECTED_ON_SUBJECT, last_on_subject.to_string());
        self
    }

    /// A listener for workers' replies gets this when its connection breaks, and when it is back.
    pub fn gap() -> Self {
        Self::default()
    }

    pub fn is_gap(&self) -> bool {
        self.subject.is_empty()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stored {
    pub seq: u64,
    pub at: Time,
    pub subject: String,
    /// Sorted by name, so that reading a message twice gives the same order.
    pub headers: Headers,
    /// The whole header block, if some of it is not text or has a name that no client could send.
    /// `headers` then holds the lines that could be read.
    pub unreadable_headers: Option<Bytes>,
    pub body: Bytes,
}

impl Stored {
    pub fn size_bytes(&self) -> usize {
        self.subject.len() + self.headers.wire_bytes() + self.body.len()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Select<'a> {
    At(u64),
    Last(&'a str),
    /// The first message on the subject at or after the sequence.
    Next(&'a str, u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack {
    pub seq: u64,
    /// An earlier message with the same `Nats-Msg-Id` is stored at `seq`.
    pub duplicate: bool,
}

impl Ack {
    /// The sequence of a message that should have been new.
    pub(super) fn new_seq(self) -> Result<u64> {
        let repeated = || StoreError::Unavailable("a new message was stored already".into());
        if self.duplicate { Err(repeated()) } else { Ok(self.seq) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamInfo {
    pub first_seq: u64,
    /// When the oldest message was stored, if there is one.
    pub first_at: Time,
    pub last_seq: u64,
    pub messages: u64,
    pub bytes: u64,
    pub max_bytes: Option<u64>,
    /// The number of consumers, durable or not.
    pub consumers: u64,
}

impl StreamInfo {
    /// Whether a quarter of the cap or less is free. A stream that has just dropped a large message
    /// to stay under its cap still counts.
    pub fn is_nearly_full(&self) -> bool {
        self.max_bytes.is_some_and(|cap| self.bytes >= cap - cap / 4)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reconfigured {
    /// False while a cap has yet to come down.
    pub are_set: bool,
    /// The caps that streams should have as their shares of an account's storage.
    pub shares: BTreeMap<Stream, u64>,
    /// Why the account cannot give the streams what they need, with the fix.
    pub shortage: Option<String>,
}

/// A durable consumer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Durable {
    pub name: String,
    /// The patterns of the subjects that it reads.
    pub subjects: Vec<String>,
    /// The consumer no longer needs any message up to this sequence.
    pub acknowledged: u64,
}

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// Nothing was stored.
    #[error("another writer came first")]
    Conflict,
    /// Nothing was stored.
    #[error("storage is full: {0}")]
    Full(String),
    /// Nothing was sent or stored, and trying again will not help.
    #[error("the message is too large: {0}")]
    TooLarge(String),
    /// The server knows the `Nats-Msg-Id` but cannot say that it stored the message.
    #[error("the server did not confirm a repeated message")]
    Unconfirmed,
    /// Only from `request`.
    #[error("nobody listens")]
    NoResponders,
    /// A timeout, an election or a lost connection. A write may or may not have been stored.
    #[error("{0}")]
    Unavailable(String),
    /// Waiting will not help: a server that is too old, or a stream that belongs to someone else.
    #[error("{0}")]
    Unusable(String),
}

pub fn disconnected() -> StoreError {
    StoreError::Unavailable("there is no connection to NATS".into())
}

pub(super) fn timed_out() -> StoreError {
    StoreError::Unavailable("NATS did not answer in time".into())
}

pub(super) fn no_leader() -> StoreError {
    StoreError::Unavailable("the stream has no leader, or does not exist".into())
}

/// Whether workers reply on this subject, so that a listener on it follows the rules for replies.
pub(super) fn is_for_worker_replies(names: &Names, subject: &str) -> bool {
    subject.strip_prefix(names.namespace().as_str()).is_some_and(|it| it.starts_with(".replies."))
}
