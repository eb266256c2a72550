//! What a line did since the last commit.

use super::{EndedAttempt, Place};
use crate::model::{Blocker, BlockerSet};
use crate::throttle::{Departure, Run, Ticket};

#[derive(Debug, Default)]
pub struct Effects {
    edits: Vec<Edit>,
    pub arrivals: Arrivals,
    pub departures: Vec<Departure>,
    /// Units charged for the departures.
    pub spent: u64,
    /// Bodies that the line has begun to need.
    pub pinned: Vec<Run>,
    /// Bodies that it needs only until the departures have left.
    pub unpinned: Vec<Run>,
    /// What blocked the line when these runs were turned away.
    pub refusals: Vec<(u64, Blocker)>,
    /// The runs that need their named limits next.
    pub asked: Option<Vec<Ticket>>,
    /// Runs that their workers no longer have.
    pub attempts_ended: Vec<EndedAttempt>,
    /// Whether the journal has anything to learn.
    pub changed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrivals {
    pub all: u32,
    /// Those that could not start at once.
    pub held: u32,
}

#[derive(Debug)]
struct Edit {
    place: Place,
    arrived: bool,
    ticket: Option<Ticket>,
}

impl Effects {
    pub(super) fn arrived(&mut self, ticket: Ticket) {
        self.arrivals.all += 1;
        self.arrivals.held += u32::from(ticket.run.first_blockers != BlockerSet::default());
        self.joined(ticket);
    }

    /// Records a run that is new to the journal, without counting it as an arrival.
    pub(super) fn joined(&mut self, ticket: Ticket) {
        self.pinned.push(ticket.run);
        self.edit(Edit { place: ticket.place(), arrived: true, ticket: Some(ticket) });
    }

    pub(super) fn updated(&mut self, ticket: Ticket) {
        self.edit(Edit { place: ticket.place(), arrived: false, ticket: Some(ticket) });
    }

    pub(super) fn finished(&mut self, ticket: &Ticket) {
        self.unpinned.push(ticket.run);
        self.edit(Edit { place: ticket.place(), arrived: false, ticket: None });
    }

    fn edit(&mut self, edit: Edit) {
        self.changed = true;
        self.edits.push(edit);
    }

    /// The last word on each run: tickets to write, and runs to strike out. A run that came and
    /// went between two commits is in neither.
    pub fn take_edits(&mut self) -> (Vec<Ticket>, Vec<Place>) {
        let (mut tickets, mut gone) = (Vec::new(), Vec::new());
        self.edits.sort_by_key(|edit| edit.place);
        for edits in self.edits.chunk_by(|a, b| a.place == b.place) {
            match edits[edits.len() - 1].ticket {
                Some(ticket) => tickets.push(ticket),
                None if edits[0].arrived => {}
                None => gone.push(edits[0].place),
            }
        }
        self.edits.clear();
        (tickets, gone)
    }
}
