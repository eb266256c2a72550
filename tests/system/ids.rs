//! Events' ids and trace contexts, through each way in.

use serde_json::json;
use weir::{Client, Event};

use crate::support::{Rig, Run};

const CONFIG: &str = r#"
[functions.mail]
on = "mail/go"
throttle = { limit = 1000, period = "1s", key = "event.id" }

[functions.bill]
on = "bill/go"
throttle = { limit = 1000, period = "1s", key = "event.id" }
"#;

/// The runs of both functions, once a last run of each has shown that all events are routed.
async fn runs(rig: &Rig, count: u64) -> Vec<Run> {
    for function in ["mail", "bill"] {
        rig.api("submit", json!({ "function": function, "id": "last" })).await.unwrap();
    }
    let mut runs = rig.stored("WEIR_RUNS", count + 2).await;
    runs.retain(|run| run.header("Weir-Event-Id") != Some("last"));
    runs
}

#[tokio::test]
async fn an_id_is_a_repeat_only_for_the_same_event_name_or_function() {
    let (rig, http) = Rig::with_http(CONFIG, &[]).await;
    let client = Client::new(rig.client.clone());
    let mut expected = Vec::new();
    for function in ["mail", "bill"] {
        let name = format!("{function}/go");
        for _ in 0..2 {
            http.post("/e/any", json!({ "name": name, "id": "by-http" })).await.json(200);
            rig.api("submit", json!({ "function": function, "id": "by-submit" })).await.unwrap();
            rig.weir(&["send", &name, "--id", "by-send"]).run().await.success();
            rig.weir(&["send", &name, "-H", "Nats-Msg-Id: by-header"]).run().await.success();
            client.start(function, Event::default().with_id("by-start")).await.unwrap();
        }
        // The client sends headers in a random order, and this one would hide the id half the time.
        let event = Event::default().with_id("by-publish").with_header("Note", "see Nats-Msg-Id");
        for _ in 0..10 {
            client.publish(&name, event.clone()).await.unwrap();
        }
        // All ways in share their ids.
        assert!(client.publish(&name, event.with_id("by-http")).await.unwrap().duplicate);
        let ways = ["http", "submit", "send", "header", "start", "publish"];
        expected.extend(ways.map(|way| format!("weir.admitted.{function} by-{way}")));
    }

    let mut seen = Vec::from_iter(runs(&rig, 12).await.iter().map(|run| {
        assert_eq!(run.header("Weir-Key"), run.header("Weir-Event-Id"));
        format!("{} {}", run.0.subject, run.header("Weir-Event-Id").unwrap())
    }));
    seen.sort_unstable();
    expected.sort_unstable();
    assert_eq!(seen, expected);
}

#[tokio::test]
async fn a_submitted_run_continues_the_callers_trace() {
    let (rig, http) = Rig::with_http(CONFIG, &[]).await;
    let request = json!({ "function": "mail" }).to_string();
    let headers = ["Traceparent: 00-ab-cd-01", "tracestate: a=1", "Cookie: private"];
    http.send("POST /v1/submit", &headers, &request).await.json(200);
    let mut map = async_nats::HeaderMap::new();
    headers.iter().filter_map(|it| it.split_once(": ")).for_each(|(name, it)| map.insert(name, it));
    rig.client.request_with_headers("weir.api.submit", map, request.into()).await.unwrap();

    let runs = runs(&rig, 2).await;
    let carried =
        runs.iter().map(|run| ["traceparent", "tracestate", "Cookie"].map(|it| run.header(it)));
    assert_eq!(Vec::from_iter(carried), [[Some("00-ab-cd-01"), Some("a=1"), None]; 2]);
}
