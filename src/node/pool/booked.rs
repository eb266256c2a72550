//! Replies to callers whose grants are booked for a time, and who must not hear of them sooner.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::Time;
use crate::store::Message;
use crate::throttle::SLACK;

/// The pool books only a lookahead's worth, which bounds them.
#[derive(Default)]
pub struct BookedReplies {
    uncommitted: Vec<(Time, Message)>,
    committed: BTreeMap<Time, Vec<Message>>,
    /// After a stall all of them are this much later, so that they keep their distances.
    delay: Duration,
}

impl BookedReplies {
    pub fn add(&mut self, at: Time, replies: impl Iterator<Item = Message>) {
        self.uncommitted.extend(replies.map(|reply| (at, reply)));
    }

    pub fn note_commit(&mut self) {
        for (at, reply) in self.uncommitted.drain(..) {
            self.committed.entry(at).or_default().push(reply);
        }
    }

    pub fn next_due(&self) -> Time {
        self.committed.first_key_value().map_or(Time::NEVER, |(&at, _)| at + self.delay)
    }

    pub fn take_due(&mut self, now: Time) -> Vec<Message> {
        self.delay += (now - SLACK).since(self.next_due());
        let due = self.committed.extract_if(..=now - self.delay, |_, _| true);
        let due = due.flat_map(|(_, replies)| replies).collect();
        if self.committed.is_empty() {
            self.delay = Duration::ZERO;
        }
        due
    }
}
