//! A published event, as expressions see it.

use super::{Headers, Time};

/// What a publisher asked for, or an operator who replays a dead letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger<'a> {
    /// `weir.events.<name>`: a run of each function that matches.
    Event(&'a str),
    /// `weir.start.<function>`: one run of that function, whatever its `on` and `if` say.
    Start(&'a str),
    /// Like `Start`, for a dead run that an event of this name had started.
    Replay {
        function: &'a str,
        event: &'a str,
        /// The letter says that the `if` failed, so nobody has decided yet that it is to run.
        is_undecided: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Event<'a> {
    pub trigger: Trigger<'a>,
    /// As published, with the publisher's own id in `Nats-Msg-Id` if there was one.
    pub headers: &'a Headers,
    pub body: &'a [u8],
    /// When JetStream stored it.
    pub at: Time,
}

impl Event<'_> {
    pub fn name(&self) -> Option<&str> {
        match self.trigger {
            Trigger::Event(name) | Trigger::Replay { event: name, .. } => Some(name),
            Trigger::Start(_) => None,
        }
    }

    pub fn id(&self) -> Option<&str> {
        self.headers.get("Nats-Msg-Id")
    }
}
