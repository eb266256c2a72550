//! Searching a stream from its newest message back, with bounded effort.

use serde::Serialize;

use super::Api;
use super::page::Room;
use crate::model::Time;
use crate::node::Scan;
use crate::protocol::Stream;
use crate::store::{Select, Stored};

/// JetStream reads only forwards, so a search reads windows of ever older sequences. Each window
/// costs a consumer. Growing fourfold, a window of 50 reaches the largest in five steps.
const WINDOW_GROWTH: u64 = 4;
const LARGEST_WINDOW: u64 = 16_384;
/// A search ends after so many messages or bytes, well within a call's time. Its caller may go on.
const MAX_MESSAGES: usize = 50_000;
const MAX_BYTES: usize = 32 << 20;

pub struct Search {
    pub stream: Stream,
    pub pattern: String,
    /// Only messages with a lower sequence are searched.
    pub before: Option<u64>,
    pub since: Option<Time>,
    pub count: usize,
}

pub struct Found<T> {
    /// The newest item comes first.
    pub items: Vec<T>,
    /// The `before` with which to search on, unless the search has come to its end.
    pub next: Option<u64>,
}

impl Api {
    /// Returns what `keep` makes of the newest messages, cut to fit a reply.
    pub(super) async fn search<T: Serialize>(
        &self,
        Search { stream, pattern, before, since, count }: Search,
        mut keep: impl FnMut(&Stored) -> Option<T>,
    ) -> Found<T> {
        let nats = &self.node.nats;
        let (first, info) =
            tokio::join!(nats.get(stream, Select::Next(&pattern, 1)), nats.info(stream));
        let Some(first) = first else { return Found { items: Vec::new(), next: None } };
        let mut end = before.unwrap_or(u64::MAX).min(info.last_seq + 1);
        let (mut found, mut window, mut messages, mut bytes) = (Vec::new(), count as u64, 0, 0);
        while end > first.seq && found.len() < count && messages < MAX_MESSAGES && bytes < MAX_BYTES
        {
            let start = end.saturating_sub(window).max(first.seq);
            let mut scan =
                Scan::new(nats, stream, Some(pattern.clone()), start - 1, end - 1).eager();
            let (mut kept, messages_before) = (Vec::new(), messages);
            end = start;
            while let Some(chunk) = scan.next().await {
                for message in chunk {
                    (messages, bytes) = (messages + 1, bytes + message.body.len());
                    if Some(message.at) < since {
                        end = first.seq;
                    } else {
                        kept.extend(keep(&message).map(|it| (message.seq, it)));
                    }
                }
            }
            found.extend(kept.into_iter().rev());
            // Sequences with nothing on the subject cost nothing to read.
            let largest = if messages == messages_before { u64::MAX } else { LARGEST_WINDOW };
            window = window.saturating_mul(WINDOW_GROWTH).min(largest);
        }
        let mut room = Room::new(count, self.reply_room());
        if found.extract_if(.., |(_, item)| !room.take(item)).count() > 0 {
            end = found.last().map_or(end, |(seq, _)| *seq);
        }
        let items = found.into_iter().map(|(_, item)| item).collect();
        Found { items, next: (end > first.seq).then_some(end) }
    }
}
