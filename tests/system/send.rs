//! `weir send`, judged by what reaches a stream that no node empties.

use async_nats::jetstream::stream::{Config, DiscardPolicy};

use crate::support::{Rig, assert_contains, assert_once_in_order};

async fn rig_with_room_for(max_messages: i64) -> Rig {
    let rig = Rig::without_nodes().await;
    let subjects = vec!["weir.events.>".into(), "weir.start.*".into()];
    let (name, discard) = ("INPUT".into(), DiscardPolicy::New);
    let config = Config { name, subjects, max_messages, discard, ..Config::default() };
    rig.jetstream.create_stream(config).await.unwrap();
    rig
}

fn lines(count: u64) -> String {
    (0..count).map(|n| format!("{{\"name\":\"a.b\",\"data\":{{\"n\":{n}}}}}\n")).collect()
}

#[tokio::test]
async fn one_event_keeps_its_bytes_and_headers_and_a_repeated_id_is_ignored() {
    let rig = rig_with_room_for(10).await;
    let send = ["send", "ai/chat.asked", "{ \"n\": 1.0 }", "--id", "7", "-H", "traceparent: 00-a"];
    assert_eq!(rig.weir(&send).run().await.success(), "Stored as event 1.\n");
    assert_contains(&rig.weir(&send).run().await.success(), "Already stored");
    rig.weir(&["send", "--start", "chat"]).run().await.success();

    let [event, start] = &rig.stored("INPUT", 2).await[..] else { panic!("not two events") };
    assert_eq!(event.0.subject.as_str(), "weir.events.ai/chat.asked");
    assert_eq!(event.0.payload, "{ \"n\": 1.0 }");
    assert_eq!(event.header("traceparent"), Some("00-a"));
    assert_eq!((start.0.subject.as_str(), &start.0.payload[..]), ("weir.start.chat", &b"{}"[..]));
}

#[tokio::test]
async fn data_must_be_json_unless_a_header_says_otherwise() {
    let rig = rig_with_room_for(10).await;
    let send = || rig.weir(&["send", "a", "{n: 1}"]);
    assert_contains(&send().run().await.failure(2), "not JSON");
    send().args(&["-H", "Content-Type:text/plain"]).run().await.success();
}

#[tokio::test]
async fn thousands_of_lines_are_stored_in_order() {
    let rig = rig_with_room_for(10_000).await;
    let file = rig.folder.write("events.jsonl", lines(3000));
    assert_eq!(rig.weir(&["send", "--file", &file]).run().await.success(), "Stored 3000 events.\n");
    assert_once_in_order(&rig.stored("INPUT", 3000).await, 3000);
}

#[tokio::test]
async fn a_bad_line_is_named_and_nothing_after_it_is_sent() {
    let rig = rig_with_room_for(100).await;
    let input = format!("{}\n{{\"name\":\"a b\\u001b\"}}\n{}", lines(3), lines(5));
    let complaint = rig.weir(&["send"]).stdin(input).run().await.failure(2);
    assert_contains(&complaint, "line 5: \"a b\\u{1b}\" is not a valid event name");
    assert_contains(&complaint, "Stored 3 events before that line.");
    assert_once_in_order(&rig.stored("INPUT", 3).await, 3);
}

#[tokio::test]
async fn full_storage_and_oversized_data_are_refused_with_their_line() {
    let rig = rig_with_room_for(4).await;
    let complaint = rig.weir(&["send"]).stdin(lines(9)).run().await.failure(1);
    assert_contains(&complaint, "line 5: JetStream refused the event");
    assert_contains(&complaint, "maximum messages exceeded");

    let huge = format!("{{\"name\":\"a\",\"data\":\"{}\"}}", "x".repeat((1 << 20) - 4096));
    assert_contains(&rig.weir(&["send"]).stdin(huge).run().await.failure(2), "max_payload");
}

#[tokio::test]
async fn sending_before_any_node_has_started_says_what_to_do() {
    let rig = Rig::without_nodes().await;
    assert_contains(&rig.weir(&["send", "a"]).run().await.failure(1), "run `weir serve` once");
}
