//! What a line needs to know of the attempts that went silent in other lines.

use serde::{Deserialize, Serialize};

use crate::model::Time;

/// From a worker's last sign of life for an attempt, to that attempt's timeout. If the worker died,
/// it did so within this span.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Silence {
    pub from: Time,
    pub to: Time,
}

impl Silence {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.from < other.to && other.from < self.to
    }
}

/// The defaults suit a caller whose workers never go silent.
pub trait Silences {
    fn note_silence(&mut self, _silence: Silence) {}

    /// Whether other attempts were silent during a silence that has been noted.
    fn overlap(&self, _silence: Silence) -> Overlap {
        Overlap::No
    }

    /// Takes the turn to be tried apart, unless another run has it at `now`.
    fn take_turn_apart(&mut self, _now: Time) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    No,
    /// None so far, but other attempts may be under way.
    NotYet,
    Yes,
}
