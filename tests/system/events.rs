//! What a run carries from its event, and what becomes of odd and bad events.

use anyhow::ensure;
use async_nats::HeaderMap;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::{Path, Proxy, Rig, Run, assert_contains, eventually};

const CONFIG: &str = r#"
[functions.keyed]
on = "go"
if = "!has(event.data.skip)"
throttle = { limit = 1000, period = "1s", key = "event.data.k" }

[functions.opaque]
on = ["bytes", "files/*"]
throttle = { limit = 1000, period = "1s", key = "event.headers.tenant" }
"#;

async fn publish(rig: &Rig, subject: &str, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) {
    let mut map = HeaderMap::new();
    headers.iter().for_each(|&(name, value)| map.append(name, value));
    let sent = rig.jetstream.publish_with_headers(subject.to_owned(), map, body.into().into());
    sent.await.unwrap().await.unwrap();
}

/// Sends headers that no client library would send.
async fn send_raw(
    rig: &Rig,
    subject: &str,
    header_lines: &[u8],
    body: &[u8],
) -> BufReader<TcpStream> {
    let address = rig.nats.url().replace("nats://", "");
    let mut server = BufReader::new(TcpStream::connect(address).await.unwrap());
    let block = [b"NATS/1.0\r\n", header_lines, b"\r\n\r\n"].concat();
    let sizes = format!("{} {}", block.len(), block.len() + body.len());
    let start =
        format!("CONNECT {{\"headers\":true}}\r\nSUB ack 1\r\nHPUB {subject} ack {sizes}\r\n");
    server.write_all(&[start.as_bytes(), &block, body, b"\r\n"].concat()).await.unwrap();
    server
}

async fn publish_raw(rig: &Rig, subject: &str, header_lines: &[u8], body: &[u8]) {
    let mut lines = send_raw(rig, subject, header_lines, body).await.lines();
    while !lines.next_line().await.unwrap().expect("an acknowledgement").contains("\"seq\"") {}
}

fn subject(run: &Run) -> &str {
    run.0.subject.as_str()
}

#[tokio::test]
async fn a_run_has_the_body_and_own_headers_of_its_event_and_ours() {
    let rig = Rig::start(CONFIG).await;
    let mut runs = rig.watch("weir.runs.opaque").await;
    let headers = [
        ("TENANT", "Nats-é 100%"),
        ("traceparent", "00-ab-cd-01"),
        ("Nats-Msg-Id", "order-7"),
        ("Nats-Expected-Stream", "WEIR_EVENTS"),
        ("weir-attempt", "9"),
        ("Weir-Event-Id", "another"),
    ];
    for _ in 0..2 {
        publish(&rig, "weir.events.files/a.pdf", &headers, *b"\xff\x00not JSON").await;
    }
    publish(&rig, "weir.start.opaque", &[("tenant", "Nats-é 100%")], "").await;

    let [run, direct] = &runs.take(2).await[..] else { unreachable!() };
    assert_eq!(&run.0.payload[..], b"\xff\x00not JSON");
    let expected = [
        ("Weir-Key", Some("Nats%2D%C3%A9%20100%25")),
        ("Weir-Event", Some("files/a.pdf")),
        ("Weir-Event-Id", Some("order-7")),
        ("traceparent", Some("00-ab-cd-01")),
        ("Nats-Expected-Stream", None),
        ("weir-attempt", None),
    ];
    assert_eq!(expected.map(|(name, _)| (name, run.header(name))), expected);
    assert_eq!(run.header("Weir-Run-Id").unwrap().len(), 26);
    assert_eq!(run.header("Weir-Enqueued-At").unwrap().len(), "2030-01-31T12:00:00.000000Z".len());
    assert!(run.header("Weir-Enqueued-At") <= run.header("Weir-Admitted-At"));
    assert_eq!((direct.header("Weir-Event"), direct.0.payload.len()), (None, 0));
}

#[tokio::test]
async fn a_reply_with_odd_headers_still_decides_its_run() {
    let rig = Rig::start("[functions.f]\nworker = {}").await;
    let mut work = rig.watch("weir.work.f").await;
    rig.send("weir.start.f", [json!({})]).await;
    let request = work.take(1).await.remove(0);
    let lines = b"Nats-Service-Error: caf\xe9\r\nis shut\r\nNats-Service-Error-Code: 422";
    let _sender = send_raw(&rig, request.0.reply.as_deref().unwrap(), lines, b"").await;
    assert_contains(rig.stored("WEIR_DEAD", 1).await[0].header("Weir-Error").unwrap(), "is shut");
}

#[tokio::test]
async fn a_broken_connection_costs_no_run_its_last_attempt() {
    let mut rig = Rig::without_nodes().await;
    let proxy = Proxy::start(&rig.nats).await;
    rig.folder.write("weir.toml", "[functions.f]\nworker = { attempts = 1, timeout = '3s' }");
    rig.nodes.insert("n0".into(), rig.serve("n0").env("NATS_URL", &proxy.url).spawn());
    rig.ready().await;
    let mut work = rig.watch("weir.work.f").await;
    rig.send("weir.start.f", [json!({})]).await;
    let first = work.take(1).await.remove(0);

    proxy.set(Path::Broken);
    eventually("the loss of the connection for replies", async || {
        ensure!(rig.nodes["n0"].stderr().contains("(work)"));
        Ok(())
    })
    .await;
    proxy.set(Path::Open);
    assert_eq!(work.take(1).await[0].header("Weir-Run-Id"), first.header("Weir-Run-Id"));
}

#[tokio::test]
async fn the_largest_event_runs() {
    let rig = Rig::start(CONFIG).await;
    let body = vec![7; rig.client.server_info().max_payload - 8 * 1024];
    publish(&rig, "weir.events.bytes", &[("tenant", &"é".repeat(200))], body.clone()).await;
    assert_eq!(rig.stored("WEIR_RUNS", 1).await[0].0.payload, body);
}

#[tokio::test]
async fn a_bad_event_is_dead_whole_with_its_cause_and_the_next_one_runs() {
    let rig = Rig::start(CONFIG).await;
    let nested = format!("{{\"k\": {}{}}}", "[".repeat(100_000), "]".repeat(100_000));
    let long_key = json!({ "k": "x".repeat(1025) }).to_string();
    let long_name = format!("weir.events.files/{}", "x".repeat(3000));
    let bad = [
        ("weir.events.go", r#"{"k": "#, "malformed", "JSON"),
        ("weir.events.go", &nested, "malformed", "deep"),
        ("weir.events.go", &long_key, "malformed", "longer than 1024 bytes"),
        (&long_name, "long name", "malformed", "name is longer"),
        ("weir.events.stray", "stray", "unmatched", "\"stray\""),
        ("weir.start.no.such", "no such", "unmatched", "no function"),
    ];
    for (subject, body, ..) in bad {
        publish(&rig, subject, &[], body).await;
    }
    rig.send("weir.events.go", [json!({ "skip": true }), json!({ "n": 0 })]).await;

    assert_eq!(rig.stored("WEIR_RUNS", 1).await[0].data(), json!({ "n": 0 }));
    let dead = rig.stored("WEIR_DEAD", bad.len() as u64).await;
    assert_eq!(dead.len(), bad.len());
    for (_, body, reason, cause) in bad {
        let letter = dead.iter().find(|letter| letter.0.payload == body).expect(cause);
        assert_eq!(subject(letter), format!("weir.dead.{reason}"));
        assert_contains(letter.header("Weir-Error").unwrap(), cause);
    }
    eventually("the node's counts", async || {
        let counts = &rig.api("nodes", json!({})).await?["nodes"][0]["counts"];
        ensure!(counts["filtered"] == 1 && counts["empty_keys"] == 1, "{counts}");
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn headers_that_break_clients_or_leave_no_room_hold_nothing_up() {
    let rig = Rig::start(CONFIG).await;
    let crowded = format!("big: {}", "x".repeat(65_000));
    let odd = [&b"name: \xff\xfe"[..], b"a space: 1", crowded.as_bytes()];
    for lines in odd {
        publish_raw(&rig, "weir.events.bytes", lines, b"odd").await;
    }
    publish(&rig, "weir.events.bytes", &[("note", "Nats-Msg-Id: x")], "good").await;

    assert_eq!(rig.stored("WEIR_RUNS", 1).await[0].0.payload, "good");
    let dead = rig.stored("WEIR_DEAD", 3).await;
    assert!(dead.iter().all(|it| subject(it) == "weir.dead.malformed"));
    assert!(dead.iter().all(|letter| letter.0.payload.ends_with(b"odd")));
    let kept = |header| dead.iter().filter(|letter| letter.header(header).is_some()).count();
    assert_eq!((kept("Weir-Raw-Headers"), kept("Weir-Folded-Headers")), (2, 1));
}
