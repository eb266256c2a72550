//! Collecting runs, and holding them to the guarantees.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use async_nats::jetstream::consumer::pull::OrderedConfig;
use async_nats::jetstream::stream::Stream;
use async_nats::{Client, Message, Subscriber};
use futures_util::StreamExt;
use serde_json::Value;
use tokio::time::timeout;

use super::{DEADLINE, STEP};

/// The slack that the promise "never too fast" allows.
const SLACK: Duration = Duration::from_millis(25);
/// A node reads the server's clock to within a round trip, which is long while all tests run at once.
const CLOCK_ERROR: Duration = Duration::from_millis(25);

/// A run, a dead letter or a stored event.
#[derive(Debug)]
pub struct Run(pub Message);

impl Run {
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, values) = self.0.headers.as_ref()?.iter().find(|(it, _)| it.to_string() == name)?;
        Some(values.first()?.as_str())
    }

    pub fn data(&self) -> Value {
        serde_json::from_slice(&self.0.payload).expect("a JSON body")
    }

    pub fn admitted_at(&self) -> SystemTime {
        humantime::parse_rfc3339(self.header("Weir-Admitted-At").expect("a run")).unwrap()
    }

    /// By the server's clock, for a message that was read from a stream.
    pub fn stored_at(&self) -> SystemTime {
        let acknowledge_to = self.0.reply.as_ref().expect("a stored message");
        let tokens = Vec::from_iter(acknowledge_to.split('.'));
        // Newer servers may put a domain and an account in front.
        let nanos = tokens[if tokens.len() == 9 { 7 } else { 9 }];
        SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos.parse().unwrap())
    }

    pub(super) async fn read_all(stream: &Stream) -> Result<Vec<Self>> {
        let consumer = stream.create_consumer(OrderedConfig::default()).await?;
        let mut messages = consumer.messages().await?;
        let mut all = Vec::new();
        for _ in 0..stream.cached_info().state.messages {
            let next = timeout(STEP, messages.next()).await?.context("the stream ended")?;
            all.push(Self(next?.message));
        }
        Ok(all)
    }
}

/// A plain subscription.
pub struct Watch(Subscriber);

impl Watch {
    pub(super) async fn start(client: &Client, subject: &str) -> Self {
        let subscriber = client.subscribe(subject.to_owned()).await.unwrap();
        // The answer to a request proves that the server has seen the subscription before it.
        client.request(client.new_inbox(), "".into()).await.expect_err("no responders");
        Self(subscriber)
    }

    /// Waits for that many more.
    pub async fn take(&mut self, count: usize) -> Vec<Run> {
        let mut runs = Vec::new();
        while runs.len() < count {
            match timeout(DEADLINE, self.0.next()).await {
                Ok(Some(message)) => runs.push(Run(message)),
                _ => panic!("{} of {count} runs arrived", runs.len()),
            }
        }
        runs
    }
}

/// The field `n` goes from 0 to `count - 1`.
#[track_caller]
pub fn assert_once_in_order<'a>(runs: impl IntoIterator<Item = &'a Run>, count: u64) {
    let seen: Vec<_> = runs.into_iter().map(|run| run.data()["n"].as_u64().unwrap()).collect();
    if let Some(place) = seen.iter().zip(0..).position(|(&n, expected)| n != expected) {
        panic!("from place {place} came {:?}", &seen[place..seen.len().min(place + 10)]);
    }
    assert_eq!(seen.len() as u64, count, "the number of runs");
}

/// No span holds more than `burst` runs and one for each `interval`: by `Weir-Admitted-At`, and for
/// runs that were read from a stream also by the server's own stamps.
#[track_caller]
pub fn assert_never_too_fast<'a>(
    runs: impl IntoIterator<Item = &'a Run>,
    interval: Duration,
    burst: u32,
) {
    let runs = Vec::from_iter(runs);
    let admitted = Vec::from_iter(runs.iter().map(|run| run.admitted_at()));
    let stored =
        runs.iter().filter(|run| run.0.reply.as_ref().is_some_and(|it| it.starts_with("$JS.ACK.")));
    let stored = Vec::from_iter(stored.map(|run| run.stored_at()));
    for (what, times, slack) in
        [("admitted", admitted, SLACK), ("stored", stored, SLACK + CLOCK_ERROR)]
    {
        let mut repaid_at = SystemTime::UNIX_EPOCH;
        for (place, at) in times.into_iter().enumerate() {
            let early = repaid_at.duration_since(at + interval * (burst - 1)).unwrap_or_default();
            assert!(early <= slack, "run {place} was {what} {early:?} before its turn");
            repaid_at = repaid_at.max(at) + interval;
        }
    }
}
