//! One client's connection to the server in memory.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::MemoryNats;
use super::jetstream::Pull;
use super::network::{ClientId, Direction, Reach};
use super::pubsub::Subscription;
use super::server::{CALL_TIMEOUT, Caller, Server};
use crate::config::Storage;
use crate::protocol::{Names, ReplyKind, Stream};
use crate::store::receive_queue::ReceiveQueue;
use crate::store::{
    Ack, Acknowledgement, Durable, Listener, Message, Messages, Reader, Reconfigured, Result,
    Select, Store, StoreError, Stored, StreamInfo, disconnected, is_for_worker_replies,
    reply_headers, sendable,
};

/// Clones are the same connection, so a test can keep a clone to cause faults with.
#[derive(Clone)]
pub struct MemoryStore {
    pub(super) nats: MemoryNats,
    pub(super) client: ClientId,
}

/// The outcome of a call that has been sent, whether or not it is awaited.
type Pending<T> = BoxFuture<'static, Result<T>>;

impl MemoryStore {
    /// Every call fails from here on, and requests to this client find no responders at once.
    pub fn kill(&self) {
        self.nats.server().disconnect(self.client, Reach::Killed);
    }

    /// Calls fail until `heal`. For some seconds, requests to this client time out.
    pub fn cut_off(&self) {
        let mut server = self.nats.server();
        if server.network.client(self.client).reach == Reach::Connected {
            server.disconnect(self.client, Reach::CutSince(Instant::now()));
        }
    }

    pub fn heal(&self) {
        if let reach @ Reach::CutSince(_) =
            &mut self.nats.server().network.client(self.client).reach
        {
            *reach = Reach::Connected;
        }
    }

    /// Holds this client's calls, and all that comes for it. Its tasks and timers still run.
    pub fn freeze(&self) {
        self.nats.server().network.client(self.client).held.get_or_insert_default();
    }

    /// The held calls go out, even if nobody waits for them any more.
    pub fn thaw(&self) {
        self.nats.server().network.thaw(self.client);
    }

    /// How many writes and requests to JetStream this connection has made.
    pub fn calls(&self) -> usize {
        self.nats.server().network.client(self.client).calls
    }

    fn send(&self, arrival: impl FnOnce(&mut Server) + Send + 'static) -> Result<()> {
        let mut server = self.nats.server();
        if !server.network.is_connected(self.client) {
            return Err(disconnected());
        }
        server.send(self.client, Direction::ToServer, arrival);
        Ok(())
    }

    fn exchange<T: Send + 'static>(
        &self,
        serve: impl FnOnce(&mut Server, Caller<T>) + Send + 'static,
    ) -> Pending<T> {
        let (outcome, awaited) = oneshot::channel();
        let caller = Caller { client: self.client, outcome };
        // A packet that is not sent is dropped, and its caller with it.
        let _ = self.send(|server| serve(server, caller));
        awaited.map(|outcome| outcome.unwrap_or_else(|_| Err(disconnected()))).boxed()
    }

    /// An exchange with JetStream, whose request may get lost.
    fn jetstream_exchange<T: Send + 'static>(
        &self,
        serve: impl FnOnce(&mut Server, Caller<T>) + Send + 'static,
    ) -> Pending<T> {
        self.exchange(|server, caller| match server.rng.f64() < server.faults.dropped_requests {
            true => server.time_out(caller, CALL_TIMEOUT),
            false => serve(server, caller),
        })
    }

    fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Server) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.jetstream_exchange(|server, caller| {
            server.network.client(caller.client).calls += 1;
            let outcome = work(server);
            server.answer(caller, outcome);
        })
    }

    fn write(&self, message: Message) -> Pending<Ack> {
        if let Err(error) = sendable::check(&message, self.max_payload()) {
            return std::future::ready(Err(error)).boxed();
        }
        self.call(|server| server.append(message))
    }

    fn pull(&self, stream: Stream, pattern: &str, from: u64) -> Pending<Vec<Stored>> {
        let pattern = pattern.to_owned();
        self.jetstream_exchange(move |server, caller| {
            server.pull(Pull { caller, stream, pattern, from })
        })
    }
}

#[async_trait]
impl Store for MemoryStore {
    fn names(&self) -> &Names {
        &self.nats.names
    }

    fn max_payload(&self) -> usize {
        self.nats.server().max_payload
    }

    async fn provision(&self, storage: &Storage) -> Result<()> {
        let storage = *storage;
        self.call(move |server| server.provision(&storage)).await
    }

    async fn reconfigure(&self, storage: &Storage) -> Result<Reconfigured> {
        let storage = *storage;
        let are_set = self.call(move |server| server.reconfigure(&storage)).await?;
        Ok(Reconfigured { are_set, ..Reconfigured::default() })
    }

    async fn refuse_events(&self, why: Option<&str>) -> Result<()> {
        let refuses = why.is_some();
        self.call(move |server| server.stream(Stream::Events).map(|it| it.refuses = refuses)).await
    }

    async fn account_room(&self) -> Result<Option<u64>> {
        self.call(|server| Ok(server.faults.account_room)).await
    }

    async fn durables(&self, stream: Stream) -> Result<Vec<Durable>> {
        self.call(move |server| Ok(server.stream(stream)?.durables.clone())).await
    }

    async fn subjects(&self, stream: Stream) -> Result<Vec<String>> {
        self.call(move |server| Ok(server.stream(stream)?.subjects())).await
    }

    async fn append_all(&self, messages: Vec<Message>) -> Vec<Result<Ack>> {
        let mut outcomes = Vec::with_capacity(messages.len());
        for sent in Vec::from_iter(messages.into_iter().map(|message| self.write(message))) {
            outcomes.push(sent.await);
        }
        outcomes
    }

    async fn send_new(&self, messages: Messages<'_>) -> Acknowledgement {
        let acks = join_all(messages.map(|message| self.write(message)));
        let last = |last: u64, ack: Result<Ack>| Ok(last.max(ack?.new_seq()?));
        acks.map(move |acks| acks.into_iter().try_fold(0, last)).boxed()
    }

    async fn get(&self, stream: Stream, select: Select<'_>) -> Result<Option<Stored>> {
        let (pattern, range) = match select {
            Select::At(seq) => (">", seq..=seq),
            Select::Last(pattern) => (pattern, 0..=u64::MAX),
            Select::Next(pattern, from) => (pattern, from..=u64::MAX),
        };
        let (pattern, wants_last) = (pattern.to_owned(), matches!(select, Select::Last(_)));
        self.call(move |server| {
            let through = server.known_through(stream).min(*range.end());
            let messages = server.stream(stream)?;
            let from_start = || messages.from(&pattern, *range.start());
            let found = match wants_last {
                // If the deposed leader's last message is gone by now, the oldest one stands in.
                true => from_start().rfind(|it| it.seq <= through).or_else(|| from_start().next()),
                false => from_start().next().filter(|it| it.seq <= through),
            };
            Ok(found.cloned())
        })
        .await
    }

    async fn read(
        &self,
        stream: Stream,
        subject: Option<&str>,
        from: u64,
    ) -> Result<Box<dyn Reader>> {
        self.info(stream).await?;
        let (store, pattern) = (self.clone(), subject.unwrap_or(">").to_owned());
        let first = self.pull(stream, &pattern, from);
        let batches =
            stream::try_unfold((first, store, pattern), move |(pull, store, pattern)| async move {
                let batch = pull.await?;
                let after = batch.last().expect("a pull waits for a message").seq + 1;
                Ok(Some((batch, (store.pull(stream, &pattern, after), store, pattern))))
            });
        Ok(Box::new(batches.boxed()))
    }

    async fn purge(&self, stream: Stream, subject: Option<&str>, before: u64) -> Result<()> {
        let pattern = subject.unwrap_or(">").to_owned();
        self.call(move |server| server.stream(stream).map(|it| it.purge(&pattern, before))).await
    }

    async fn delete(&self, stream: Stream, seq: u64) -> Result<()> {
        self.call(move |server| server.stream(stream).map(|it| it.remove(seq))).await
    }

    async fn info(&self, stream: Stream) -> Result<StreamInfo> {
        self.call(move |server| {
            let info = server.stream(stream)?.info();
            Ok(StreamInfo { last_seq: info.last_seq.min(server.known_through(stream)), ..info })
        })
        .await
    }

    async fn listen(&self, subject: &str, group: Option<&str>) -> Result<Listener> {
        let is_for_workers = is_for_worker_replies(self.names(), subject);
        let (queue, listener) =
            if is_for_workers { ReceiveQueue::never_full() } else { ReceiveQueue::open() };
        let (client, pattern, group) = (self.client, subject.into(), group.map(Into::into));
        self.exchange(move |server, caller| {
            server.subscribe(Subscription { client, pattern, group, queue });
            server.send(client, Direction::ToClient, |_| drop(caller.outcome.send(Ok(()))));
        })
        .await?;
        let as_reply = |reply: Message| {
            let headers = reply_headers::bounded(reply.headers.iter());
            let is_result = ReplyKind::of(&reply.subject) == ReplyKind::Result;
            Message {
                headers,
                body: if is_result { reply.body } else { Default::default() },
                ..reply
            }
        };
        Ok(if is_for_workers { listener.map(as_reply).boxed() } else { listener })
    }

    async fn publish(&self, messages: Vec<Message>) -> Result<()> {
        messages.iter().try_for_each(|message| sendable::check(message, self.max_payload()))?;
        let client = self.client;
        let send = |message| self.send(move |server| server.publish(client, message));
        messages.into_iter().try_for_each(send)
    }

    async fn reply(&self, _: &str, reply: Message) -> Result<()> {
        self.publish(vec![reply]).await
    }

    async fn request(&self, message: Message, timeout: Duration) -> Result<Message> {
        sendable::check(&message, self.max_payload())?;
        let (queue, mut replies) = ReceiveQueue::open();
        let failure = self.exchange(move |server, caller| {
            let (client, inbox) = (caller.client, server.new_inbox());
            server.subscribe(Subscription { client, pattern: inbox.clone(), group: None, queue });
            server.publish(client, Message { reply: Some(inbox), ..message });
            server.time_out(caller, timeout);
        });
        tokio::select! {
            biased;
            Some(reply) = replies.next() => match reply.no_responders {
                true => Err(StoreError::NoResponders),
                false => Ok(reply),
            },
            failure = failure => failure,
        }
    }
}
