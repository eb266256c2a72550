//! The hot functions with their inputs, for `cargo bench`, which cannot reach private modules.

use std::borrow::Cow;
use std::hint::black_box;
use std::time::Duration;

use super::traffic::{FLOW, UNREACHED_LIMIT, body, function};
use crate::config::Config;
use crate::model::{
    Event, EventPosition, Extras, FunctionName, Headers, LineId, Policy, Rank, Rate, RunId, Share,
    Time, Trigger,
};
use crate::protocol::{Entry, Fate, IntakeChunk, JournalEntry, Payload, Storable};
use crate::shard::{Record, Shard, Simulator};
use crate::throttle::{BodyLog, BodyRef, Bucket, Meter, Rules, Run, RunInfo, Units};

const START: Time = Time::from_nanos(1_900_000_000_000_000_000);
const RATE: Rate = Rate { limit: 10_000, period: Duration::from_secs(1), burst: 1 };
const BODY_BYTES: usize = 200;
/// The runs in a record or a chunk, each on a key of its own.
const RUNS: u16 = 100;

type Call = Box<dyn FnMut()>;

/// Each one's name, how many runs one call deals with, and the call.
pub fn kernels() -> Vec<(&'static str, u16, Call)> {
    let json = body(123, 456, BODY_BYTES).to_vec();
    let data: serde_json::Value = serde_json::from_slice(&json).expect("JSON");
    let packed = rmp_serde::to_vec(&data).expect("any JSON packs");
    let mut round = shard_rounds();
    let (record, entries) = (JournalEntry::Record(Cow::Owned(round())), entries());
    let (stored_record, stored_chunk) = (record.encode(), chunk(entries.clone()).encode());
    vec![
        ("gcra", 1, repeat(gcra())),
        ("key/json", 1, key_extraction("application/json", json)),
        ("key/msgpack", 1, key_extraction("application/msgpack", packed)),
        ("shard/round", RUNS, repeat(round)),
        ("record/encode", RUNS, repeat(move || record.encode())),
        ("record/decode", RUNS, repeat(move || JournalEntry::decode(&stored_record).unwrap())),
        ("chunk/encode", RUNS, repeat(move || chunk(entries.clone()).encode())),
        ("chunk/decode", RUNS, repeat(move || read_entries(&stored_chunk))),
    ]
}

fn repeat<T>(mut call: impl FnMut() -> T + 'static) -> Call {
    Box::new(move || drop(black_box(call())))
}

fn meter() -> Meter {
    Meter::new(RATE, START, Units::whole(RATE.burst))
}

fn gcra() -> impl FnMut() -> Time {
    let mut bucket = Bucket::default();
    move || {
        let meter = black_box(meter());
        let due = bucket.due(&meter, 1);
        bucket.charge(&meter, 1, due);
        due
    }
}

fn key_extraction(content_type: &str, body: Vec<u8>) -> Call {
    let config = Config::parse(&function(FLOW, UNREACHED_LIMIT), "weir.toml").expect("valid");
    let headers = Headers::from_iter([("Content-Type", content_type)]);
    repeat(move || {
        let trigger = Trigger::Event(FLOW);
        config.classify(&Event { trigger, headers: &headers, body: &body, at: START })
    })
}

fn lines() -> impl Iterator<Item = LineId> {
    let function: FunctionName = FLOW.parse().expect("a name");
    let keys = (0..RUNS).map(|key| format!("user-{key}").as_str().into());
    keys.map(move |key| LineId { function: function.clone(), key })
}

/// In each round, a run arrives on every key and is admitted.
fn shard_rounds() -> impl FnMut() -> Record {
    let (mut simulator, lines) = (Simulator::new(Shard::default(), START), Vec::from_iter(lines()));
    let rules = Rules::new(Policy { rate: Some(RATE), ..Policy::default() }, Some(meter()));
    simulator.set_rules([(lines[0].function.clone(), rules)].into());
    let mut seq = 0;
    move || {
        simulator.now = simulator.now + Duration::from_millis(1);
        let chunk = seq + 1;
        for (index, line) in (0..).zip(&lines) {
            seq += 1;
            let (event, enqueued) = (EventPosition::of(seq), simulator.now);
            let body = BodyRef::new(BodyLog::Intake, chunk, index);
            let info = RunInfo { event, body, enqueued, weight: 1, ..RunInfo::default() };
            let id = || RunId::new(enqueued, event, &line.function);
            simulator.shard.handle_arrival(
                line,
                Run::queued(info, Rank::default()),
                Share::ONE,
                id,
            );
        }
        let record = simulator.round().expect("runs have started").record;
        assert_eq!(record.departures().count(), lines.len());
        record
    }
}

fn chunk(entries: Vec<Entry>) -> IntakeChunk {
    IntakeChunk { entries: entries.into_iter().collect(), ..IntakeChunk::default() }
}

fn read_entries(stored: &[u8]) -> Vec<Entry> {
    let chunk = IntakeChunk::decode(stored).expect("a chunk");
    chunk.entries.iter().map(|entry| entry.expect("an entry")).collect()
}

fn entries() -> Vec<Entry> {
    let entries = (0..).zip(lines()).map(|(seq, LineId { function, key })| {
        let (headers, body) = (Headers::default(), body(seq, 0, BODY_BYTES));
        let event =
            Event { trigger: Trigger::Event(FLOW), headers: &headers, body: &body, at: START };
        let payload = Payload::of(&event, body.clone(), None);
        let fate = Fate::Run { rank: Rank::default(), weight: 1, extras: Extras::default() };
        let event = EventPosition::of(seq);
        Entry { function, key, event, enqueued: START, fate, payload }
    });
    entries.collect()
}
