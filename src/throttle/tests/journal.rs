//! A shard under random inputs, against its own journal.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use crate::model::{FunctionName, LineId, OverLimit, Policy, Rank, RunId, Time, WorkerPolicy};
use crate::throttle::testing::{Driver, assert_never_too_fast, at, key, secs, throttle};
use crate::throttle::{
    BodyLog, BodyRef, Control, Destination, Effects, Input, Line, ShardState, Summary, Ticket,
    Turn, WorkerReply,
};

/// The size at which a snapshot is due, for the largest state that these inputs build.
const MAX_JOURNAL_TICKETS: usize = 10_000;

fn tickets(line: &Line) -> Vec<Ticket> {
    line.started_from(0).chain(line.queued_from(Line::FRONT)).collect()
}

/// All lines but those that may be forgotten.
fn lines(shard: &ShardState, now: Time) -> BTreeMap<LineId, (Option<Summary>, Vec<Ticket>)> {
    let state = |(id, line, _): (&LineId, &Line, _)| {
        let is_blank = line.blank_at(&shard.rules(&id.function)) <= now;
        (id.clone(), ((!is_blank).then(|| line.summary()), tickets(line)))
    };
    shard.lines().map(state).filter(|(_, state)| *state != (None, Vec::new())).collect()
}

fn pins(shard: &ShardState) -> [(Vec<u64>, u64); 2] {
    let pins = shard.pins();
    [BodyLog::Intake, BodyLog::Kept]
        .map(|body_log| (pins.chunks(body_log).collect(), pins.bytes(body_log)))
}

struct World {
    seed: u64,
    random: Rng,
    driver: Driver,
    functions: [FunctionName; 2],
}

impl World {
    fn new(seed: u64) -> Self {
        let functions = ["f", "g"].map(|name| name.parse().unwrap());
        let mut world = Self {
            seed,
            random: Rng::with_seed(seed),
            driver: Driver::new(Policy::default()),
            functions,
        };
        for function in world.functions.clone() {
            let policy = world.policy();
            world.driver.configure(&function, Some(policy));
        }
        world
    }

    fn sometimes<T>(&mut self, one_in: u8, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
        (self.random.u8(..one_in) == 0).then(|| make(&mut self.random))
    }

    fn policy(&mut self) -> Policy {
        let rate = throttle(self.random.u32(1..30), 1, self.random.u32(1..6)).rate;
        let concurrency = self.sometimes(2, |random| random.u32(1..4));
        Policy {
            limited: false,
            rate: rate.filter(|_| self.random.u8(..6) > 0),
            over_limit: self.sometimes(6, |_| OverLimit::Reject).unwrap_or_default(),
            max_wait: self.sometimes(3, |random| secs(random.u32(1..6))),
            max_waiting: self.sometimes(3, |random| random.u64(..10)),
            worker: self.sometimes(2, |random| WorkerPolicy {
                max_duration: random.bool().then(|| secs(random.u32(1..6))),
                concurrency,
                timeout: secs(random.u32(1..4)),
                attempts: random.u32(1..4),
                backoff: secs(0.3),
                max_in_flight: random.u32(1..20),
            }),
        }
    }

    fn line(&mut self) -> LineId {
        let function = self.functions[self.random.usize(..2)].clone();
        LineId { function, ..key(&self.random.u8(..5).to_string()) }
    }

    fn control(&mut self) -> Control {
        match self.random.u8(..7) {
            0 => Control::Pause,
            1 => Control::Cooldown { until: self.driver.now + secs(self.random.f64() * 3.0) },
            2 => Control::Reset,
            3 => Control::Cancel { through: self.driver.shard.marks.event_seq },
            4 => Control::ResumeAll,
            _ => Control::Resume,
        }
    }

    /// Any reply to any recent request, so many are late or repeated.
    fn reply(&mut self) {
        let requests =
            self.driver.sent.iter().filter(|sent| matches!(sent.to, Destination::Worker { .. }));
        let Some(sent) = requests.rev().nth(self.random.usize(..8)).cloned() else { return };
        let reply = match self.random.u8(..10) {
            0 => WorkerReply::Progress,
            7 => WorkerReply::Requeue,
            1 => WorkerReply::RateLimited { until: None },
            2 | 3 => WorkerReply::Failed { error: "500".into(), not_before: None },
            4 => WorkerReply::Fatal("400".into()),
            5 => WorkerReply::NoWorkers,
            6 => WorkerReply::Unknown,
            _ => WorkerReply::Done,
        };
        self.driver.reply_to(&sent, reply);
    }

    fn disturb(&mut self) {
        let (line, control) = (self.line(), self.control());
        match self.random.u8(..60) {
            0 => {
                let policy = Some(self.policy()).filter(|_| self.random.u8(..8) > 0);
                self.driver.configure(&line.function, policy);
            }
            1 => self.driver.control_function(&line.function, control),
            2..6 => self.driver.shard.receive(&line, Input::Control(control)),
            6 => self.driver.has_workers = self.random.u8(..4) > 0,
            7 => self.driver.quota = self.random.choice([1, 3, 100]).unwrap(),
            8..13 => {
                let tickets = self.driver.shard.line(&line).map(tickets).unwrap_or_default();
                let Some(ticket) = self.random.choice(tickets) else { return };
                let to = BodyRef::new(BodyLog::Kept, self.random.u64(..9), 0);
                let inputs = [
                    Input::Cancel { seq: ticket.run.seq },
                    Input::Moved { place: ticket.place(), to },
                ];
                self.driver.shard.receive(&line, self.random.choice(inputs).unwrap());
            }
            13..36 => self.reply(),
            _ => {
                for _ in 0..self.random.u8(1..5) {
                    let rank =
                        Rank { exempt: self.random.u8(..12) == 0, priority: self.random.i64(0..2) };
                    self.driver.arrive(&line, self.random.u32(..4), rank);
                }
            }
        }
    }

    /// A few inputs, and then one round, in which lines may be lost, or all that is due.
    fn step(&mut self) {
        (0..self.random.u8(..6)).for_each(|_| self.disturb());
        self.driver.commit_time = self.sometimes(20, |_| secs(0.1)).unwrap_or_default();
        self.driver.now = self.driver.now + Duration::from_millis(self.random.u64(..150));
        if self.random.bool() {
            self.driver.run_until(self.driver.now);
            if self.random.u8(..4) == 0 {
                self.assert_no_stall();
            }
            return;
        }
        let jobs = self.driver.plan();
        let loses = !jobs.is_empty() && self.random.u8(..60) == 0;
        for job in jobs {
            if loses { self.driver.lose(job) } else { self.driver.work(job) }
        }
        self.driver.commit(false);
        if loses {
            self.assert_replays(self.driver.snapshot_at);
            self.driver.run_until(self.driver.now + secs(1));
        }
    }

    /// A shard that says it has nothing to do has no line that would use a turn.
    fn assert_no_stall(&mut self) {
        self.driver.hibernate();
        for (id, line, _) in self.driver.shard.lines() {
            let (mut copy, mut effects) = (Line::default(), Effects::default());
            copy.redo(line.summary(), &tickets(line), &[]);
            let turn = Turn {
                rules: self.driver.shard.rules(&id.function),
                now: self.driver.now,
                quota: 1,
            };
            copy.turn(&turn, &mut self.driver.gate(&id.function), &mut effects);
            // A turn at a shut gate may note what blocks a new head, which moves no run.
            let stages =
                |it: &Line| Vec::from_iter(tickets(it).iter().map(|t| (t.run.seq, t.progress)));
            assert_eq!(stages(&copy), stages(line), "seed {}: {id:?} stalls: {line:?}", self.seed);
        }
    }

    fn assert_replays(&mut self, from: usize) {
        // Bodies that the last record let go are pinned only in memory, until the next one.
        self.driver.commit_time = Duration::ZERO;
        self.driver.round(true);
        self.driver.commit(true);
        self.driver.hibernate();
        let (live, replayed) = (&self.driver.shard, self.driver.replay(from));
        let (seed, now) = (self.seed, self.driver.now);
        let (live_lines, mut replayed_lines) = (lines(live, now), lines(&replayed, now));
        // A key that was forgotten while its function had no throttle may come back with its debt.
        replayed_lines.retain(|id, (_, tickets)| live.line(id).is_some() || !tickets.is_empty());
        assert_eq!(live_lines, replayed_lines, "seed {seed}");
        assert_eq!(pins(live), pins(&replayed), "seed {seed}");
        assert_eq!(live.marks, replayed.marks, "seed {seed}");
        for function in &self.functions {
            let totals = |shard: &ShardState| {
                shard.totals().find(|it| it.0 == function).map(|it| it.1).unwrap_or_default()
            };
            assert_eq!(totals(live), totals(&replayed), "seed {seed}");
            assert_eq!(live.rules(function), replayed.rules(function), "seed {seed}");
        }
        assert!(live.attempts().under_way().eq(replayed.attempts().under_way()), "seed {seed}");
        for sent in self.driver.sent.iter().rev().take(200) {
            let (seq, tag) = (sent.run.seq, RunId::function_tag(&sent.line.function));
            assert_eq!(
                live.line_of_started((seq, tag)),
                replayed.line_of_started((seq, tag)),
                "seed {seed}"
            );
        }
    }

    fn assert_drains(&mut self) {
        let (driver, seed) = (&mut self.driver, self.seed);
        driver.run_until(driver.now);
        driver.has_workers = true;
        self.functions
            .iter()
            .for_each(|function| driver.control_function(function, Control::ResumeAll));
        driver.run_until(driver.now + secs(100_000));
        driver.round(true);
        // That record may be the one that makes a snapshot due.
        if driver.shard.snapshot_is_due() {
            driver.round(false);
        }
        assert_eq!(driver.shard.lines().count(), 0, "seed {seed}");
        assert_eq!(pins(&driver.shard), [(vec![], 0), (vec![], 0)], "seed {seed}");
        assert!(
            driver.shard.totals().all(|(_, totals)| totals == Default::default()),
            "seed {seed}"
        );
        assert_eq!(driver.shard.next_due(), Time::NEVER, "seed {seed}");
        assert!(!driver.shard.is_unsettled(), "seed {seed}");

        let (mut seen, mut ended) = (BTreeSet::new(), BTreeSet::new());
        for sent in &driver.sent {
            assert!(!ended.contains(&sent.run.seq), "seed {seed}: {sent:?} had ended");
            seen.insert(sent.run.seq);
            if !matches!(sent.to, Destination::Worker { .. }) {
                ended.insert(sent.run.seq);
            }
        }
        assert_eq!(seen.len() as u64, driver.shard.marks.event_seq, "seed {seed}: a run is lost");
    }
}

#[test]
fn the_journal_holds_all_that_the_shard_knows() {
    for seed in 0..12 {
        let mut world = World::new(seed);
        for step in 1..=800 {
            world.step();
            if step % 200 == 0 {
                world.assert_replays(world.driver.snapshot_at);
                if world.random.bool() {
                    world.driver.restart();
                }
            }
        }
        world.assert_replays(0);
        assert!(world.driver.snapshot_at > 0, "seed {seed}: no snapshot");
        let kept = world.driver.journal[world.driver.snapshot_at..].iter().flat_map(|it| &it.lines);
        let size: usize = kept.map(|line| 3 + line.tickets.len() + line.gone.len()).sum();
        assert!(size < MAX_JOURNAL_TICKETS, "seed {seed}: the journal holds {size}");
        world.assert_drains();
    }
}

#[test]
fn a_snapshot_in_many_pieces_misses_no_run_that_moves_meanwhile() {
    let mut world = World::new(0);
    let worker = WorkerPolicy { timeout: secs(20), max_in_flight: 9999, ..WorkerPolicy::default() };
    let policy = Policy { worker: Some(worker), ..throttle(10, 1, 2500) };
    world.driver.configure(&key("").function, Some(policy));
    world.driver.send(&key("deep"), 7000);
    while world.driver.snapshot_at == 0 {
        world.driver.now = world.driver.now + secs(0.01);
        world.driver.arrive(
            &key("deep"),
            1,
            Rank { exempt: false, priority: world.random.i64(-1..2) },
        );
        world.driver.send(&key(&world.random.u8(..).to_string()), 1);
        world.reply();
        world.driver.round(false);
    }
    assert!(world.driver.journal.len() - world.driver.snapshot_at > 3);
    world.assert_replays(world.driver.snapshot_at);
}

#[test]
fn requests_that_reach_a_worker_are_never_too_fast() {
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let policy = throttle(random.choice([2, 40, 1000]).unwrap(), 1, random.u32(1..4));
        let mut driver = Driver::new(Policy { worker: Some(WorkerPolicy::default()), ..policy });
        let mut unheard = BTreeSet::new();
        driver.send(&key("a"), 400);
        while driver.sent.len() < 300 {
            driver.commit_time = secs(random.choice([0.001, 0.001, 0.001, 0.08]).unwrap());
            driver.shard.unpark(&key("a").function, 1);
            driver.now = driver.shard.next_due().max(driver.now) + secs(random.f64() * 0.03);
            driver.round(false);
            let index = driver.sent.len() - 1 - random.usize(..driver.sent.len().min(3));
            if random.bool() && unheard.insert(index) {
                driver.reply_to(&driver.sent[index].clone(), WorkerReply::NoWorkers);
            }
        }
        assert!(driver.now < at(1000), "seed {seed}: the line stalled");
        let heard = driver.sent.iter().enumerate().filter(|(index, _)| !unheard.contains(index));
        let starts = heard.filter(|(_, sent)| sent.is_start()).map(|(_, sent)| (sent.left, 1));
        assert_never_too_fast(policy.rate.unwrap(), starts, &format!("seed {seed}"));
    }
}
