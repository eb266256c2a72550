//! The ends of runs, as they happen.

use std::pin::Pin;
use std::task::{Context, Poll};

use async_nats::Subscriber;
use futures_util::{Stream, StreamExt};
use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde::de::value::{Error as Unknown, StrDeserializer};

use super::{Client, Error, Run, RunState, function_name};
use crate::protocol::header;

/// How a run of a function with `history` has ended.
#[derive(Clone, Debug)]
pub struct Outcome(Run);

impl Outcome {
    /// The run's id, key, label and headers. Its body is the worker's result, and not the event.
    pub fn run(&self) -> &Run {
        &self.0
    }

    /// [`Done`](RunState::Done) or [`Dead`](RunState::Dead), or [`Admitted`](RunState::Admitted) if
    /// the function has no `worker`.
    pub fn state(&self) -> RunState {
        let word: StrDeserializer<Unknown> =
            self.0.header(header::OUTCOME).unwrap_or_default().into_deserializer();
        RunState::deserialize(word).unwrap_or(RunState::Other)
    }

    /// Why the run is dead, or what the last failed attempt of a run that is done ended with.
    pub fn error(&self) -> Option<&str> {
        self.0.header(header::ERROR)
    }

    /// Whether the worker has replied with more than the body holds.
    pub fn is_result_cut(&self) -> bool {
        self.0.header(header::RESULT_CUT).is_some()
    }
}

/// The stream from [`Client::outcomes`]. Dropping it unsubscribes.
#[derive(Debug)]
pub struct Outcomes(Subscriber);

impl Stream for Outcomes {
    type Item = Outcome;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Outcome>> {
        self.0.poll_next_unpin(context).map(|message| message.map(|it| Outcome(Run(it))))
    }
}

impl Client {
    /// The outcomes of a function with `history`, from here on. This is a plain subscription, so it
    /// misses what ends while it is disconnected. [`explain_event`](Self::explain_event) has those.
    pub async fn outcomes(&self, function: &str) -> Result<Outcomes, Error> {
        let subject = self.names.done(function_name(function)?.as_str());
        Ok(Outcomes(self.nats.subscribe(subject).await.map_err(Error::nats)?))
    }
}
