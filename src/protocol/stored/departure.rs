//! The form in which a record holds a [`Departure`].

use std::cell::Cell;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::forms::DeadReasonForm;
use super::run::RunInfoForm;
use crate::model::{DeadReason, Time};
use crate::throttle::{Departure, Destination, RunInfo, RunResult, Success};

/// A record holds results only so that a successor can write their history after a crash. More of
/// them would slow every commit, and could fill the journal, without which no run starts.
pub const RESULT_BYTES_PER_RECORD: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
pub struct DepartureForm {
    #[serde(with = "RunInfoForm")]
    run: RunInfo,
    to: DestinationForm,
}

#[derive(Serialize, Deserialize)]
enum DestinationForm {
    Runs,
    Worker {
        attempt: u32,
        #[serde(default)]
        deferrals: u32,
    },
    Dead {
        #[serde(with = "DeadReasonForm")]
        reason: DeadReason,
        error: String,
        #[serde(default)]
        attempts: u32,
    },
    Done {
        attempts: u32,
        last_error: Option<Arc<str>>,
        result: Arc<RunResult>,
        is_kept: bool,
    },
    Stored,
}

impl DepartureForm {
    /// A result is cut to the `room` that the record has left for results.
    pub fn of(departure: &Departure, room: &Cell<usize>) -> Self {
        let to = match departure.to.clone() {
            Destination::Runs => DestinationForm::Runs,
            Destination::Worker { attempt, deferrals } => {
                DestinationForm::Worker { attempt, deferrals }
            }
            Destination::Dead { reason, error, attempts } => {
                DestinationForm::Dead { reason, error, attempts }
            }
            Destination::Done(success) => {
                let Success { attempts, last_error, mut result, is_kept } = *success;
                let allowed = if is_kept { room.get() } else { 0 };
                if result.body.len() > allowed {
                    result = result.cut_to(allowed).into();
                }
                room.set(room.get() - result.body.len());
                DestinationForm::Done { attempts, last_error, result, is_kept }
            }
            Destination::Stored => DestinationForm::Stored,
        };
        Self { run: departure.run, to }
    }

    pub fn made_at(self, at: Time) -> Departure {
        let to = match self.to {
            DestinationForm::Runs => Destination::Runs,
            DestinationForm::Worker { attempt, deferrals } => {
                Destination::Worker { attempt, deferrals }
            }
            DestinationForm::Dead { reason, error, attempts } => {
                Destination::Dead { reason, error, attempts }
            }
            DestinationForm::Done { attempts, last_error, result, is_kept } => {
                Destination::Done(Success { attempts, last_error, result, is_kept }.into())
            }
            DestinationForm::Stored => Destination::Stored,
        };
        Departure { run: self.run, to, at }
    }
}
