use std::net::SocketAddr;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::ConnectInfo;
use axum::http::Request;
use axum::http::request::Builder;
use axum::response::Response;
use axum::{Extension, Router};
use tokio::time::Instant;
use tower_service::Service;

use crate::{LimitLayer, Limiter, Rule, Usage};

const LIMITS: &str = r#"
    limits.one = { limit = 1, period = "10s" }
    limits.slot = { algorithm = "concurrency", limit = 1 }
    [limits.api]
    algorithm = "sliding-window"
    limit = 10
    period = "1m"
    tiers = { pro = { limit = 100 } }
"#;

fn app(build: impl FnOnce(LimitLayer) -> LimitLayer) -> Router {
    let layer = build(LimitLayer::new(Limiter::in_process(LIMITS).unwrap()));
    let cheap = async || (Extension(Usage::new().with("api", 2)), "cheap");
    Router::new().route("/cheap", axum::routing::get(cheap)).fallback(async || "hello").layer(layer)
}

async fn call(app: &Router, request: Builder) -> Response {
    app.clone().call(request.body(Body::empty()).unwrap()).await.unwrap()
}

async fn status(app: &Router, request: Builder) -> u16 {
    call(app, request).await.status().as_u16()
}

async fn remaining(app: &Router, request: Builder) -> Option<String> {
    let response = call(app, request).await;
    Some(response.headers().get("X-RateLimit-Remaining")?.to_str().unwrap().into())
}

#[tokio::test(start_paused = true)]
async fn a_denial_is_a_429_with_the_usual_headers_and_the_chosen_body() {
    let app = app(|layer| {
        let body = |denial: &crate::Denial| format!("wait {:?}", denial.retry_after());
        layer.rule(Rule::new("api").weight(10)).denial_body(body)
    });
    assert_eq!(remaining(&app, Request::get("/")).await.unwrap(), "0");
    tokio::time::sleep(Duration::from_millis(500)).await;
    let denied = call(&app, Request::get("/")).await;
    assert_eq!(denied.status(), 429);
    let names = ["Limit", "Remaining", "Reset", "Policy"].map(|it| format!("X-RateLimit-{it}"));
    assert_eq!(names.map(|name| denied.headers()[name].clone()), ["10", "0", "60", "10;w=60"]);
    assert_eq!(denied.headers()["Retry-After"], "60");
    assert_eq!(to_bytes(denied.into_body(), 100).await.unwrap(), "wait 59.5s");
}

#[tokio::test(start_paused = true)]
async fn each_key_has_its_own_bucket_and_those_without_share_one() {
    let app = app(|layer| layer.rule(Rule::new("one").by_header("X-Key")));
    let long = |last| format!("{}{last}", "k".repeat(5000));
    for expected in [200, 429] {
        for key in ["ann".into(), "bob".into(), long('a'), long('b')] {
            assert_eq!(status(&app, Request::get("/").header("x-key", key)).await, expected);
        }
        assert_eq!(status(&app, Request::get("/")).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_address_cannot_be_changed_within_its_network_or_by_its_spelling() {
    let app = app(|layer| layer.rule(Rule::new("one").by_address()));
    for (address, expected) in [
        ("192.0.2.1:1", 200),
        ("[::ffff:192.0.2.1]:2", 429),
        ("192.0.2.2:1", 200),
        ("[2001:db8::1]:1", 200),
        ("[2001:db8::2]:1", 429),
        ("[2001:db8:0:1::1]:1", 200),
    ] {
        let peer = ConnectInfo(address.parse::<SocketAddr>().unwrap());
        assert_eq!(status(&app, Request::get("/").extension(peer)).await, expected, "{address}");
    }
}

#[tokio::test(start_paused = true)]
async fn routes_choose_limits_and_weights_and_exemptions_skip_them() {
    let app = app(|layer| {
        layer
            .rule(Rule::new("api").on("get /items/*"))
            .rule(Rule::new("api").on("POST /search").weight(5))
            .exempt(|request| request.headers.contains_key("x-internal"))
    });
    for (request, expected) in [
        (Request::get("/items/1"), Some("9")),
        (Request::head("/items/1"), Some("8")),
        (Request::post("/search/?q=a"), Some("3")),
        (Request::get("/search"), None),
        (Request::post("/search").header("x-internal", "1"), None),
    ] {
        assert_eq!(remaining(&app, request).await.as_deref(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_tier_has_its_own_numbers_and_a_handler_settles_its_use() {
    let tier = |_: &_| Some("pro".into());
    let app = app(|layer| layer.rule(Rule::new("api").tier_from(tier).weight(10)));
    assert_eq!(remaining(&app, Request::get("/cheap")).await.unwrap(), "90");
    assert_eq!(remaining(&app, Request::get("/")).await.unwrap(), "88");
}

#[tokio::test(start_paused = true)]
async fn a_wait_is_bounded() {
    let app = app(|layer| layer.rule(Rule::new("one")).wait(Duration::from_secs(15)));
    let began = Instant::now();
    let timed = async || (status(&app, Request::get("/")).await, began.elapsed().as_secs());
    let mut answers = <[_; 3]>::from(tokio::join!(timed(), timed(), timed()));
    answers.sort();
    assert_eq!(answers, [(200, 0), (200, 10), (429, 15)]);
}

#[tokio::test(start_paused = true)]
async fn a_slot_is_held_until_the_body_has_been_sent() {
    let app = app(|layer| layer.rule(Rule::new("slot")));
    let streaming = call(&app, Request::get("/")).await.into_body();
    assert_eq!(status(&app, Request::get("/")).await, 429);
    assert_eq!(axum::body::HttpBody::size_hint(&streaming).exact(), Some(5));
    assert_eq!(to_bytes(streaming, 100).await.unwrap(), "hello");
    assert_eq!(status(&app, Request::get("/")).await, 200);
}

#[tokio::test(start_paused = true)]
async fn failing_open_lets_through_neither_a_wrong_rule_nor_an_impossible_weight() {
    for (rule, expected) in [(Rule::new("apu"), 500), (Rule::new("api").weight(u64::MAX), 429)] {
        let app = app(|layer| layer.rule(rule).fail_open());
        assert_eq!(status(&app, Request::get("/")).await, expected);
    }
}
