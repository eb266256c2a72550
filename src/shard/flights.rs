//! Sends cleared runs when they are due, without waiting for earlier ones to be acknowledged.
//!
//! The runs that leave together are a *flight*. A constant delay does not change the spacing of
//! runs, so a flight is late only by as much as its acknowledgement takes longer than usual. Once
//! the oldest flight is later than the slack, nothing more is sent. So a stall bunches one round
//! trip's worth of runs at most (G2), and their keys are then charged for the delay.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Commit, Job, LineIndex, LineRecord, Pace, Record, Shard};
use crate::model::{LineId, Time};
use crate::throttle::{ClearedStart, Input, Run, RunKey, SLACK, Scope};

/// So many runs may be on their way by one route when the server is near, which takes it about the
/// slack. A distant one allows as many more as it takes to send 50,000 a second.
const NEAR_WINDOW: u32 = 512;
/// Well below the backlog of 10,000 publishes at which a newer server's stream refuses them.
const LARGEST_WINDOW: u32 = 4096;

/// A stream is trusted for as long as runs are cleared ahead, but not for as long as an election
/// takes. An outage that began after the stream last worked has then not ended yet.
const LONGEST_TRUST: Duration = Duration::from_millis(500);
/// How often a line looks whether another shard's stall is over: as often as a timer can.
const LOOK_AGAIN: Duration = Duration::from_millis(1);

/// A stream acknowledges what it stores. Workers' requests are followed by an echo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Stream,
    Workers,
}

#[derive(Debug)]
pub struct Flight {
    pub route: Route,
    /// Its departures, at its time. It is never stored.
    pub record: Arc<Record>,
}

/// What a window remembers of a flight.
#[derive(Debug)]
pub(super) struct Unacknowledged {
    pub record: Arc<Record>,
    /// The run of each departure, as it was while it waited.
    pub runs: Vec<Run>,
    /// The earliest time as of which one of them was charged.
    charged_at: Time,
    has_booking: bool,
}

#[derive(Debug, Default)]
pub(super) struct Flights {
    windows: [Window; 2],
    /// How many flights have runs of each line.
    by_line: HashMap<LineId, u32>,
    /// Until then, the stream is known to take runs.
    trusted_until: Time,
    careful_until: Time,
    /// The latest charge that is not at the time of a record: for a run that was cleared, left late
    /// or is in doubt.
    pub last_sent: Time,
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
    started: Vec<(LineId, Vec<ClearedStart>)>,
    unacknowledged: VecDeque<Unacknowledged>,
    cost: u32,
    round_trip: Duration,
    has_failed: bool,
}

impl Route {
    pub const ALL: [Self; 2] = [Self::Stream, Self::Workers];
}

impl Window {
    fn closes_at(&self) -> Time {
        let overdue = |flight: &Unacknowledged| flight.charged_at + self.round_trip + SLACK;
        match self.has_failed {
            true => Time::ZERO,
            false => self.unacknowledged.iter().map(overdue).min().unwrap_or(Time::NEVER),
        }
    }
}

impl Flights {
    /// If the stream refused a key's run and took the next, they would be out of order (G4). That
    /// happens where an outage ends. So unless the stream has just worked, each run of a key waits
    /// for the one before it.
    fn is_careful(&self, route: Route, now: Time) -> bool {
        route == Route::Stream && (now < self.careful_until || now > self.trusted_until)
    }

    pub fn has_runs_of(&self, line: &LineId) -> bool {
        !self.by_line.is_empty() && self.by_line.contains_key(line)
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = &Unacknowledged> {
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
        self.flights.careful_until = self.flights.careful_until.max(until);
    }

    pub fn is_careful(&self, now: Time) -> bool {
        now < self.flights.careful_until
    }

    /// Whether the runs that a commit clears would have to wait for each other, unless the driver
    /// finds that the stream has a leader.
    pub fn doubts_stream_for(&self, commit: &Commit, now: Time) -> bool {
        let follow_closely = |(id, runs): &(LineId, Vec<Run>)| {
            runs.len() > 1 && self.rules(&id.function).policy.worker.is_none()
        };
        let window = &self.flights.windows[Route::Stream as usize];
        // One short round trip fits the slack, and a busy route renews its trust by itself.
        let is_near = !window.round_trip.is_zero() && window.round_trip < SLACK / 4;
        let lapses =
            self.flights.trusted_until < now + self.lookahead.for_grants().min(LONGEST_TRUST);
        lapses && !is_near && window.cost == 0 && commit.cleared.iter().any(follow_closely)
    }

    /// The stream was in working order `at`.
    pub fn trust_stream(&mut self, at: Time) {
        self.flights.trusted_until = self.flights.trusted_until.max(at + self.trust_lasts());
    }

    /// When the route's oldest flight with a booked grant was charged.
    pub fn bookings_under_way_since(&self, route: Route) -> Option<Time> {
        let mut flights = self.flights.windows[route as usize].unacknowledged.iter();
        flights.find(|flight| flight.has_booking).map(|flight| flight.charged_at)
    }

    /// When [`poll_sends`](Self::poll_sends) has something, unless an acknowledgement comes first.
    pub fn next_send(&self, now: Time) -> Time {
        let next = Route::ALL.into_iter().filter(|&route| self.room_in(route, now) > 0);
        let next = next.filter_map(|route| self.flights.windows[route as usize].timers.first());
        next.map(|&(at, _)| at).min().unwrap_or(Time::NEVER)
    }

    /// The turns of the lines whose cleared runs are due. They may be had during a commit. Lines
    /// with named limits wait while another shard has found that their route `is_stalled`.
    pub fn poll_sends(&mut self, now: Time, is_stalled: impl Fn(Route) -> bool) -> Vec<Job> {
        let mut jobs = Vec::new();
        for route in Route::ALL {
            let (room, mut due) = (self.room_in(route, now), Vec::new());
            let is_careful = self.flights.is_careful(route, now);
            let window = &mut self.flights.windows[route as usize];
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
            for index in due {
                match self.rules(&self.line_id(index).function).policy.limited && is_stalled(route)
                {
                    true => self.set_send_time(index, now + LOOK_AGAIN),
                    false => jobs.push(self.job(index, now, Scope::Send, budget)),
                }
            }
        }
        jobs
    }

    /// After the reports on those turns. The driver sends each flight at once, and says when it
    /// was acknowledged. Once a route's flight has failed, it sends that one again, in order.
    pub fn poll_flights(&mut self, now: Time) -> Vec<Flight> {
        self.update_permits(now);
        let mut flights = Vec::new();
        for (route, window) in Route::ALL.into_iter().zip(&mut self.flights.windows) {
            let (mut lines, mut runs, mut charged_at) = (Vec::new(), Vec::new(), now);
            for (id, started) in window.started.drain(..) {
                let mut line = LineRecord::new(id, Default::default());
                for sent in started {
                    line.spent += u64::from(sent.before.charge());
                    line.departures.push(sent.departure);
                    runs.push(sent.before);
                    charged_at = charged_at.min(sent.charged_at);
                }
                lines.push(line);
            }
            if lines.is_empty() {
                continue;
            }
            let record =
                Arc::new(Record { at: now, marks: self.marks, lines, ..Record::default() });
            self.flights.last_sent = now;
            let has_booking = self.broker.handle_departures(&record);
            window.cost += runs.iter().map(|run| run.info.cost()).sum::<u32>();
            window.unacknowledged.push_back(Unacknowledged {
                record: record.clone(),
                runs,
                charged_at,
                has_booking,
            });
            flights.push(Flight { route, record });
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
        window.cost -= flight.runs.iter().map(|run| run.info.cost()).sum::<u32>();
        let has_worked = !window.has_failed && route == Route::Stream;
        window.has_failed &= !window.unacknowledged.is_empty();
        for index in std::mem::take(&mut window.held) {
            if let Some(send_at) = self.lines.get(index).map(|entry| entry.outlook.send_at) {
                self.set_send_time(index, send_at);
            }
        }
        for line in &flight.record.lines {
            let count = self.flights.by_line.get_mut(&line.id).expect("its flights are counted");
            *count -= 1;
            if *count == 0 {
                self.flights.by_line.remove(&line.id);
            }
        }
        if has_worked {
            self.trust_stream(flight.record.at);
        }
        self.broker.handle_sent(&flight.record, at, now);
        self.note_stored(&flight.record, now);
        if at > flight.charged_at + SLACK {
            self.charge_for_lateness(route, &flight, at, now);
        }
        match at > flight.charged_at + SLACK / 2 {
            true => Pace::Late,
            false => {
                flight.record.lines.iter().map(|it| self.pace_of(&it.id)).fold(Pace::Idle, Ord::max)
            }
        }
    }

    /// Takes in the cleared runs that a line has started.
    pub(super) fn add_to_flight(&mut self, index: LineIndex, runs: Vec<ClearedStart>) {
        let Some(first) = runs.first() else { return };
        let route = if first.departure.is_request() { Route::Workers } else { Route::Stream };
        let (id, touch) = (self.lines[index].id.clone(), self.touched.entry(index).or_default());
        let starts =
            runs.iter().map(|it| Input::Sent { place: it.before.place(), at: it.departure.at });
        touch.inputs.splice(touch.given..touch.given, starts);
        touch.given += runs.len();
        // A worker may reply before the next record.
        for run in runs.iter().filter_map(|sent| sent.after) {
            self.attempts.update(RunKey::new(&id.function, run.event()), index, &run);
        }
        *self.flights.by_line.entry(id.clone()).or_default() += 1;
        self.flights.windows[route as usize].started.push((id, runs));
    }

    /// The runs that were sent behind a late flight have arrived no sooner than it.
    fn charge_for_lateness(&mut self, route: Route, flight: &Unacknowledged, at: Time, now: Time) {
        let mut spent =
            HashMap::<_, u64>::from_iter(flight.record.lines.iter().map(|it| (&it.id, it.spent)));
        let behind = &self.flights.windows[route as usize].unacknowledged;
        for line in behind.iter().flat_map(|later| &later.record.lines) {
            spent.entry(&line.id).and_modify(|spent| *spent += line.spent);
        }
        let late = flight.record.lines.iter().map(|line| (&line.id, spent[&line.id]));
        for (id, spent) in Vec::from_iter(late.filter(|&(_, spent)| spent > 0)) {
            self.queue_late_charge(id, spent, at, now);
        }
    }

    fn trust_lasts(&self) -> Duration {
        (2 * self.lookahead.for_runs()).min(LONGEST_TRUST)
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
