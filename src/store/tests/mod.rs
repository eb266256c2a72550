//! The cases that every store must pass, and those for one kind of store.

mod conformance;
mod connecting;
#[path = "../../../tests/harness/mod.rs"]
#[allow(dead_code, reason = "the system tests use the rest")]
mod harness;
mod memory_faults;
mod outages;
mod poison;
mod provisioning;
mod replies;
mod requests;

use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::{Instant, sleep, timeout};

use self::harness::{Folder, Launch, Nats, Release, free_port, on_each_release};
use super::nats::{NatsSettings, NatsStore, Overrides};
use super::{Listener, Message, Reader, Result, Store, StoreError, Stored};
use crate::config::Storage;
use crate::protocol::Names;

/// Only a failing test waits this long.
const DEADLINE: Duration = Duration::from_secs(60);

/// Real servers with a folder of their own, which is removed after they have ended.
struct Servers {
    nats: Nats,
    _folder: Folder,
}

impl Servers {
    async fn single(release: Release, config: &str) -> Self {
        let folder = Folder::new();
        Self { nats: Nats::configured(&folder, release, config).await, _folder: folder }
    }

    async fn cluster(release: Release) -> Self {
        let (folder, launches) = (Folder::new(), Launch::cluster(3, &[]));
        Self { nats: Nats::start_cluster(&folder, release, launches).await, _folder: folder }
    }

    fn settings(&self, index: usize) -> NatsSettings {
        settings(self.nats.members[index].port)
    }

    /// A store that knows the address of only that member, and has its streams on all members.
    async fn store(&self, index: usize) -> NatsStore {
        provisioned(self.settings(index), self.nats.members.len()).await
    }
}

/// A single server, and a store that has its streams there.
async fn start_single(release: Release) -> (Servers, NatsStore) {
    let servers = Servers::single(release, "").await;
    let store = servers.store(0).await;
    (servers, store)
}

fn settings(port: u16) -> NatsSettings {
    NatsSettings { urls: vec![format!("nats://127.0.0.1:{port}")], ..NatsSettings::default() }
}

async fn connect(settings: NatsSettings, replicas: usize) -> Result<NatsStore> {
    let overrides = Overrides { replicas: Some(replicas), max_payload: None };
    NatsStore::connect(settings, names(), overrides, "test").await
}

async fn provision(store: &dyn Store) -> Result<()> {
    eventually(async || store.provision(&Storage::default()).await).await
}

async fn provisioned(settings: NatsSettings, replicas: usize) -> NatsStore {
    let store = eventually(async || connect(settings.clone(), replicas).await).await.unwrap();
    provision(&store).await.unwrap();
    eventually(async || store.replicate(&Storage::default()).await).await.unwrap();
    store
}

fn names() -> Names {
    Names::new(Default::default())
}

fn message(subject: &str, body: &str) -> Message {
    Message::new(subject.into(), body.to_owned())
}

fn event(body: &str) -> Message {
    message(&names().event("e"), body)
}

fn with_header(mut message: Message, name: &str, value: &str) -> Message {
    message.headers.push(name, value);
    message
}

fn is_unavailable<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(StoreError::Unavailable(_)))
}

/// Repeats a call for as long as NATS is unavailable.
async fn eventually<T>(call: impl AsyncFn() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + DEADLINE;
    loop {
        let outcome = call().await;
        if !is_unavailable(&outcome) || Instant::now() > deadline {
            return outcome;
        }
        sleep(Duration::from_millis(20)).await;
    }
}

async fn receive(listener: &mut Listener) -> Message {
    timeout(DEADLINE, listener.next()).await.expect("a message in time").expect("an open listener")
}

async fn take(reader: &mut Box<dyn Reader>, count: usize) -> Vec<Stored> {
    let mut taken = Vec::new();
    while taken.len() < count {
        taken.extend(timeout(DEADLINE, reader.next()).await.expect("messages in time").unwrap());
    }
    taken
}

fn seqs(messages: &[Stored]) -> Vec<u64> {
    messages.iter().map(|message| message.seq).collect()
}
