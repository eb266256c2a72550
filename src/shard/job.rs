//! What a shard asks of a key's actor, and what it hears back.

use std::time::Duration;

use super::LineIndex;
use crate::throttle::{Effects, Input, Line, Outlook, Scope, SizedBody, Summary, Turn};

/// A key whose next run is further off than this gives up its actor. Waking takes microseconds, so
/// at one run a second an actor would only take memory.
const SOON: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Job {
    pub index: LineIndex,
    pub may_stay_awake: bool,
    /// Present if the line was hibernating.
    pub(super) line: Option<Box<Line>>,
    pub(super) inputs: Vec<Input>,
    pub(super) turn: Turn,
    pub(super) effects: Effects,
}

#[derive(Debug)]
pub struct Report {
    pub index: LineIndex,
    /// Present if the line hibernates.
    pub line: Option<Box<Line>>,
    /// Bodies that its next turns will need.
    pub upcoming: [Option<SizedBody>; 2],
    pub(super) scope: Scope,
    pub(super) summary: Summary,
    pub(super) outlook: Outlook,
    pub(super) effects: Effects,
}

impl Job {
    /// `awake` is where the actor keeps its line between two jobs.
    pub fn run(mut self, awake: &mut Option<Box<Line>>) -> Report {
        let mut line = self.line.or(awake.take()).expect("the job or the actor has the line");
        let Turn { rules, now, scope, .. } = self.turn;
        for input in &self.inputs {
            line.handle_input(input, &self.turn.workers.node, &rules, now, &mut self.effects);
        }
        line.turn(&self.turn, &mut self.effects);
        let (summary, outlook) = (line.summary(), line.outlook(&rules, now));
        let is_busy = outlook.waiting > 0 && outlook.due.min(outlook.send_at) <= now + SOON;
        let upcoming = if is_busy { line.upcoming(self.turn.budget) } else { [None; 2] };
        *awake = Some(line);
        let line = awake.take_if(|_| !(is_busy && self.may_stay_awake));
        Report { index: self.index, line, upcoming, scope, summary, outlook, effects: self.effects }
    }
}
