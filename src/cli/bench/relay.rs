//! The bare relay: the least that anything in weir's place must do, and so its yardstick.
//!
//! It pulls from the events stream and publishes to the runs stream with a run's headers. It reads
//! no body, except to cut a bulk message into lines. It keeps no state and acknowledges nothing to
//! its consumer. It does not use a node's store, so a slow one cannot hide in the ratio.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use async_nats::jetstream::consumer::pull::MessagesErrorKind;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::{HeaderMap, HeaderName, Message, Subject, header};
use bytes::Bytes;
use clap::Args;
use futures_util::StreamExt;

use super::pipeline::Pipeline;
use super::traffic::FLOW;
use crate::cli::connection::ConnectionArgs;
use crate::model::{EventPosition, RunId, Time};
use crate::protocol::Stream;
use crate::protocol::bulk::Lines;

const PULL_MESSAGES: usize = 2000;
const PULL_RETRY: Duration = Duration::from_millis(20);

#[derive(Args)]
pub struct Relay {
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Relay {
    pub async fn run(self) -> Result<()> {
        let reading = self.connection.connect().await?;
        let names = reading.names();
        let config = pull::Config {
            ack_policy: AckPolicy::None,
            memory_storage: true,
            num_replicas: 1,
            ..pull::Config::default()
        };
        let stream = reading.jetstream().get_stream_no_info(names.stream(Stream::Events)).await?;
        let consumer = stream.create_consumer(config).await?;
        let start = || consumer.stream().max_messages_per_batch(PULL_MESSAGES).messages();
        let mut events = start().await?;

        let mut pipeline = Pipeline::open(reading.another().await?).await?;
        let (subject, function) = (Subject::from(names.admitted(FLOW)), FLOW.parse()?);
        let mut seq = 0;
        while let Some(event) = events.next().await {
            // In a cluster, a first pull can arrive before word of the new consumer has spread.
            if seq == 0
                && event.as_ref().is_err_and(|it| it.kind() == MessagesErrorKind::NoResponders)
            {
                tokio::time::sleep(PULL_RETRY).await;
                events = start().await?;
                continue;
            }
            let event = event?;
            let Message { subject: source, payload, .. } = event.message;
            let (single, bulk) = match names.is_bulk(&source) {
                true => (None, Lines::of(payload)),
                false => (Some(payload), Lines::of(Bytes::new())),
            };
            for body in single.into_iter().chain(bulk.map(|(_, line)| line)) {
                seq += 1;
                let now = Time::from(SystemTime::now());
                let headers = run_headers(RunId::new(now, EventPosition::of(seq), &function), now);
                pipeline.publish(subject.clone(), Some(headers), body).await?;
            }
        }
        pipeline.settle_to(0).await
    }
}

fn run_headers(id: RunId, now: Time) -> HeaderMap {
    let (id, now) = (id.to_string(), now.to_string());
    let mut headers = HeaderMap::new();
    headers.insert(header::NATS_MESSAGE_ID, id.as_str());
    headers.insert(const { HeaderName::from_static("Weir-Run-Id") }, id);
    headers.insert(const { HeaderName::from_static("Weir-Key") }, "user-123");
    headers.insert(const { HeaderName::from_static("Weir-Event") }, FLOW);
    headers.insert(const { HeaderName::from_static("Weir-Enqueued-At") }, now.as_str());
    headers.insert(const { HeaderName::from_static("Weir-Admitted-At") }, now);
    headers
}
