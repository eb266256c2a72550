//! A published event, as expressions see it.

use super::{Headers, RunId, Time};

/// The headers by which a replay names the dead run that it repeats, and that run's event.
pub const REPLAY_OF: &str = "Weir-Replay-Of";
pub const REPLAY_EVENT: &str = "Weir-Replay-Event";
pub const REPLAY_EVENT_ID: &str = "Weir-Replay-Event-Id";
/// How the message id of a replay begins. Other events cannot become replays by a stray header.
pub const REPLAY_ID_PREFIX: &str = "replay-";

/// What a publisher asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger<'a> {
    /// `weir.events.<name>`: a run of each function that matches.
    Event(&'a str),
    /// `weir.start.<function>`: one run of that function, whatever its `on` and `if` say.
    Start(&'a str),
}

#[derive(Clone, Copy, Debug)]
pub struct Event<'a> {
    pub trigger: Trigger<'a>,
    /// As published, with `Nats-Msg-Id` among them if there was one.
    pub headers: &'a Headers,
    pub body: &'a [u8],
    /// When JetStream stored it.
    pub at: Time,
}

/// A replay has the name and the id of the first event, and so gets the same key.
impl Event<'_> {
    pub fn name(&self) -> Option<&str> {
        match self.trigger {
            Trigger::Event(name) => Some(name),
            Trigger::Start(_) => self.replay_of().and(self.headers.get(REPLAY_EVENT)),
        }
    }

    pub fn id(&self) -> Option<&str> {
        self.headers.get(if self.replay_of().is_some() { REPLAY_EVENT_ID } else { "Nats-Msg-Id" })
    }

    pub fn replay_of(&self) -> Option<RunId> {
        let run = self.headers.get(REPLAY_OF)?.parse().ok()?;
        self.headers.get("Nats-Msg-Id")?.starts_with(REPLAY_ID_PREFIX).then_some(run)
    }
}
