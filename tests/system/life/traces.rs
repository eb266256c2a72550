//! Spans, as an OTLP receiver on loopback gets them.

use anyhow::ensure;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use serde_json::json;
use weir::{Client, Event, Failure, Run};

use super::endpoint::Endpoint;
use crate::support::{Rig, eventually, numbered};

const CONFIG: &str = "functions.plain = {}\nfunctions.f.worker = { backoff = 0.01 }";

async fn exporting_to(receiver: &Endpoint) -> Rig {
    let mut rig = Rig::without_nodes().await;
    rig.folder.write("weir.toml", CONFIG);
    let node =
        rig.serve("n0").env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", receiver.address));
    let node =
        node.env("OTEL_BSP_SCHEDULE_DELAY", "20").env("OTEL_EXPORTER_OTLP_HEADERS", "x-team=blue");
    let node = node.env("OTEL_BSP_MAX_QUEUE_SIZE", "20");
    rig.nodes.insert("n0".into(), node.spawn());
    rig.ready().await;
    rig
}

/// An event in the trace whose id is that byte 16 times, below the span whose id is `cd` 8 times.
fn traced(trace: &str, flags: &str) -> Event {
    Event::default()
        .with_header("traceparent", format!("00-{}-{}-{flags}", trace.repeat(16), "cd".repeat(8)))
}

fn text_of(attributes: &[KeyValue], name: &str) -> String {
    fn text(value: &Value) -> String {
        match value {
            Value::StringValue(text) => text.clone(),
            Value::ArrayValue(all) => {
                all.values.iter().flat_map(|it| &it.value).map(text).collect()
            }
            other => format!("{other:?}"),
        }
    }
    let found = attributes.iter().find(|it| it.key == name);
    found.and_then(|it| it.value.as_ref()?.value.as_ref()).map(text).unwrap_or_default()
}

#[tokio::test]
async fn a_wait_and_each_attempt_are_children_of_the_events_span() {
    let mut receiver = Endpoint::open();
    let rig = exporting_to(&receiver).await;
    let client = Client::new(rig.client.clone());
    client.start("plain", traced("ee", "00")).await.unwrap();
    client.start("plain", traced("aa", "01")).await.unwrap();
    rig.api("pause", json!({ "function": "f" })).await.unwrap();
    client.start("f", traced("bb", "01")).await.unwrap();

    let mut spans = Vec::<Span>::new();
    let collect = async {
        rig.api("resume", json!({ "function": "f" })).await.unwrap();
        while spans.len() < 4 {
            let call = receiver.next().await;
            assert_eq!((&*call.line, call.header("x-team")), ("POST /v1/traces HTTP/1.1", "blue"));
            for part in ExportTraceServiceRequest::decode(&*call.body).unwrap().resource_spans {
                assert_eq!(text_of(&part.resource.unwrap().attributes, "service.name"), "weir");
                spans.extend(part.scope_spans.into_iter().flat_map(|it| it.spans));
            }
            call.respond("200 OK", "").await;
        }
    };
    let work =
        async |run: Run| if run.attempt() == 1 { Err(Failure::retry("not yet")) } else { Ok(()) };
    client.worker("f").unwrap().run_until(collect, work).await.unwrap();

    spans.sort_by_key(|span| (span.trace_id.clone(), span.start_time_unix_nano));
    let describe = |span: &Span| {
        assert!(
            span.parent_span_id == [0xcd; 8]
                && span.start_time_unix_nano <= span.end_time_unix_nano
        );
        assert_eq!(text_of(&span.attributes, "weir.run_id").len(), 26);
        let [blockers, outcome] =
            ["weir.blockers", "weir.outcome"].map(|it| text_of(&span.attributes, it));
        format!("{:x} {} [{blockers}{outcome}]", span.trace_id[0], span.name)
    };
    let expected =
        ["aa wait plain []", "bb wait f [paused]", "bb attempt f [failed]", "bb attempt f [done]"];
    assert_eq!(Vec::from_iter(spans.iter().map(describe)), expected);
    assert_eq!(spans[1].end_time_unix_nano, spans[2].start_time_unix_nano);
}

#[tokio::test]
async fn a_receiver_that_is_down_holds_up_no_run_and_operators_are_told() {
    let receiver = Endpoint::closed();
    let rig = exporting_to(&receiver).await;
    Client::new(rig.client.clone()).start("plain", Event::default()).await.unwrap();
    rig.stored("WEIR_RUNS", 1).await;
    let warns = async || {
        let warnings = rig.api("status", json!({})).await?["warnings"].to_string();
        ensure!(warnings.contains("traces could not be exported"), warnings);
        Ok(())
    };
    eventually("a warning", warns).await;
}

#[tokio::test]
async fn the_spans_of_an_event_without_a_trace_share_one() {
    let mut receiver = Endpoint::open();
    let rig = exporting_to(&receiver).await;
    let (client, mut spans) = (Client::new(rig.client.clone()), Vec::<Span>::new());
    let collect = async {
        for _ in 0..2 {
            client.start("f", Event::default()).await.unwrap();
        }
        while spans.len() < 4 {
            let call = receiver.next().await;
            let parts = ExportTraceServiceRequest::decode(&*call.body).unwrap().resource_spans;
            spans.extend(parts.into_iter().flat_map(|it| it.scope_spans).flat_map(|it| it.spans));
            call.respond("200 OK", "").await;
        }
    };
    client.worker("f").unwrap().run_until(collect, async |_| Ok(())).await.unwrap();
    spans.sort_by_key(|span| text_of(&span.attributes, "weir.run_id"));
    let traces = Vec::from_iter(spans.iter().map(|span| &span.trace_id));
    assert!(traces[0] == traces[1] && traces[1] != traces[2] && traces[2] == traces[3]);
}

#[tokio::test]
async fn operators_are_told_of_spans_that_a_slow_receiver_has_cost() {
    let receiver = Endpoint::open();
    let rig = exporting_to(&receiver).await;
    rig.send("weir.start.plain", numbered(100, json!({}))).await;
    rig.stored("WEIR_RUNS", 100).await;
    let warns = async || {
        let warnings = rig.api("status", json!({})).await?["warnings"].to_string();
        ensure!(warnings.contains("spans were dropped"), warnings);
        Ok(())
    };
    eventually("a warning", warns).await;
}
