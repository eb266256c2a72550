//! Reading the letters of the dead stream.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_nats::StatusCode;
use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::stream;
use futures_util::StreamExt;

use super::{Filter, Letter};
use crate::cli::connection::Connection;
use crate::client::Run;
use crate::protocol::Stream;

/// Even of the largest letters, this many stay under what a server buffers for one client.
const BATCH: usize = 32;

/// The server removes the consumer once it has gone unused for this long.
const IDLE: Duration = Duration::from_mins(5);

/// In a cluster, nobody serves a pull until word of its new consumer has spread.
const PULL_RETRIES: u32 = 40;
const BETWEEN_PULLS: Duration = Duration::from_millis(50);

pub struct Reader<'a> {
    filter: &'a Filter,
    stream: stream::Stream,
    consumer: PullConsumer,
    fetched: VecDeque<Letter>,
    deliveries: u64,
    wanted: u64,
    finished: bool,
}

impl<'a> Reader<'a> {
    pub async fn open(connection: &Connection, filter: &'a Filter) -> Result<Self> {
        let names = connection.names();
        let name = names.stream(Stream::Dead);
        let stream = match connection.jetstream().get_stream(&name).await {
            Ok(stream) => stream,
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(it)
                    if it.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                {
                    bail!(
                        "there is no stream {name}\nA node creates it: run `weir serve` once, or check --namespace."
                    )
                }
                _ => bail!("cannot read {name}: {error}"),
            },
        };
        let config = pull::Config {
            filter_subject: names.all_dead().replace('*', filter.reason.as_deref().unwrap_or("*")),
            deliver_policy: filter.since.map_or(DeliverPolicy::All, |since| {
                DeliverPolicy::ByStartTime { start_time: since.into() }
            }),
            ack_policy: AckPolicy::None,
            inactive_threshold: IDLE,
            memory_storage: true,
            ..pull::Config::default()
        };
        let consumer = stream.create_consumer(config).await;
        Ok(Self {
            filter,
            consumer: consumer.with_context(|| format!("cannot read {name}"))?,
            stream,
            fetched: VecDeque::new(),
            deliveries: 0,
            wanted: filter.count.unwrap_or(u64::MAX),
            finished: false,
        })
    }

    /// The next letter that the filter admits.
    pub async fn next(&mut self) -> Result<Option<Letter>> {
        let mut retries = 0;
        while self.wanted > 0 {
            match self.fetched.pop_front() {
                Some(letter) if self.filter.admits(&letter.run) => {
                    self.wanted -= 1;
                    return Ok(Some(letter));
                }
                Some(_) => {}
                None if self.finished => break,
                None => match self.fetch().await {
                    Err(error) if is_unserved(&error) && retries < PULL_RETRIES => {
                        retries += 1;
                        tokio::time::sleep(BETWEEN_PULLS).await;
                    }
                    outcome => outcome.context("cannot read the dead letters")?,
                },
            }
        }
        // If this fails, the consumer expires by itself.
        let _ = self.stream.delete_consumer(&self.consumer.cached_info().name).await;
        Ok(None)
    }

    async fn fetch(&mut self) -> Result<()> {
        // Later letters are left out, or a replay that dies again would go round for ever.
        let last = self.stream.cached_info().state.last_sequence;
        let mut batch = self.consumer.fetch().max_messages(BATCH).messages().await?;
        while let Some(message) = batch.next().await {
            let message = message.map_err(|error| anyhow!(error))?;
            let info = message.info().map_err(|error| anyhow!(error))?;
            self.deliveries += 1;
            ensure!(
                info.consumer_sequence == self.deliveries,
                "some were lost on the way; try again"
            );
            let (sequence, died_at) = (info.stream_sequence, info.published.into());
            self.finished = info.pending == 0 || sequence >= last;
            if sequence <= last {
                self.fetched.push_back(Letter { sequence, died_at, run: Run(message.message) });
            }
        }
        if self.fetched.is_empty() && !self.finished {
            // A batch also comes back empty when the connection is down.
            let info = self.consumer.info().await?;
            ensure!(
                info.delivered.consumer_sequence == self.deliveries,
                "some were lost on the way; try again"
            );
            self.finished = true;
        }
        Ok(())
    }
}

/// The NATS client tells a pull's status only in its error's text.
fn is_unserved(error: &anyhow::Error) -> bool {
    error.to_string().contains(&format!(": {},", StatusCode::NO_RESPONDERS))
}
