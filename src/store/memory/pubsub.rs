//! Core NATS: subscriptions, queue groups and plain publishes.

use std::collections::BTreeMap;

use super::network::{ClientId, Direction};
use super::server::Server;
use super::{Overheard, subject};
use crate::model::Headers;
use crate::store::Message;
use crate::store::receive_queue::ReceiveQueue;

pub struct Subscription {
    pub client: ClientId,
    pub pattern: String,
    pub group: Option<String>,
    pub queue: ReceiveQueue,
}

impl Server {
    pub fn new_inbox(&mut self) -> String {
        self.inboxes_made += 1;
        format!("_INBOX.{}", self.inboxes_made)
    }

    pub fn subscribe(&mut self, subscription: Subscription) {
        self.subscriptions.retain(|subscription| !subscription.queue.is_abandoned());
        self.subscriptions.push(subscription);
    }

    /// A stream stores a plain publish too, but acknowledges only what comes through `append`.
    pub fn publish(&mut self, client: ClientId, message: Message) {
        let message = as_received(message);
        let heard = self.fan_out(&message);
        if self.tap.as_ref().is_some_and(|pattern| subject::matches(pattern, &message.subject)) {
            let (at, message) = (self.now(), message.clone());
            self.overheard.push(Overheard { at, message, had_subscriber: heard });
        }
        if let Some(stream) = self.stream_of(&message.subject) {
            let _ = self.store(stream, message);
        } else if !heard && let Some(reply) = message.reply {
            let own = self.listening(&reply).find(|it| it.client == client && it.group.is_none());
            if let Some(queue) = own.map(|subscription| subscription.queue.clone()) {
                let notice = Message { subject: reply, no_responders: true, ..Message::default() };
                self.send(client, Direction::ToClient, move |_| queue.offer(notice));
            }
        }
    }

    fn listening<'a>(&'a self, subject: &str) -> impl Iterator<Item = &'a Subscription> {
        self.subscriptions.iter().filter(move |subscription| {
            subject::matches(&subscription.pattern, subject)
                && !subscription.queue.is_abandoned()
                && self.network.seems_connected(subscription.client)
        })
    }

    /// Sends a message to its subscribers, and returns whether there are any.
    pub fn fan_out(&mut self, message: &Message) -> bool {
        let mut chosen = Vec::new();
        let mut groups = BTreeMap::<String, Vec<_>>::new();
        for Subscription { client, group, queue, .. } in self.listening(&message.subject) {
            let list = group.clone().map_or(&mut chosen, |group| groups.entry(group).or_default());
            list.push((*client, queue.clone()));
        }
        chosen.extend(groups.into_values().filter_map(|members| self.rng.choice(members)));
        let heard = !chosen.is_empty();
        for (client, queue) in chosen {
            let message = message.clone();
            self.send(client, Direction::ToClient, move |_| queue.offer(message));
        }
        heard
    }
}

/// What a trip over the wire makes of a message's headers.
pub fn as_received(message: Message) -> Message {
    let mut lines = Vec::from_iter(message.headers.iter());
    lines.sort_by_key(|&(name, _)| name);
    // `replace` with two characters at once takes seconds over a test's megabytes of headers.
    #[allow(clippy::collapsible_str_replace)]
    let one_line =
        |(name, value): (_, &str)| (name, value.trim().replace('\r', " ").replace('\n', " "));
    let headers = Headers::from_iter(lines.into_iter().map(one_line));
    Message { headers, no_responders: false, ..message }
}
