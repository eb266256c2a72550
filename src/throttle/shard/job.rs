//! What a shard asks of a key's actor, and what it hears back.

use std::time::Duration;

use super::SlotId;
use crate::model::FunctionName;
use crate::throttle::{BodyRef, Effects, Gate, Input, Line, Outlook, Summary, Turn};

/// A key whose next run is further off than this gives up its actor.
const SOON: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Job {
    pub slot: SlotId,
    pub function: FunctionName,
    /// Present if the key was hibernating.
    pub line: Option<Box<Line>>,
    pub may_stay_awake: bool,
    pub(super) inputs: Vec<Input>,
    pub(super) turn: Turn,
    pub(super) effects: Effects,
}

#[derive(Debug)]
pub struct Report {
    pub slot: SlotId,
    /// Present if the key hibernates.
    pub line: Option<Box<Line>>,
    pub upcoming: [Option<BodyRef>; 2],
    pub(super) summary: Summary,
    pub(super) outlook: Outlook,
    pub(super) effects: Effects,
}

impl Job {
    /// `held` is the line that the actor keeps between jobs.
    pub fn run(mut self, held: &mut Option<Box<Line>>, gate: &mut dyn Gate) -> Report {
        let mut line = self.line.or(held.take()).expect("the job or the actor has the line");
        let Turn { rules, now, .. } = self.turn;
        for input in &self.inputs {
            line.absorb(input, &rules, now, &mut self.effects);
        }
        line.turn(&self.turn, gate, &mut self.effects);
        let (summary, outlook) = (line.summary(), line.outlook(&rules, now));
        let busy = outlook.waiting > 0 && outlook.due <= now + SOON;
        let upcoming = if busy { line.upcoming() } else { [None; 2] };
        *held = Some(line);
        let line = held.take_if(|_| !(busy && self.may_stay_awake));
        Report { slot: self.slot, line, upcoming, summary, outlook, effects: self.effects }
    }
}
