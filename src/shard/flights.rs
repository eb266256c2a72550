//! Sends cleared runs when they are due, without waiting for earlier ones to be acknowledged.
//!
//! The runs that leave together are a *flight*. A constant delay does not change the spacing of
//! runs, so a flight is late only by as much as its acknowledgement takes longer than usual. Once
//! the oldest flight is later than the slack, nothing more is sent. So a stall bunches one round
//! trip's worth of runs at most (G2), and their keys are then charged for the delay.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{CONFIRM_DELAY, Job, LineIndex, LineRecord, Pace, Record, Shard};
use crate::model::{LineId, Time};
use crate::throttle::{Input, RunKey, SLACK, Scope, Sent};

/// So many runs may be on their way by one route when the server is near, which takes it about the
/// slack. A distant one allows as many more as it takes to send 50,000 a second.
const NEAR_WINDOW: u32 = 512;
/// Well below the backlog of 10,000 publishes at which a newer server's stream refuses them.
const LARGEST_WINDOW: u32 = 4096;

/// A stream acknowledges what it stores. Workers' requests are followed by an echo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Stream,
    Workers,
}

#[derive(Clone, Debug)]
pub struct Flight {
    pub route: Route,
    /// Its departures, at its time. It is never stored.
    pub record: Arc<Record>,
    /// The earliest time as of which one of its runs was charged.
    charged_at: Time,
    cost: u32,
}

#[derive(Debug, Default)]
pub(super) struct Flights {
    windows: [Window; 2],
    /// How many flights have runs of each line.
    by_line: HashMap<LineId, u32>,
    /// Cleared runs may be sent until then. After that, another owner may have taken over.
    pub owned_until: Time,
}

/// What is on its way by one route.
#[derive(Debug, Default)]
struct Window {
    /// When each line's next cleared run is due.
    timers: BTreeSet<(Time, LineIndex)>,
    /// The lines that are due, and wait for their last run to be acknowledged.
    held: Vec<LineIndex>,
    /// The runs that have started since the last flight.
    boarding: Vec<LineRecord>,
    boarding_charged_at: Option<Time>,
    unacknowledged: VecDeque<Flight>,
    cost: u32,
    round_trip: Duration,
    /// Until then, the route is known to work.
    trusted_until: Time,
    careful_until: Time,
    has_failed: bool,
}

impl Route {
    pub const ALL: [Self; 2] = [Self::Stream, Self::Workers];
}

impl Window {
    /// If the server refused a key's run and took the next, they would be out of order (G4). So
    /// unless the route has just worked, each run waits for the one before it.
    fn is_careful(&self, now: Time) -> bool {
        now < self.careful_until || now > self.trusted_until
    }

    fn closes_at(&self) -> Time {
        let overdue = |flight: &Flight| flight.charged_at + self.round_trip + SLACK;
        match self.has_failed {
            true => Time::ZERO,
            false => self.unacknowledged.iter().map(overdue).min().unwrap_or(Time::NEVER),
        }
    }
}

impl Flights {
    pub fn has_runs_of(&self, line: &LineId) -> bool {
        !self.by_line.is_empty() && self.by_line.contains_key(line)
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = &Flight> {
        self.windows.iter().flat_map(|window| &window.unacknowledged)
    }

    pub fn move_timer(&mut self, index: LineIndex, old: Time, route: Route, new: Time) {
        if old != Time::NEVER {
            self.windows.iter_mut().for_each(|window| _ = window.timers.remove(&(old, index)));
        }
        if new != Time::NEVER {
            self.windows[route as usize].timers.insert((new, index));
        }
    }
}

impl Shard {
    /// The usual time from sending by that route to the acknowledgement.
    pub fn handle_round_trip(&mut self, route: Route, usual: Duration) {
        self.flights.windows[route as usize].round_trip = usual;
    }

    /// Until then, a key has one run at a time on its way to the stream.
    pub fn be_careful_until(&mut self, until: Time) {
        let window = &mut self.flights.windows[Route::Stream as usize];
        window.careful_until = window.careful_until.max(until);
    }

    /// When [`poll_sends`](Self::poll_sends) has something, unless an acknowledgement comes first.
    pub fn next_send(&self, now: Time) -> Time {
        let next = Route::ALL.into_iter().filter(|&route| self.room_in(route, now) > 0);
        let next = next.filter_map(|route| self.flights.windows[route as usize].timers.first());
        next.map(|&(at, _)| at).min().unwrap_or(Time::NEVER)
    }

    /// The turns of the lines whose cleared runs are due. They may be had during a commit.
    pub fn poll_sends(&mut self, now: Time) -> Vec<Job> {
        let mut jobs = Vec::new();
        for route in Route::ALL {
            let (room, mut due) = (self.room_in(route, now), Vec::new());
            let window = &mut self.flights.windows[route as usize];
            let is_careful = window.is_careful(now);
            while due.len() < room as usize
                && let Some(&(_, index)) = window.timers.first().filter(|&&(at, _)| at <= now)
            {
                window.timers.pop_first();
                match is_careful && self.flights.by_line.contains_key(&self.lines[index].id) {
                    true => window.held.push(index),
                    false => due.push(index),
                }
            }
            let budget = if is_careful { 1 } else { room / due.len().max(1) as u32 };
            jobs.extend(due.into_iter().map(|index| self.job(index, now, Scope::Send, budget)));
        }
        jobs
    }

    /// After the reports on those turns. The driver sends each flight at once, and says when it
    /// was acknowledged. Once a route's flight has failed, it sends that one again, in order.
    pub fn poll_flights(&mut self, now: Time) -> Vec<Flight> {
        self.update_permits();
        let mut flights = Vec::new();
        for (route, window) in Route::ALL.into_iter().zip(&mut self.flights.windows) {
            let Some(charged_at) = window.boarding_charged_at.take() else { continue };
            let lines = std::mem::take(&mut window.boarding);
            let record =
                Arc::new(Record { at: now, marks: self.marks, lines, ..Record::default() });
            let cost = record.departures().map(|(_, departure)| departure.run.cost()).sum();
            self.broker.handle_departures(&record);
            let flight = Flight { route, record, charged_at, cost };
            window.cost += cost;
            window.unacknowledged.push_back(flight.clone());
            flights.push(flight);
        }
        flights
    }

    /// Nothing more is sent by that route until all of its flights are acknowledged.
    pub fn handle_failed_flight(&mut self, route: Route) {
        self.flights.windows[route as usize].has_failed = true;
    }

    /// The route's oldest flight has arrived as if it had been sent `at`, with the usual delay.
    pub fn handle_acknowledged(&mut self, route: Route, at: Time, now: Time) -> Pace {
        let window = &mut self.flights.windows[route as usize];
        let flight = window.unacknowledged.pop_front().expect("each flight is acknowledged once");
        window.cost -= flight.cost;
        if !window.has_failed {
            window.trusted_until = flight.record.at + 2 * window.round_trip + 2 * SLACK;
        }
        window.has_failed &= !window.unacknowledged.is_empty();
        for index in std::mem::take(&mut window.held) {
            let send_at = self.lines.get(index).map_or(Time::NEVER, |entry| entry.outlook.send_at);
            window.timers.extend((send_at != Time::NEVER).then_some((send_at, index)));
        }
        for line in &flight.record.lines {
            let count = self.flights.by_line.get_mut(&line.id).expect("its flights are counted");
            *count -= 1;
            if *count == 0 {
                self.flights.by_line.remove(&line.id);
            }
        }
        self.broker.handle_sent(&flight.record, at);
        if at > flight.charged_at + SLACK {
            self.charge_for_lateness(&flight, at, now);
        }
        match at > flight.charged_at + SLACK / 2 {
            true => Pace::Late,
            false => {
                flight.record.lines.iter().map(|it| self.pace_of(&it.id)).fold(Pace::Idle, Ord::max)
            }
        }
    }

    /// Takes in the cleared runs that a line has started.
    pub(super) fn board(&mut self, index: LineIndex, Sent { runs, charged_at }: Sent) {
        let Some((_, first)) = runs.first() else { return };
        let route = if first.is_request() { Route::Workers } else { Route::Stream };
        let id = self.line_id(index).clone();
        let mut line = LineRecord::new(id.clone(), Default::default());
        let touch = self.touched.entry(index).or_default();
        let starts = runs.iter().map(|(run, it)| Input::Sent { place: run.place(), at: it.at });
        touch.inputs.splice(touch.given..touch.given, starts);
        touch.given += runs.len();
        for (run, departure) in runs {
            if departure.is_request() {
                self.attempts.update(RunKey::new(&id.function, run.event()), index, &run);
            }
            line.spent += u64::from(run.charge());
            line.departures.push(departure);
        }
        *self.flights.by_line.entry(id).or_default() += 1;
        let window = &mut self.flights.windows[route as usize];
        window.boarding.push(line);
        window.boarding_charged_at = window.boarding_charged_at.into_iter().chain(charged_at).min();
    }

    /// The runs that were sent behind a late flight have arrived no sooner than it.
    fn charge_for_lateness(&mut self, flight: &Flight, at: Time, now: Time) {
        let mut spent =
            HashMap::<_, u64>::from_iter(flight.record.lines.iter().map(|it| (&it.id, it.spent)));
        let behind = &self.flights.windows[flight.route as usize].unacknowledged;
        for line in behind.iter().flat_map(|later| &later.record.lines) {
            spent.entry(&line.id).and_modify(|spent| *spent += line.spent);
        }
        let late = flight.record.lines.iter().map(|line| (&line.id, spent[&line.id]));
        for (id, spent) in Vec::from_iter(late.filter(|&(_, spent)| spent > 0)) {
            self.queue_late_charge(id, spent, at, now + CONFIRM_DELAY);
        }
    }

    /// The cost of the runs that may leave by a route now.
    fn room_in(&self, route: Route, now: Time) -> u32 {
        let window = &self.flights.windows[route as usize];
        if window.timers.is_empty() || now > window.closes_at().min(self.flights.owned_until) {
            return 0;
        }
        self.lookahead.scale(NEAR_WINDOW).min(LARGEST_WINDOW).saturating_sub(window.cost)
    }
}
