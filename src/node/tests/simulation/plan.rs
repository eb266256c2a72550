//! What a seed decides before anything runs: the cluster, its configurations and its events.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::life::{LABELS, Life, WITH_HISTORY};
use super::limits;
use super::tenants::CUSTOM_RATE;
use crate::model::DeadReason::{self, Cancelled, Expired, Failed, Overflow, Overweight, Unmatched};
use crate::protocol::Names;
use crate::store::Message;

/// Events and faults come within this span.
pub const STORM: Duration = Duration::from_secs(5);

/// An event's name, the functions that it starts, and why their runs may be dead.
#[derive(Debug, PartialEq, Eq)]
pub struct Kind {
    pub event: &'static str,
    pub functions: &'static [&'static str],
    pub may_die: &'static [DeadReason],
}

const fn kind(
    event: &'static str,
    functions: &'static [&'static str],
    may_die: &'static [DeadReason],
) -> Kind {
    Kind { event, functions, may_die }
}

const PAIR: Kind = kind("pair", &["paced", "free"], &[]);
const RANKED: Kind = kind("ranked", &["weighted"], &[Overweight]);
const HASTY: Kind = kind("hasty", &["expiring"], &[Expired]);
pub const JOB: Kind = kind("job", &["work"], &[Failed, Expired, Cancelled]);
/// Its function gets another rate and another key with each configuration.
const TUNED: Kind = kind("tuned", &["retuned"], &[]);
/// Only the later configurations have its function.
const NEW: Kind = kind("new", &["added"], &[Unmatched]);
/// Operators remove its second function, add it again, and give it numbers that kill its runs.
pub const RISKY: Kind =
    kind("risky", &["steady", "shaky"], &[Cancelled, Expired, Overflow, Overweight]);
/// An operator lowers the rates of its keys.
const CUSTOM: Kind = kind("custom", &["custom"], &[]);
/// Its function has no key, so with named limits it has a line for each partition.
pub const SPLIT: Kind = kind("split", &["split"], &[]);
const STRAY: Kind = kind("stray", &["nobody"], &[Unmatched]);
const TORRENT: Kind = kind("torrent", &["fast"], &[]);
/// Its runs wait until the last configuration lets them go.
pub const SLOW: Kind = kind("slow", &["daily"], &[]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Load {
    Mixed,
    /// Large bodies between slow runs, which have to be copied.
    Bulky,
    /// A long line that moves fast, so that the journal needs snapshots.
    Torrent,
    /// Most functions take named limits, and callers reserve them too.
    Limited,
}

pub struct Plan {
    pub nodes: usize,
    pub shards: u16,
    pub is_limited: bool,
    /// The account is nearly full, so that storage may refuse single writes.
    pub is_cramped: bool,
    /// Its events take up more than the lowest cap of their stream.
    is_bulky: bool,
    pub max_payload: usize,
    /// One way.
    pub latency_ms: RangeInclusive<u64>,
    /// The rate of the function `probe`, whose backlog comes once all is healed.
    pub probe_rate: u32,
    pub duplicate_window: Duration,
    pub life: Life,
    /// In the order of their times, and numbered by their place here.
    pub events: Vec<Event>,
    /// The functions that no configuration changes.
    fixed: String,
}

pub struct Event {
    pub after: Duration,
    pub kind: &'static Kind,
    pub weight: u32,
    pub priority: i64,
    pub key: u8,
    bytes: usize,
    is_in_bulk: bool,
}

impl Plan {
    pub fn draw(seed: u64, rng: &mut Rng) -> Self {
        let load = match seed % 40 {
            39 => Load::Torrent,
            0..5 | 20..25 => Load::Limited,
            5..10 => Load::Bulky,
            _ => Load::Mixed,
        };
        let mut events = Vec::new();
        let mixed = [
            &PAIR, &PAIR, &RANKED, &HASTY, &JOB, &JOB, &TUNED, &NEW, &STRAY, &RISKY, &RISKY,
            &CUSTOM, &CUSTOM, &SPLIT,
        ];
        for _ in 0..rng.usize(10..24) {
            let (kind, count) = (rng.choice(mixed).unwrap(), rng.usize(1..16));
            events.extend(wave(rng, kind, count, 20));
        }
        match load {
            Load::Mixed => {}
            Load::Limited => (0..5).for_each(|_| events.extend(wave(rng, &SLOW, 6, 20))),
            Load::Bulky => (0..8).for_each(|_| {
                events.extend(wave(rng, &SLOW, 3, 2000));
                events.extend(wave(rng, &TORRENT, 30, 20_000));
            }),
            Load::Torrent => (0..3).for_each(|_| events.extend(wave(rng, &TORRENT, 1100, 8))),
        }
        events.sort_by_key(|event| event.after);
        let is_cramped = load == Load::Mixed && rng.u8(..3) == 0;
        for event in events.iter_mut().filter(|_| is_cramped) {
            event.bytes = rng.choice([20, 20, 1000]).unwrap();
        }

        let is_limited = load == Load::Limited;
        let takes = |limits: &str| {
            if is_limited { format!("limits = [{limits}]\n") } else { String::new() }
        };
        let shared = takes(&format!("'rate', {{ name = 'tenant', partition = {KEY} }}"));
        let life = Life::draw(rng);
        let probe_rate = rng.u32(10..80);
        let throttles = [
            probe(probe_rate, is_limited),
            function(&PAIR, 0, &throttle(rng.u32(2..40), rng.u32(1..5), KEY)) + &shared,
            function(&PAIR, 1, &takes("'rate', 'span'")),
            function(&RANKED, 0, &throttle(rng.u32(10..60), rng.u32(3..12), KEY)) + &shared,
            function(&HASTY, 0, &(throttle(rng.u32(1..6), 1, KEY) + "max_wait = '1500ms'\n"))
                + &shared,
            function(&JOB, 0, &(adaptive(rng) + &worker(rng, &life)))
                + &takes("'window', 'workers'"),
            function(
                &CUSTOM,
                0,
                &(throttle(CUSTOM_RATE, 2, KEY) + "share = 'event.data.n % 3 + 1'\n"),
            ) + &shared,
            function(&SPLIT, 0, &throttle(rng.u32(10..60), rng.u32(1..4), "''")) + &shared,
            function(&RISKY, 0, ""),
            function(&TORRENT, 0, &throttle(rng.u32(600..1200), rng.u32(1..30), "''")),
        ];
        Self {
            nodes: rng.choice([1, 2, 2, 3, 3]).unwrap(),
            is_limited,
            is_cramped,
            is_bulky: load == Load::Bulky,
            shards: if load == Load::Mixed || is_limited { rng.u16(1..=4) } else { 1 },
            max_payload: rng.choice([32 << 10, 1 << 20]).unwrap(),
            latency_ms: rng
                .choice([0..=1, 0..=2, 0..=5, 0..=15, 5..=5, 3..=8, 18..=25, 25..=25])
                .unwrap(),
            probe_rate,
            life,
            duplicate_window: Duration::from_secs(rng.choice([10, 120]).unwrap()),
            events,
            fixed: throttles.concat(),
        }
    }

    /// The message that begins with the event `first`, and the numbers of all its events.
    pub fn message(&self, names: &Names, first: usize) -> (Message, Range<usize>) {
        let (event, mut lines) = (&self.events[first], Vec::new());
        let subject = names.event(event.kind.event);
        if !event.is_in_bulk {
            return (Message::new(subject, event.body(first)), first..first + 1);
        }
        let joins = |&(number, next): &(usize, &Event)| {
            let line = next.body(number);
            let fits = lines.len() + line.len() < self.max_payload - (8 << 10);
            let joins = fits && (next.after, next.kind) == (event.after, event.kind);
            if joins {
                lines.extend([&line[..], b"\r\n"].concat());
            }
            joins
        };
        let count = self.events.iter().enumerate().skip(first).take_while(joins).count();
        (Message::new(names.in_bulk(&subject), lines), first..first + count)
    }

    pub fn config(&self, rng: &mut Rng, stage: Stage) -> String {
        let key = rng.choice([KEY, "''", "'event.data.n'", "'event.name'"]).unwrap();
        let daily = format!("throttle = {{ limit = 1, period = '1d', key = {KEY} }}\n");
        let daily =
            if self.is_limited { throttle(50, 1, KEY) + "limits = ['budget']\n" } else { daily };
        let parts = [
            self.fixed.clone(),
            function(&TUNED, 0, &throttle(rng.u32(4..20), rng.u32(1..4), key)),
            function(&SLOW, 0, &if stage == Stage::Last { throttle(50, 1, KEY) } else { daily }),
            if stage == Stage::First { String::new() } else { function(&NEW, 0, "") },
            shaky(rng, stage),
            if self.is_limited { limits::tables(stage == Stage::Last, rng) } else { String::new() },
            format!("[storage]\nduplicate_window = {}\n", self.duplicate_window.as_secs()),
            match stage == Stage::Mistake && self.is_bulky {
                true => "events_max_bytes = '4 MiB'\n".into(),
                false => String::new(),
            },
        ];
        let history = if self.life.has_history { "\nhistory = '1d'\non = " } else { "\non = " };
        let keeps_history = |config: String, name| {
            config.replace(
                &format!("[functions.{name}]\non = "),
                &format!("[functions.{name}]{history}"),
            )
        };
        WITH_HISTORY.into_iter().fold(parts.concat(), keeps_history)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    First,
    Later,
    /// What an operator applies without thinking.
    Mistake,
    Last,
}

const KEY: &str = "'event.data.k'";

fn function(kind: &Kind, index: usize, rest: &str) -> String {
    let (name, event) = (kind.functions[index], kind.event);
    let priority = "priority = 'event.data.p'\n";
    let priority = if *kind == RANKED { priority } else { "" };
    format!("[functions.{name}]\non = '{event}'\n{priority}{rest}")
}

/// Its rate is that of a throttle, or of a named limit with a burst of 1.
fn probe(per_second: u32, is_limited: bool) -> String {
    let table = if is_limited {
        "limits = ['probe']\n[limits.probe]"
    } else {
        "[functions.probe.throttle]"
    };
    format!("[functions.probe]\n{table}\nlimit = {per_second}\nperiod = 1\n")
}

fn shaky(rng: &mut Rng, stage: Stage) -> String {
    let (burst, rest) = match if stage == Stage::Mistake { rng.u8(..7) } else { 0 } {
        0 => (4, ""),
        1 => (2, ""),
        2 => (4, "max_waiting = 2\n"),
        3 => (4, "max_wait = '300ms'\n"),
        _ => return String::new(),
    };
    function(&RISKY, 1, &(throttle(6, burst, KEY) + rest))
}

fn throttle(per_second: u32, burst: u32, key: &str) -> String {
    let rate = format!("limit = {per_second}, period = '1s', burst = {burst}");
    format!("throttle = {{ {rate}, key = {key}, weight = 'event.data.w' }}\n")
}

/// A throttle that learns in half of the seeds.
fn adaptive(rng: &mut Rng) -> String {
    let throttle = throttle(rng.u32(5..50), rng.u32(1..6), KEY);
    if rng.bool() { throttle.replace(" }", ", adaptive = { min = 4 } }") } else { throttle }
}

fn worker(rng: &mut Rng, life: &Life) -> String {
    let (concurrency, in_flight) = (rng.u32(2..20), rng.choice([3, 1000]).unwrap());
    let bounds =
        format!("concurrency = {concurrency}, max_in_flight = {in_flight}{}", life.worker_fields());
    format!(
        "label = 'event.data.n % {LABELS}'\n\
         worker = {{ {bounds}, timeout = '1s', max_duration = 2, attempts = 3, backoff = '100ms' }}\n"
    )
}

/// Either all at once, or spread over a while.
fn wave(rng: &mut Rng, kind: &'static Kind, count: usize, bytes: usize) -> Vec<Event> {
    let start = STORM.mul_f64(rng.f64());
    let spread = if rng.bool() { Duration::ZERO } else { (STORM - start).mul_f64(rng.f64()) };
    let (keys, is_in_bulk) = (rng.u8(1..=3), spread.is_zero() && rng.u8(..3) > 0);
    Vec::from_iter((0..count).map(|_| Event {
        after: start + spread.mul_f64(rng.f64()),
        kind,
        weight: if [RANKED, RISKY].contains(kind) { rng.u32(1..=4) } else { 1 },
        priority: if *kind == RANKED { rng.i64(0..3) } else { 0 },
        key: rng.u8(..keys),
        bytes,
        is_in_bulk,
    }))
}

impl Event {
    /// JSON on one line, which begins with the event's number.
    pub fn body(&self, number: usize) -> Bytes {
        let Self { key, weight, priority, .. } = self;
        let fields = format!(r#"{{"n":{number},"k":"k{key}","w":{weight},"p":{priority},"pad":""#);
        (fields.clone() + &"x".repeat(self.bytes.saturating_sub(fields.len())) + "\"}").into()
    }
}

/// Of the event that a run, a request or a dead letter comes from.
pub fn number_in(body: &[u8]) -> usize {
    let digits = body[r#"{"n":"#.len()..].iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0, |number, digit| 10 * number + usize::from(digit - b'0'))
}
