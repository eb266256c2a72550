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
mod servers;

use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::{Instant, sleep, timeout};

use self::harness::{Release, free_port, on_each_release};
use self::servers::Servers;
use super::{Listener, Message, Reader, Result, StoreError, Stored};
use crate::protocol::Names;

/// Only a failing test waits this long.
const DEADLINE: Duration = Duration::from_secs(60);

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
    message.headers.push(name.to_owned(), value);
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
