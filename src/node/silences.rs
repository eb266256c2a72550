//! Tells the other nodes which attempts went silent here, and takes in what they tell.

use std::future::poll_fn;
use std::sync::Arc;

use futures_util::StreamExt;

use super::{Halt, ShardContext};
use crate::cluster::Incarnation;
use crate::protocol::codec;
use crate::store::{Listener, Message};
use crate::throttle::SilenceUpdate;

pub async fn share(context: Arc<ShardContext>, mut peers: Listener) -> Result<(), Halt> {
    let silences = &context.workers.silences;
    loop {
        tokio::select! {
            biased;
            update = poll_fn(|task| silences.poll_update(task)) => {
                let body = codec::encode(&(context.incarnation, update));
                let message = Message::new(context.names().silences(), body);
                if let Err(error) = context.nats.once().publish(vec![message]).await {
                    context.nats.note(&error);
                }
            }
            Some(message) = peers.next() => {
                if let Ok((from, update)) = codec::decode::<(Incarnation, SilenceUpdate)>(&message.body)
                    && from != context.incarnation
                {
                    silences.handle_update(update);
                }
            }
        }
    }
}
