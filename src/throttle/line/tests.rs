//! G2 and G3 for one line, against a model in whole numbers.

use std::time::Duration;

use fastrand::Rng;

use crate::model::{Policy, Rank, Rate, Time};
use crate::throttle::testing::{START, assert_never_too_fast, run, turn};
use crate::throttle::{Effects, Input, Line, Meter, Rules, RunInfo, Units};

const SEEDS: u64 = 150;
const WEEK: u64 = 7 * 24 * 3600;
const RATES: [(u32, u64); 10] = [
    (1, WEEK),
    (13, WEEK),
    (7, 60),
    (3, 1),
    (100, 1),
    (499, 1),
    (2000, 1),
    (10_000, 1),
    (999_983, 7),
    (Rate::MAX_UNITS, 1),
];

struct Case {
    random: Rng,
    rate: Rate,
    /// The time and the weight of each.
    arrivals: Vec<(Time, u32)>,
}

impl Case {
    /// Runs come in clumps, with up to `gap` times a full bucket's refill between them.
    fn new(seed: u64, gap: f64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (limit, period) = RATES[seed as usize % RATES.len()];
        let burst = random.choice([1, 2, 10, limit.div_ceil(20)]).unwrap();
        let rate = Rate { limit, period: Duration::from_secs(period), burst };
        let refill = rate.period.mul_f64(f64::from(burst) / f64::from(limit));
        let (weights, mut time) = (random.choice([1..=1, 0..=burst]).unwrap(), START);
        let arrival = |_| {
            if random.u8(..8) == 0 {
                time = time + refill.mul_f64(random.f64() * gap);
            }
            (time, random.u32(weights.clone()))
        };
        let arrivals = (0..400).map(arrival).collect();
        Self { random, rate, arrivals }
    }

    /// When each run starts by textbook GCRA, counted in nanoseconds times the limit.
    fn ideal_starts(&self) -> Vec<Time> {
        let (limit, period) = (u128::from(self.rate.limit), self.rate.period.as_nanos());
        let (mut full_at, mut start) = (0, 0);
        let next = |&(arrival, weight): &(Time, u32)| {
            let cost = u128::from(weight) * period;
            let fits = u128::saturating_sub(full_at + cost, u128::from(self.rate.burst) * period);
            start = fits.max(start).max(u128::from(arrival.as_nanos()) * limit);
            full_at = start.max(full_at) + cost;
            Time::from_nanos(start.div_ceil(limit) as u64)
        };
        self.arrivals.iter().map(next).collect()
    }

    /// When each run leaves. `delay` is drawn for each timer and for each commit.
    fn drive(&mut self, budget: u32, delay: impl Fn(&mut Rng) -> Duration) -> Vec<Time> {
        let meter = Meter::new(self.rate, START, Units::default());
        let rules = Rules::new(Policy::default(), Some(meter));
        let (mut line, mut now, mut sent) = (Line::default(), START, Vec::new());
        let node = turn(rules, now, budget).workers.node;
        let mut arrivals = (0..).zip(&self.arrivals).peekable();
        while sent.len() < self.arrivals.len() {
            let next_arrival = arrivals.peek().map_or(Time::NEVER, |(_, arrival)| arrival.0);
            let due = line.outlook(&rules, now).due.min(next_arrival);
            assert_ne!(due, Time::NEVER, "the line stalls");
            if due > now {
                now = due + delay(&mut self.random);
            }
            let mut effects = Effects::default();
            while let Some((seq, &(enqueued, weight))) = arrivals.next_if(|(_, a)| a.0 <= now) {
                let input = Input::Arrival(
                    RunInfo { enqueued, ..run(seq + 1, weight) },
                    Rank::default(),
                    Default::default(),
                );
                line.handle_input(&input, &node, &rules, now, &mut effects);
            }
            line.turn(&turn(rules, now, budget), &mut effects);
            assert!(effects.changed, "the line spins");
            now = now + delay(&mut self.random);
            for departure in &effects.departures {
                sent.push(now);
                assert_eq!(departure.run.event.sequence(), sent.len() as u64, "out of order");
            }
            if let spent @ 1.. = effects.spent {
                line.handle_input(
                    &Input::SentLate { spent, at: now },
                    &node,
                    &rules,
                    now,
                    &mut effects,
                );
            }
        }
        sent
    }
}

fn jitter(random: &mut Rng) -> Duration {
    Duration::from_micros(random.u64(..5000))
}

#[test]
fn punctual_timers_give_the_ideal_times_to_the_nanosecond() {
    for seed in 0..SEEDS {
        let mut case = Case::new(seed, 8.0);
        let budget = case.random.choice([1, 7, 1000]).unwrap();
        assert_eq!(case.drive(budget, |_| Duration::ZERO), case.ideal_starts(), "seed {seed}");
    }
}

#[test]
fn no_span_holds_too_much_whatever_stalls() {
    for seed in 0..SEEDS {
        let mut case = Case::new(seed, 4.0);
        let (budget, period) = (case.random.choice([1, 7, 1000]).unwrap(), case.rate.period);
        let sent = case.drive(budget, |random| match random.u8(..20) {
            0 => period.mul_f64(random.f64() * 3.0),
            1..5 => Duration::from_micros(random.u64(15_000..60_000)),
            _ => jitter(random),
        });
        let weights = case.arrivals.iter().map(|&(_, weight)| weight);
        assert_never_too_fast(case.rate, sent.into_iter().zip(weights), &format!("seed {seed}"));
    }
}

#[test]
fn late_timers_do_not_add_up_in_a_backlog() {
    for seed in 0..SEEDS {
        let mut case = Case::new(seed, 0.0);
        for (sent, ideal) in case.drive(1000, jitter).into_iter().zip(case.ideal_starts()) {
            assert!(sent >= ideal, "seed {seed}: early");
            assert!(sent.since(ideal) <= Duration::from_millis(15), "seed {seed}: behind");
        }
    }
}

#[test]
#[should_panic(expected = "too fast")]
fn the_check_of_spans_sees_a_run_past_the_slack() {
    let rate = Rate { limit: 1, period: Duration::from_secs(1), burst: 1 };
    let starts = [0, 5000, 5990, 6974].map(|millis| (START + Duration::from_millis(millis), 1));
    assert_never_too_fast(rate, starts, "two gaps that are each within the slack");
}
