//! `weir send`, judged by what reaches a stream that no node empties.

use async_nats::jetstream::stream::{Config, DiscardPolicy};

use crate::support::{Rig, assert_contains};

async fn rig_with_room_for(max_messages: i64) -> Rig {
    let rig = Rig::without_nodes().await;
    let subjects = ["weir.events.>", "weir.start.*", "weir.bulk.>"].map(String::from).into();
    let (name, discard) = ("INPUT".into(), DiscardPolicy::New);
    let config = Config { name, subjects, max_messages, discard, ..Config::default() };
    rig.jetstream.create_stream(config).await.unwrap();
    rig
}

fn lines(count: u64) -> String {
    (0..count).map(|n| format!("{{\"name\":\"a.b\",\"data\":{{\"n\":{n}}}}}\n")).collect()
}

/// The events' bodies, whether they came alone or in bulk.
async fn all_bodies(rig: &Rig) -> Vec<String> {
    let messages = rig.jetstream.get_stream("INPUT").await.unwrap().cached_info().state.messages;
    let stored = rig.stored("INPUT", messages).await;
    let lines = stored.iter().flat_map(|it| str::from_utf8(&it.0.payload).unwrap().lines());
    lines.map(String::from).collect()
}

fn data(count: u64) -> Vec<String> {
    (0..count).map(|n| format!("{{\"n\":{n}}}")).collect()
}

fn resume_value(complaint: &str) -> &str {
    complaint.split_once("--resume ").expect("a way to go on").1.trim()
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
    assert_eq!(all_bodies(&rig).await, data(3000));
    let messages = rig.jetstream.get_stream("INPUT").await.unwrap().cached_info().state.messages;
    assert!(messages < 1000, "{messages} messages");
}

#[tokio::test]
async fn a_bad_line_is_named_and_nothing_after_it_is_sent() {
    let rig = rig_with_room_for(100).await;
    let input = format!("{}\n{{\"name\":\"a b\\u001b\"}}\n{}", lines(3), lines(5));
    let complaint = rig.weir(&["send"]).stdin(&input).run().await.failure(2);
    assert_contains(&complaint, "line 5: \"a b\\u{1b}\" is not a valid event name");
    assert_contains(&complaint, "Stored 3 events before line 4.");
    assert_eq!(all_bodies(&rig).await, data(3));
    let past_it = rig.weir(&["send", "--resume", "6"]).stdin(&input).run().await;
    assert_eq!(past_it.success(), "Stored 5 events.\n");
    let too_far = rig.weir(&["send", "--resume", "99"]).stdin(&input).run().await;
    assert_contains(&too_far.failure(2), "the input ends before line 99");
}

#[tokio::test]
async fn full_storage_and_oversized_data_are_refused_with_their_line() {
    let rig = rig_with_room_for(4).await;
    let with_ids = (0..9).map(|n| format!("{{\"name\":\"a\",\"id\":{n}}}\n"));
    let complaint = rig.weir(&["send"]).stdin(String::from_iter(with_ids)).run().await.failure(1);
    assert_contains(&complaint, "line 5: JetStream refused the event");
    assert_contains(&complaint, "maximum messages exceeded");
    assert_eq!(resume_value(&complaint), "5");

    let huge = format!("{{\"name\":\"a\",\"data\":\"{}\"}}", "x".repeat((1 << 20) - 4096));
    assert_contains(&rig.weir(&["send"]).stdin(huge).run().await.failure(2), "max_payload");
}

#[tokio::test]
async fn sending_before_any_node_has_started_says_what_to_do() {
    let rig = Rig::without_nodes().await;
    assert_contains(&rig.weir(&["send", "a"]).run().await.failure(1), "run `weir serve` once");
}

#[tokio::test]
async fn rows_and_bare_lines_are_the_data_of_the_named_event() {
    let rig = rig_with_room_for(100).await;
    let utf_16 = "\u{feff}to;id\r\nJosé;007\r\nAnn;8\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    let file = rig.folder.write("Contacts.CSV", Vec::from_iter(utf_16));
    let send = |flags: &[&str]| rig.weir(&["send", "mail", "--file", &file]).args(flags).run();
    assert_contains(&send(&[]).await.failure(2), "give --separator ';'");
    assert_contains(&rig.weir(&["send", "--file", &file]).run().await.failure(2), "events' name");
    let flags = ["--separator", ";", "--id-column", "id"];
    assert_eq!(send(&flags).await.success(), "Stored 2 events.\n");
    assert_eq!(send(&flags).await.success(), "Stored 0 events, and ignored 2 repeats.\n");
    rig.weir(&["send", "mail", "--file", "-"]).stdin("[1]\r\n\r\n 2\n").run().await.success();
    let expected = [r#"{"to":"José","id":"007"}"#, r#"{"to":"Ann","id":"8"}"#, "[1]", " 2"];
    assert_eq!(all_bodies(&rig).await, expected);
}

#[tokio::test]
async fn an_interrupted_import_goes_on_without_doubling() {
    const COUNT: u64 = 100_000;
    let rig = rig_with_room_for(-1).await;
    let file = rig.folder.write("events.jsonl", lines(COUNT));
    let mut first = rig.watch("weir.bulk.>").await;
    let sending = rig.weir(&["send", "--file", &file]).spawn();
    first.take(1).await;
    let complaint = sending.terminate().await.failure(1);
    assert_contains(&complaint, "interrupted");
    let resume = ["send", "--file", &file, "--resume", resume_value(&complaint)];
    rig.weir(&resume).run().await.success();
    assert!(all_bodies(&rig).await == data(COUNT));
}

/// The stream takes the first messages of a group and the last, and refuses one between them.
#[tokio::test]
async fn events_in_doubt_are_sent_again_under_their_ids() {
    let rig = rig_with_room_for(-1).await;
    let mut config = rig.jetstream.get_stream("INPUT").await.unwrap().cached_info().config.clone();
    rig.jetstream.update_stream(Config { max_message_size: 1000, ..config.clone() }).await.unwrap();
    let large = format!("{{\"name\":\"large\",\"data\":\"{}\"}}\n", "x".repeat(2000));
    let input = lines(2) + &large + &lines(3);
    // This makes all six lines one group, however slowly they are read.
    let whole = format!("1-6.{}", "0".repeat(26));
    let send = |resume: &str| rig.weir(&["send", "--resume", resume]).stdin(&input).run();
    let complaint = send(&whole).await.failure(1);
    assert_contains(&complaint, "The lines from there to 6 may be stored too");

    config.max_message_size = -1;
    rig.jetstream.update_stream(config).await.unwrap();
    assert_eq!(
        send(resume_value(&complaint)).await.success(),
        "Stored 1 event, and ignored 3 repeats.\n"
    );
    assert_eq!(all_bodies(&rig).await.len(), 6);
}
