//! Each line of a bulk message is an event.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, names, within};
use super::replays::run_ids;
use crate::api::replay_letter;
use crate::model::{FunctionName, Headers, RunId};
use crate::protocol::{Stream, header};
use crate::store::memory::MemoryNats;
use crate::store::{Message, Stored};

pub const KEYED: &str = "[functions.f]\non = 'go'\n\
    throttle = { limit = 100000, period = 1, burst = 100000, key = 'event.data.key' }\n";

/// A message of the event `go`, with a line for each key and each `n`.
pub fn bulk(keys: &[&str], numbers: Range<usize>) -> Message {
    let pad = "x".repeat(200);
    let line = |key, n| json!({ "key": key, "n": n, "pad": pad }).to_string() + "\n";
    let lines = numbers.flat_map(|n| keys.iter().map(move |key| line(key, n)));
    Message::new("weir.bulk.events.go".into(), String::from_iter(lines))
}

fn with_headers(message: Message, headers: &[(&str, &str)]) -> Message {
    Message { headers: Headers::from_iter(headers.iter().copied()), ..message }
}

fn header_of<'a>(messages: &'a [Stored], name: &str) -> Vec<&'a str> {
    messages.iter().map(|it| it.headers.get(name).unwrap_or_default()).collect()
}

#[tokio::test(start_paused = true)]
async fn a_broken_line_is_dead_alone_and_the_others_are_events_as_ever() {
    let cluster = Cluster::ready(KEYED, 1).await;
    let body = "\u{feff}{\"n\": 1}\r\n\r\n{\"key\": oops\r\n {\"n\": 4} ";
    let headers = [(header::MESSAGE_ID, "load"), ("X-From", "crm")];
    let message = with_headers(Message::new("weir.bulk.start.f".into(), body), &headers);
    let empty = Message::new("weir.bulk.start.f".into(), "\n");
    cluster.publish([message.clone(), empty, message]).await;
    sleep(SECOND).await;

    let [runs, dead] = [Stream::Runs, Stream::Dead].map(|it| cluster.nats.contents(it));
    assert_eq!(Vec::from_iter(runs.iter().map(|it| &it.body)), ["{\"n\": 1}", " {\"n\": 4} "]);
    assert_eq!(header_of(&runs, header::EVENT_ID), ["load:1", "load:4"]);
    assert_eq!(header_of(&runs, "X-From"), ["crm"; 2]);
    let error =
        "the body is not valid JSON: expected value at column 9 (line 3 of its bulk message)";
    assert_eq!(header_of(&dead, header::ERROR), [error]);
    assert_eq!(
        (&dead[0].body[..], header_of(&dead, header::EVENT_ID)[0]),
        (&b"{\"key\": oops"[..], "load:3")
    );
}

#[tokio::test(start_paused = true)]
async fn one_line_s_run_is_listed_explained_cancelled_and_replayed_alone() {
    let cluster = Cluster::ready(KEYED, 1).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    cluster.publish([bulk(&["a"], 0..5)]).await;
    let list = async |after: Value| {
        let listed =
            cluster.call("list", json!({ "function": "f", "key": "a", "after": after })).await;
        Vec::from_iter(listed["runs"].as_array().unwrap().iter().map(|it| it["run_id"].clone()))
    };
    let position =
        async |id| cluster.call("explain", json!({ "run_id": id })).await["position"].clone();
    let cancel =
        async |id| cluster.call("cancel", json!({ "run_id": id })).await["cancelled"].clone();
    let ids = list(Value::Null).await;
    assert_eq!((ids.len(), position(&ids[3]).await), (5, json!(4)));
    assert_eq!(list(ids[2].clone()).await, ids[3..]);

    assert_eq!([cancel(&ids[1]).await, cancel(&ids[2]).await], [1, 1]);
    sleep(SECOND).await;
    for letter in cluster.nats.contents(Stream::Dead) {
        replay_letter(&cluster.client, letter.seq).await.unwrap();
    }
    assert_eq!([position(&ids[1]).await, position(&ids[2]).await], [4, 5]);
    assert_eq!(cancel(&ids[2]).await, 1);
    cluster.call("resume", json!({ "function": "f" })).await;
    sleep(SECOND).await;
    assert_eq!(
        run_ids(&cluster.nats.contents(Stream::Runs)),
        [0, 3, 4, 1].map(|it| ids[it].clone())
    );
    assert_eq!(cluster.call("explain", json!({ "run_id": ids[3] })).await["state"], "admitted");
    assert_eq!(cluster.call("explain", json!({ "run_id": ids[2] })).await["state"], "dead");
}

/// Two functions on `go` whose tags differ only in their last 8 bits.
fn twins() -> String {
    let tag = |n: &u32| RunId::function_tag(&format!("f{n}").parse::<FunctionName>().unwrap());
    let mut numbers = Vec::from_iter(0..20_000);
    numbers.sort_by_cached_key(tag);
    let twins = numbers.windows(2).find(|pair| tag(&pair[0]) ^ tag(&pair[1]) < 256).unwrap();
    twins.iter().map(|n| format!("[functions.f{n}]\non = 'go'\n")).collect()
}

#[tokio::test(start_paused = true)]
async fn functions_whose_tags_nearly_agree_share_no_run_id() {
    let cluster = Cluster::ready(&twins(), 1).await;
    cluster.publish([bulk(&["a"], 0..256)]).await;
    sleep(SECOND).await;
    assert_eq!(BTreeSet::from_iter(run_ids(&cluster.nats.contents(Stream::Runs))).len(), 512);
    let id = &run_ids(&cluster.nats.contents(Stream::Runs))[0];
    let reply = cluster.call("explain", json!({ "run_id": id })).await;
    assert_eq!([&reply["state"], &reply["function"]], ["admitted", ""]);
}

/// The router is killed at each stage of a message that takes it many writes, and its successor
/// comes with a configuration that would number the runs otherwise.
#[tokio::test(start_paused = true)]
async fn a_message_is_routed_once_and_in_order_through_a_failover_in_its_middle() {
    const KEYS: [&str; 3] = ["a", "b", "c"];
    let mut routed_as_before = 0;
    for stage in 1..8 {
        let mut cluster =
            Cluster::on(MemoryNats::new(names(), stage), KEYED, 4).with_nodes(1).await;
        cluster.nats.change_faults(|it| it.latency_ms = 5..=8);
        cluster.publish([bulk(&KEYS, 0..700)]).await;
        for _ in 0..stage {
            let (chunks, tick) = (cluster.count(Stream::Intake), Duration::from_millis(1));
            let has_grown =
                async || (cluster.count(Stream::Intake) > chunks).then_some(()).ok_or(());
            let _ = within(20 * tick, tick, has_grown).await;
        }
        cluster.deploy(0, &format!("[functions.added]\non = 'go'\n{KEYED}"));
        sleep(20 * SECOND).await;

        let runs = cluster.nats.contents(Stream::Runs);
        let (own, added): (Vec<_>, Vec<_>) = runs.iter().partition(|it| it.subject.ends_with(".f"));
        let own =
            Vec::from_iter(own.iter().map(|it| serde_json::from_slice::<Value>(&it.body).unwrap()));
        for key in KEYS {
            let numbers = own.iter().filter(|it| it["key"] == key).map(|it| it["n"].as_u64());
            assert!(numbers.eq((0..700).map(Some)), "stage {stage}, key {key}");
        }
        assert!([0, 2100].contains(&added.len()), "stage {stage}: {}", added.len());
        routed_as_before += usize::from(added.is_empty());
        let chunks = cluster.nats.contents(Stream::Intake).into_iter();
        assert_eq!(chunks.filter(|it| it.subject.ends_with("attached")).count(), 0);
    }
    assert!((1..7).contains(&routed_as_before), "{routed_as_before}");
}

#[tokio::test(start_paused = true)]
async fn a_message_that_cannot_be_routed_whole_is_one_letter_that_no_replay_takes_for_an_event() {
    let config = (0..500).map(|n| format!("[functions.f{n}]\non = 'go'\n"));
    let cluster = Cluster::ready(&String::from_iter(config), 1).await;
    let lines = |count| Message::new("weir.bulk.events.go".into(), "1\n".repeat(count));
    let refused = [
        (lines(2001), "may start 1000000 runs at most"),
        (with_headers(lines(20), &[("Note", &"x".repeat(60_000))]), "with such large headers"),
        (with_headers(lines(2), &[("Content-Type", "application/msgpack")]), "is MessagePack"),
        (Message { body: b"\xff\xfe{\0}\0\n\0"[..].into(), ..lines(0) }, "is UTF-16"),
    ];
    cluster.publish(refused.iter().map(|(message, _)| message.clone())).await;
    sleep(5 * SECOND).await;
    let letters = cluster.nats.contents(Stream::Dead);
    assert_eq!((letters.len(), cluster.count(Stream::Runs)), (refused.len(), 0));
    for (letter, (message, cause)) in letters.iter().zip(refused) {
        let error = letter.headers.get(header::ERROR).unwrap();
        assert!(error.contains(cause) && letter.body == message.body, "{error}");
        let refusal = replay_letter(&cluster.client, letter.seq).await.unwrap_err().to_string();
        assert!(refusal.contains("a whole bulk message"), "{refusal}");
    }
}

#[tokio::test(start_paused = true)]
async fn lines_that_a_filter_rules_out_do_not_count_against_the_bound() {
    let config =
        (0..100).map(|n| format!("[functions.f{n}]\non = 'go'\nif = 'event.data.n == {n}'\n"));
    let cluster = Cluster::ready(&String::from_iter(config), 1).await;
    cluster.publish([with_headers(bulk(&["a"], 0..100), &[("Note", &"x".repeat(60_000))])]).await;
    sleep(5 * SECOND).await;
    assert_eq!([Stream::Runs, Stream::Dead].map(|it| cluster.count(it)), [100, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_dry_run_counts_each_line_whether_it_is_routed_or_not() {
    let config = format!("{KEYED}[storage]\nwaiting_max_bytes = '4 MiB'\n");
    let cluster = Cluster::on(MemoryNats::new(names(), 0), &config, 1).with_nodes(1).await;
    cluster.call("pause", json!({ "function": "f" })).await;
    cluster.publish((0..4).map(|n| bulk(&["a"], n * 4000..(n + 1) * 4000))).await;
    sleep(5 * SECOND).await;
    let waiting =
        cluster.call("status", json!({ "function": "f" })).await["waiting"].as_u64().unwrap();
    assert!(waiting > 0 && !waiting.is_multiple_of(4000), "{waiting}");
    let reply = cluster.call("apply", json!({ "toml": "", "dry_run": true })).await;
    assert_eq!(reply["would_die"], 16_000, "{reply}");
    cluster.call("resume", json!({ "function": "f" })).await;
    assert_eq!(cluster.starts("a", 16_000).await.len(), 16_000);
}

#[tokio::test(start_paused = true)]
async fn the_replay_of_an_unmatched_line_gives_each_function_s_run_an_id_of_its_own() {
    let cluster = Cluster::ready("", 1).await;
    cluster.publish([bulk(&["a"], 0..1)]).await;
    sleep(SECOND).await;
    cluster.call("apply", json!({ "toml": twins() })).await;
    replay_letter(&cluster.client, cluster.nats.contents(Stream::Dead)[0].seq).await.unwrap();
    sleep(SECOND).await;
    assert_eq!(BTreeSet::from_iter(run_ids(&cluster.nats.contents(Stream::Runs))).len(), 2);
}
