//! Callers whose grants are booked for a time, and who must hear of them neither sooner nor later.

use std::collections::BTreeMap;

use crate::limits::{Decision, Refusal};
use crate::model::Time;
use crate::node::role::Caller;
use crate::protocol::pool::Wait;
use crate::store::Message;
use crate::throttle::SLACK;

/// The callers that wait under one lease id.
pub struct Waiting {
    pub request: Wait,
    pub callers: Vec<Caller>,
}

type Booked = (Waiting, Result<Decision, Refusal>);

/// The pool books only a lookahead's worth, which bounds them.
#[derive(Default)]
pub struct BookedCallers {
    uncommitted: Vec<(Time, Booked)>,
    committed: BTreeMap<Time, Vec<Booked>>,
    /// A stall has made these miss their times, which later grants have been booked behind.
    pub missed: Vec<Waiting>,
}

impl Waiting {
    pub fn replies(self, outcome: Result<Decision, Refusal>) -> impl Iterator<Item = Message> {
        self.callers.into_iter().map(move |caller| caller.reply::<Wait>(outcome.clone()))
    }
}

impl BookedCallers {
    pub fn add(&mut self, at: Time, booked: Booked) {
        self.uncommitted.push((at, booked));
    }

    pub fn note_commit(&mut self) {
        for (at, booked) in self.uncommitted.drain(..) {
            self.committed.entry(at).or_default().push(booked);
        }
    }

    pub fn next_due(&self) -> Time {
        self.committed.first_key_value().map_or(Time::NEVER, |(&at, _)| at)
    }

    pub fn take_due(&mut self, now: Time) -> Vec<Message> {
        let mut replies = Vec::new();
        for (at, booked) in self.committed.extract_if(..=now, |_, _| true) {
            for (waiting, outcome) in booked {
                match now <= at + SLACK {
                    true => replies.extend(waiting.replies(outcome)),
                    false => self.missed.push(waiting),
                }
            }
        }
        replies
    }
}
