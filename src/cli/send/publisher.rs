//! Publishing with JetStream's acknowledgement.

use anyhow::{Result, anyhow, bail, ensure};
use async_nats::jetstream::context::{PublishAckFuture, PublishError, PublishErrorKind};
use async_nats::jetstream::publish::PublishAck;
use async_nats::jetstream::{self, ContextBuilder};

use super::draft::Draft;
use crate::cli::Invalid;
use crate::cli::connection::Connection;
use crate::model::Namespace;

/// Longer than JetStream takes to elect a new leader.
const ACK_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// What a run needs for weir's own headers.
const HEADROOM_BYTES: usize = 8 * 1024;

pub struct Publisher {
    jetstream: jetstream::Context,
    namespace: Namespace,
    max_body_bytes: usize,
}

/// A published event whose acknowledgement is on its way.
pub struct Receipt<'a> {
    ack: PublishAckFuture,
    publisher: &'a Publisher,
}

impl Publisher {
    pub fn new(Connection { client, namespace }: &Connection) -> Self {
        Self {
            jetstream: ContextBuilder::new().timeout(ACK_TIMEOUT).build(client.clone()),
            namespace: namespace.clone(),
            max_body_bytes: client.max_payload().saturating_sub(HEADROOM_BYTES),
        }
    }

    /// Events are stored in the order of these calls, whenever their receipts are awaited.
    pub async fn publish(&self, Draft { route, headers, body }: Draft) -> Result<Receipt<'_>> {
        let (size, most) = (body.len(), self.max_body_bytes);
        if size > most {
            bail!(Invalid(format!(
                "the data is {size} bytes, and this server has room for {most}\n\
                 Send a reference to it instead, or raise the server's max_payload."
            )));
        }
        let subject = format!("{}.{route}", self.namespace);
        let ack = self.jetstream.publish_with_headers(subject, headers, body).await;
        Ok(Receipt { ack: ack.map_err(|error| self.explain(&error))?, publisher: self })
    }

    fn explain(&self, error: &PublishError) -> anyhow::Error {
        let namespace = &self.namespace;
        match error.kind() {
            PublishErrorKind::StreamNotFound => anyhow!(
                "no stream takes events for the namespace `{namespace}`\n\
                 A node creates it: run `weir serve` once, or check --namespace."
            ),
            PublishErrorKind::TimedOut => anyhow!(
                "JetStream did not acknowledge the event, so it may or may not be stored\n\
                 Check that this user may publish to {namespace}.events.> and {namespace}.start.*."
            ),
            _ => anyhow!("JetStream refused the event: {error}"),
        }
    }
}

impl Receipt<'_> {
    pub async fn stored(self) -> Result<PublishAck> {
        let ack = self.ack.await.map_err(|error| self.publisher.explain(&error))?;
        // A replicated stream can remember the id of an event that it refused.
        ensure!(
            ack.sequence > 0,
            "JetStream knows this id but holds no event for it\nSend the event with a new id."
        );
        Ok(ack)
    }
}
