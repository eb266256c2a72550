//! Sends cleared runs on time, whatever else the shard's actor waits for.
//!
//! It sends each [`Flight`] once and never waits for it. A flight that fails goes to the
//! [`Outbox`](super::outbox::Outbox) in the next round, which takes the time to store it safely.

use std::collections::VecDeque;
use std::future::ready;
use std::sync::Arc;

use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::Instant;

use super::bodies::{BODY_IS_GONE, Entries};
use super::cleared::ClearedBodies;
use super::keys::Keys;
use super::observe::observe;
use super::sender::Sent;
use super::time::ShardTime;
use super::unsent::{Depth, Unsent};
use super::workers::{Delivery, Echo, Workers};
use crate::cluster::ShardId;
use crate::model::Time;
use crate::node::clock::sleep_towards;
use crate::node::role::ready_now;
use crate::node::stalls::StallWatch;
use crate::node::{Halt, ShardContext};
use crate::protocol::Stream;
use crate::shard::{Flight, Job, LineIndex, Record, Route, Shard};
use crate::store::{self, Acknowledgement, StoreError};
use crate::throttle::{SLACK, SizedBody};

/// The pure shard, and all that it takes to keep its cleared runs going.
pub struct Pacer {
    pub shard: Shard,
    pub keys: Keys,
    pub workers: Workers,
    pub bodies: ClearedBodies,
    pub time: ShardTime,
    /// The lines whose actors have panicked.
    pub panicked: Vec<LineIndex>,
    context: Arc<ShardContext>,
    id: ShardId,
    stalls: StallWatch,
    /// The flights to the stream that have no answer yet, and their acknowledgements.
    unanswered: VecDeque<(Sending, Instant)>,
    acknowledgements: FuturesOrdered<Acknowledgement>,
    /// A flight to the stream that has failed, and all that were answered after it.
    failed: Vec<Answered>,
    /// The flights to workers, by the numbers of their echoes.
    requests: VecDeque<(u64, Sending)>,
    /// The echo of requests that were no flight.
    other_echo: Option<Echo>,
}

pub struct Sending {
    pub record: Arc<Record>,
    pub entries: Entries,
}

pub struct Answered {
    pub flight: Sending,
    pub is_stored: bool,
}

impl Pacer {
    pub fn new(
        context: Arc<ShardContext>,
        id: ShardId,
        shard: Shard,
        keys: Keys,
        workers: Workers,
        time: ShardTime,
    ) -> Self {
        let (bodies, panicked, unanswered) = Default::default();
        let (acknowledgements, failed, requests, other_echo) = Default::default();
        Self {
            shard,
            keys,
            workers,
            bodies,
            time,
            panicked,
            stalls: context.stalls.watch(id),
            context,
            id,
            unanswered,
            acknowledgements,
            failed,
            requests,
            other_echo,
        }
    }

    /// Waits for `work`, and sends what falls due meanwhile.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Halt> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                output = &mut work => return Ok(output),
                () = self.wait(false) => self.step().await?,
            }
        }
    }

    /// Returns when [`step`](Self::step) may have something to do. Unless it is to `hear_replies`,
    /// it leaves them in their bounded queue for as long as it can.
    pub async fn wait(&mut self, hear_replies: bool) {
        let now = self.time.now();
        let due = if self.workers.echoes.is_empty() { self.shard.next_send(now) } else { now };
        let hears = hear_replies || self.workers.awaits_echo();
        let outcome = tokio::select! {
            biased;
            Some(outcome) = self.acknowledgements.next() => outcome,
            () = self.workers.receive_one(&mut self.shard), if hears => return,
            () = sleep_towards(due, now) => return,
        };
        self.handle_acknowledgement(outcome);
    }

    /// Takes in the answers that have come, and sends the cleared runs that are due.
    pub async fn step(&mut self) -> Result<(), Halt> {
        while let Some(outcome) = ready_now(&mut self.acknowledgements) {
            self.handle_acknowledgement(outcome);
        }
        let now = self.time.now();
        if self.workers.awaits_echo() || self.shard.next_send(now) <= now {
            // A 429 may be among the replies.
            self.workers.receive_all(&mut self.shard);
        }
        self.handle_echoes();
        let is_stalled = |route| self.stalls.any_at(route, self.context.now());
        let jobs = self.shard.poll_sends(now, is_stalled);
        if jobs.is_empty() {
            return Ok(());
        }
        self.run(jobs, now).await?;
        for flight in self.shard.poll_flights(now) {
            self.expect_stall(flight.route);
            self.send(flight).await;
        }
        Ok(())
    }

    /// Gives lines their turns. Returns the bodies that their next ones will need.
    pub async fn run(&mut self, jobs: Vec<Job>, now: Time) -> Result<Vec<SizedBody>, Halt> {
        let turns = self.keys.run(jobs).await?;
        let upcoming = turns.reports.iter().flat_map(|report| report.upcoming).flatten().collect();
        turns.reports.into_iter().for_each(|report| self.shard.handle_report(report, now));
        turns.panicked.iter().for_each(|&index| self.shard.handle_panic(index));
        self.panicked.extend(turns.panicked);
        Ok(upcoming)
    }

    /// Sends a record's requests, and returns once the server has passed them on. Without any, that
    /// is when the shard has all the replies that have reached the server by now.
    pub async fn request(&mut self, record: &Record, entries: &Entries) -> Result<Echo, Halt> {
        self.workers.send(record, entries, &mut self.shard).await;
        self.until(|pacer| pacer.other_echo.is_some()).await?;
        let echo = self.other_echo.take().expect("it has just come");
        self.note_deliveries(record, &echo);
        Ok(echo)
    }

    /// Waits for the answers to the flights that left up to `time`. If one has failed, returns it
    /// and all behind it, each of which then needs [`land`](Self::land).
    pub async fn await_flights(&mut self, time: Time) -> Result<Vec<Answered>, Halt> {
        self.until(|pacer| {
            let is_awaited = |flight: &Sending| flight.record.at <= time;
            let stored = pacer
                .unanswered
                .front()
                .is_none_or(|(flight, _)| pacer.failed.is_empty() && !is_awaited(flight));
            stored && pacer.requests.front().is_none_or(|(_, flight)| !is_awaited(flight))
        })
        .await?;
        Ok(std::mem::take(&mut self.failed))
    }

    /// Tells the shard what became of the route's oldest flight.
    pub fn land(&mut self, route: Route, record: &Record, sent: &Sent) {
        observe(&self.context, self.id, &self.shard, record, sent);
        let usual = self.context.round_trips.usual(route);
        self.shard.handle_round_trip(route, usual);
        let (at, now) = (sent.at + self.time.lead(), self.time.now());
        let pace = self.shard.handle_acknowledged(route, at, now);
        self.context.budget.adapt(pace, usual);
        self.expect_stall(route);
    }

    /// Tells the other shards when this one's booked runs will be overdue. They wait for three
    /// lookaheads at most: a pool stops booking after two without a report, and books one ahead.
    fn expect_stall(&mut self, route: Route) {
        let round_trips = &self.context.round_trips;
        let span = self.shard.bookings_under_way_since(route).map(|since| {
            let overdue = since - self.time.lead() + round_trips.usual(route) + SLACK;
            overdue..overdue + 3 * round_trips.lookahead().for_grants()
        });
        self.stalls.expect(route, span);
    }

    async fn until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<(), Halt> {
        while !is_done(self) {
            self.wait(false).await;
            self.step().await?;
        }
        Ok(())
    }

    async fn send(&mut self, Flight { route, record }: Flight) {
        let flight = Sending { entries: self.bodies.take_for(&record), record };
        if route == Route::Workers {
            let echo = self.workers.send(&flight.record, &flight.entries, &mut self.shard).await;
            return self.requests.push_back((echo, flight));
        }
        let (unsent, sent) = (Unsent::of(&flight.record, &flight.entries), Instant::now());
        let acknowledgement = match unsent.only_stream() == Some(Stream::Runs) {
            true => {
                let mut messages = unsent.next_messages(&self.context, Depth::All, 0);
                self.context.nats.once().send_new(&mut messages).await
            }
            false => {
                self.shard.handle_failed_flight(route);
                ready(Err(StoreError::Unavailable(BODY_IS_GONE.into()))).boxed()
            }
        };
        self.acknowledgements.push_back(acknowledgement);
        self.unanswered.push_back((flight, sent));
    }

    fn handle_acknowledgement(&mut self, outcome: store::Result<u64>) {
        let (flight, sent) = self.unanswered.pop_front().expect("each flight has one answer");
        match outcome {
            Ok(last) if self.failed.is_empty() => {
                self.context.floors.note(Stream::Runs, last);
                let usual = self.context.round_trips.add_acknowledgement(Route::Stream, sent);
                let sent = Sent::new(self.context.now() - usual, flight.entries);
                self.land(Route::Stream, &flight.record, &sent);
            }
            Ok(_) => self.failed.push(Answered { flight, is_stored: true }),
            Err(error) => {
                self.context.nats.note(&error);
                self.shard.handle_failed_flight(Route::Stream);
                self.failed.push(Answered { flight, is_stored: false });
            }
        }
    }

    fn handle_echoes(&mut self) {
        while let Some(echo) = self.workers.echoes.pop_front() {
            let Some((_, flight)) = self.requests.pop_front_if(|it| it.0 == echo.number) else {
                self.other_echo = Some(echo);
                continue;
            };
            self.note_deliveries(&flight.record, &echo);
            if echo
                .deliveries
                .values()
                .any(|it| matches!(it, Delivery::NoWorkers | Delivery::Unknown))
            {
                self.shard.handle_failed_flight(Route::Workers);
            }
            let sent = Sent::new(echo.at.unwrap_or(self.context.now()), flight.entries);
            self.land(
                Route::Workers,
                &flight.record,
                &Sent { deliveries: echo.deliveries, ..sent },
            );
        }
    }

    fn note_deliveries(&mut self, record: &Record, echo: &Echo) {
        if echo.at.is_none() {
            self.shard.handle_requests_in_doubt(record);
        }
        for (function, &delivery) in echo.deliveries.iter().filter(|it| *it.1 != Delivery::Posted) {
            self.shard.handle_workers_found(
                function,
                delivery == Delivery::Reached,
                self.context.now(),
            );
        }
    }
}
