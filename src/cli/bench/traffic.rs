//! Sending numbered events, and checking that their runs arrive once and in order.

use std::cmp::{Ordering, Reverse};
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use async_nats::{Client, Message, Subject, Subscriber};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use indicatif::ProgressBar;
use serde::Deserialize;

use super::pipeline::Pipeline;
use crate::protocol::Names;

/// The function that most workloads measure, and the only one that the relay serves.
pub const FLOW: &str = "flow";
/// Fields of a function whose limit never bites.
pub const UNREACHED_LIMIT: &str = r#"limit = 1000000, period = "1s", burst = 1000000"#;
pub const KEY_PREFIX: &str = "user-";

const FOREIGN: &str = "a run arrived that the benchmark did not send";
/// A bulk message holds 500 events of the standard size.
const BULK_BYTES: usize = 100_000;
/// With no message for this long, the rest count as lost.
pub const RUN_TIMEOUT: Duration = Duration::from_secs(60);

/// The TOML of a function that is started by the event of the same name, with a line for each user.
pub fn function(name: &str, throttle: &str) -> String {
    format!(
        "[functions.{name}]\non = \"{name}\"\n\
         throttle = {{ {throttle}, key = \"event.data.user\" }}\n"
    )
}

/// Sends one function's events, which take turns among its keys.
pub struct Sender {
    pub pipeline: Pipeline,
    pub subject: Subject,
    pub body_bytes: usize,
    pub keys: u64,
    pub sent: u64,
    pub per_message: u64,
}

impl Sender {
    /// Returns once JetStream has stored them all.
    pub async fn send(&mut self, count: u64) -> Result<()> {
        let end = self.sent + count;
        while self.sent < end {
            let events = self.sent..end.min(self.sent + self.per_message);
            let mut lines = Vec::with_capacity(self.per_message as usize * (self.body_bytes + 1));
            for event in events.clone() {
                write_body(&mut lines, event % self.keys, event / self.keys, self.body_bytes);
                lines.push(b'\n');
            }
            lines.pop();
            self.pipeline.publish(self.subject.clone(), None, lines.into()).await?;
            self.sent = events.end;
        }
        self.pipeline.settle_to(0).await
    }

    /// Sends bulk messages from here on.
    pub fn use_bulk(&mut self, names: &Names) {
        self.subject = names.in_bulk(&self.subject).into();
        self.per_message = (BULK_BYTES / self.body_bytes).max(1) as u64;
    }
}

pub fn body(key: u64, n: u64, bytes: usize) -> Bytes {
    let mut body = Vec::with_capacity(bytes);
    write_body(&mut body, key, n, bytes);
    body.into()
}

fn write_body(to: &mut Vec<u8>, key: u64, n: u64, bytes: usize) {
    const END: &[u8] = b"\"}";
    let end = to.len() + bytes - END.len();
    let _ = write!(to, r#"{{"user":"{KEY_PREFIX}{key}","n":{n},"text":""#);
    to.resize(to.len().max(end), b'x');
    to.extend(END);
}

/// Receives one function's runs, as a subscriber or as a worker that answers at once.
pub struct Receiver {
    pub client: Client,
    pub runs: Subscriber,
    pub tally: Tally,
    pub progress: ProgressBar,
}

impl Receiver {
    async fn next_unchecked(&mut self) -> Result<Message> {
        next_message(&mut self.runs).await.with_context(|| {
            format!("runs are missing: after {}, none came for {RUN_TIMEOUT:?}", self.tally.runs)
        })
    }

    pub async fn next(&mut self) -> Result<Message> {
        let run = self.next_unchecked().await?;
        self.tally.count(&run.payload)?;
        self.progress.inc(1);
        if let Some(reply) = &run.reply {
            self.client.publish(reply.clone(), Bytes::new()).await?;
        }
        Ok(run)
    }

    pub async fn receive(&mut self, count: u64) -> Result<()> {
        for _ in 0..count {
            self.next().await?;
        }
        Ok(())
    }

    /// Receives the runs of one key that all waited, so that they come by their priorities.
    pub async fn receive_ranked(&mut self, count: u64, priority: fn(u32) -> u64) -> Result<()> {
        let mut last = None;
        for _ in 0..count {
            let n = Body::read(&self.next_unchecked().await?.payload)?.n;
            let place = Some((Reverse(priority(n)), n));
            ensure!(std::mem::replace(&mut last, place) < place, "run {n} arrived out of its turn");
            self.tally.runs += 1;
        }
        Ok(())
    }

    /// Fails if more runs follow than the workload has asked for.
    pub async fn finish(mut self) -> Result<()> {
        const GRACE: Duration = Duration::from_millis(100);
        let Ok(Some(run)) = tokio::time::timeout(GRACE, self.runs.next()).await else {
            return Ok(());
        };
        self.tally.count(&run.payload)?;
        bail!("a run started before its turn")
    }
}

pub struct Flow {
    pub sender: Sender,
    pub receiver: Receiver,
}

impl Flow {
    /// Sends events while their runs arrive, and returns the time from the first to the last.
    pub async fn stream(&mut self, count: u64) -> Result<Duration> {
        let start = Instant::now();
        let receiving = async { self.receiver.receive(count).await.map(|()| start.elapsed()) };
        Ok(tokio::try_join!(self.sender.send(count), receiving)?.1)
    }
}

pub async fn next_message(subscriber: &mut Subscriber) -> Option<Message> {
    // Under load a message is usually waiting, and a timer for each would add to the measured cost.
    match subscriber.next().now_or_never() {
        Some(message) => message,
        None => tokio::time::timeout(RUN_TIMEOUT, subscriber.next()).await.ok()?,
    }
}

#[derive(Deserialize)]
pub struct Body<'a> {
    pub user: &'a str,
    pub n: u32,
}

impl<'a> Body<'a> {
    pub fn read(body: &'a [u8]) -> Result<Self> {
        serde_json::from_slice(body).context(FOREIGN)
    }
}

/// How far each key has come.
pub struct Tally {
    keys: u64,
    due: Vec<u32>,
    runs: u64,
}

impl Tally {
    pub fn new(keys: u64) -> Self {
        Self { keys, due: Vec::new(), runs: 0 }
    }

    fn count(&mut self, body: &[u8]) -> Result<()> {
        let Body { user, n } = Body::read(body)?;
        let key = user.strip_prefix(KEY_PREFIX).and_then(|number| number.parse().ok());
        let key = key.filter(|&key: &u64| key < self.keys).context(FOREIGN)? as usize;
        self.due.resize(self.due.len().max(key + 1), 0);
        let due = &mut self.due[key];
        match n.cmp(due) {
            Ordering::Less => bail!("run {n} of the key {user} arrived twice"),
            Ordering::Greater => bail!("run {n} of the key {user} arrived before run {due}"),
            Ordering::Equal => *due += 1,
        }
        self.runs += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_is_json_of_the_size_asked_for() {
        for bytes in [64, 200, 10_000] {
            let body = body(999_999_999, 999_999_999, bytes);
            let data: serde_json::Value = serde_json::from_slice(&body).unwrap();
            assert_eq!((body.len(), data["user"].as_str()), (bytes, Some("user-999999999")));
        }
    }

    #[test]
    fn a_repeat_a_gap_and_a_stranger_are_each_noticed() {
        let mut tally = Tally::new(2);
        let mut count = |key, n| tally.count(&body(key, n, 64)).map_err(|it| it.to_string());
        assert_eq!([count(1, 0), count(0, 0), count(1, 1)], [Ok(()), Ok(()), Ok(())]);
        assert_eq!(count(1, 1).unwrap_err(), "run 1 of the key user-1 arrived twice");
        assert_eq!(count(0, 2).unwrap_err(), "run 2 of the key user-0 arrived before run 1");
        assert!(count(2, 0).unwrap_err().contains("did not send"));
    }
}
