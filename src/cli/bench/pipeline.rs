//! Publishing to JetStream at full speed, for the load and for the relay.

use anyhow::{Context, Result, ensure};
use async_nats::client::traits::Publisher;
use async_nats::message::OutboundMessage;
use async_nats::{Client, HeaderMap, Subject, Subscriber};
use bytes::Bytes;

use super::traffic::next_message;

/// Enough to keep a server busy, and well below the backlog at which a stream refuses publishes.
const WINDOW_MESSAGES: usize = 2048;
const WINDOW_BYTES: usize = 16 << 20;

/// Keeps many publishes in flight, and checks each one's acknowledgement.
pub struct Pipeline {
    client: Client,
    inbox: Subject,
    acks: Subscriber,
    in_flight: usize,
}

impl Pipeline {
    pub async fn open(client: Client) -> Result<Self> {
        let inbox = Subject::from(client.new_inbox());
        let acks = client.subscribe(inbox.clone()).await?;
        Ok(Self { client, inbox, acks, in_flight: 0 })
    }

    pub async fn publish(
        &mut self,
        subject: Subject,
        headers: Option<HeaderMap>,
        payload: Bytes,
    ) -> Result<()> {
        let window = (WINDOW_BYTES / payload.len().max(1)).clamp(2, WINDOW_MESSAGES);
        if self.in_flight >= window {
            // Making room for many at once lets them share their writes to the socket.
            self.settle_to(window - window.div_ceil(8)).await?;
        }
        let reply = Some(self.inbox.clone());
        self.client.publish_message(OutboundMessage { subject, reply, payload, headers }).await?;
        self.in_flight += 1;
        Ok(())
    }

    /// Waits until JetStream has stored all but `in_flight` of the messages.
    pub async fn settle_to(&mut self, in_flight: usize) -> Result<()> {
        while self.in_flight > in_flight {
            let ack = next_message(&mut self.acks).await.context("JetStream did not answer")?;
            ensure!(ack.status.is_none(), "no stream took a message");
            let text = String::from_utf8_lossy(&ack.payload);
            ensure!(!text.contains("\"error\""), "JetStream refused a message: {text}");
            self.in_flight -= 1;
        }
        Ok(())
    }
}
