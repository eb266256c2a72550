//! Workers and run policies through a real server. Their timing is tested in the core.

use async_nats::HeaderMap;
use serde_json::json;

use crate::support::{Rig, Run, assert_once_in_order, numbered};

async fn reply(rig: &Rig, run: &Run, headers: &[(&str, &str)]) {
    let mut map = HeaderMap::new();
    headers.iter().for_each(|&(name, value)| map.append(name, value));
    rig.client.publish_with_headers(run.0.reply.clone().unwrap(), map, "".into()).await.unwrap();
}

async fn blockers(rig: &Rig, data: serde_json::Value) -> Vec<String> {
    let reply = rig.api("submit", json!({ "function": "f", "data": data })).await.unwrap();
    let blockers = reply["blockers"].as_array().unwrap();
    blockers.iter().map(|blocker| blocker["code"].as_str().unwrap().to_owned()).collect()
}

#[tokio::test]
async fn runs_wait_for_a_worker_and_spend_nothing_meanwhile() {
    let config = "[functions.f]\nthrottle = { limit = 1, period = '1h', burst = 3 }\n\
                  worker = { attempts = 1 }";
    let rig = Rig::start(config).await;
    for body in numbered(3, json!({})) {
        assert!(blockers(&rig, body).await.contains(&"no_workers".to_owned()));
    }
    let runs = rig.watch("weir.work.f").await.take(3).await;
    assert_once_in_order(&runs, 3);
    assert!(runs.iter().all(|run| run.header("Weir-Attempt") == Some("1")));
}

#[tokio::test]
async fn max_in_flight_holds_across_the_shards_of_a_node() {
    let config = "[functions.f]\nthrottle = { limit = 9, period = '1s', key = 'event.data.n' }\n\
                  worker = { max_in_flight = 3, timeout = '1h' }";
    let rig = Rig::start(config).await;
    let mut work = rig.watch("weir.work.f").await;
    rig.send("weir.start.f", numbered(30, json!({}))).await;
    for round in 0..10 {
        let running = work.take(3).await;
        assert_eq!(blockers(&rig, json!({ "n": 100 + round })).await, ["concurrency"]);
        let preview = rig.api("explain", json!({ "function": "f", "data": { "n": "new" } })).await;
        assert_eq!(preview.unwrap()["blockers"], json!([{ "code": "concurrency" }]));
        for run in &running {
            reply(&rig, run, &[]).await;
        }
    }
}

#[tokio::test]
async fn the_next_owner_hears_a_reply_to_the_last_and_odd_replies_are_harmless() {
    let mut rig = Rig::start("[functions.f]\nworker = { concurrency = 1, timeout = '1h' }").await;
    let mut work = rig.watch("weir.work.f").await;
    rig.send("weir.start.f", numbered(3, json!({}))).await;
    let first = work.take(1).await.remove(0);
    rig.start_node("n1");
    rig.ready().await;
    rig.nodes.remove("n0").unwrap().terminate().await.success();
    rig.ready().await;

    let (inbox, _) = first.0.reply.as_deref().unwrap().rsplit_once('.').unwrap();
    rig.client.publish(format!("{inbox}.zz"), "".into()).await.unwrap();
    reply(&rig, &first, &[]).await;
    reply(&rig, &first, &[("Nats-Service-Error-Code", "400")]).await;
    let second = work.take(1).await.remove(0);
    reply(&rig, &second, &[("nats-service-error-code", "404")]).await;
    assert_once_in_order([&first, &second, &work.take(1).await[0]], 3);
    let dead = rig.stored("WEIR_DEAD", 1).await;
    assert_eq!(Vec::from_iter(dead.iter().map(Run::data)), [second.data()]);
}

#[tokio::test]
async fn each_policy_gives_its_own_reason() {
    let hourly = "throttle = { limit = 1, period = '1h', weight = 'event.data.?w.orValue(1)' }";
    let policies = [
        ("rejected", "over_limit = 'reject'", 1),
        ("overflow", "max_waiting = 1", 2),
        ("expired", "max_wait = '2s'", 1),
    ];
    let tables =
        policies.map(|(name, field, _)| format!("[functions.{name}]\n{hourly}\n{field}\n"));
    let rig = Rig::start(&tables.concat()).await;
    rig.send("weir.start.expired", [json!({ "w": 2 })]).await;
    for (name, _, last) in policies {
        rig.send(&format!("weir.start.{name}"), numbered(last + 1, json!({}))).await;
    }
    let dead = rig.stored("WEIR_DEAD", 4).await;
    let letter = |reason| dead.iter().find(|it| it.0.subject.ends_with(reason)).expect(reason);
    assert_eq!(letter("overweight").data(), json!({ "w": 2 }));
    for (name, _, last) in policies {
        assert_eq!(letter(name).header("Weir-Function"), Some(name));
        assert_eq!(letter(name).data()["n"], last);
    }
}

#[tokio::test]
async fn a_reply_that_a_crash_swallows_does_not_kill_its_run() {
    let mut rig = Rig::start("[functions.f]\nworker = { attempts = 1, timeout = '3s' }").await;
    let mut work = rig.watch("weir.work.f").await;
    rig.api("submit", json!({ "function": "f" })).await.unwrap();
    let first = work.take(1).await.remove(0);
    // A control is a commit, after which the request is known to have left.
    rig.api("reset", json!({ "function": "f" })).await.unwrap();
    rig.nodes.clear();
    reply(&rig, &first, &[]).await;
    rig.client.flush().await.unwrap();
    rig.start_node("n0");
    assert_eq!(work.take(1).await[0].header("Weir-Run-Id"), first.header("Weir-Run-Id"));
}

#[tokio::test]
async fn a_repeated_submit_does_not_call_a_dead_run_admitted() {
    let rig = Rig::start("[functions.f]\nthrottle = { limit = 1, period = '1h' }").await;
    let submit = async |id| rig.api("submit", json!({ "function": "f", "id": id })).await.unwrap();
    assert_eq!(submit("first").await["state"], "admitted");
    assert_eq!(submit("second").await["state"], "waiting");
    let cancelled = rig.api("cancel", json!({ "function": "f" })).await.unwrap();
    assert_eq!(cancelled, json!({ "cancelled": 1, "complete": true }));
    assert_eq!(submit("first").await["state"], "admitted");
    let again = submit("second").await;
    assert_eq!(again["state"], "rejected");
    assert_eq!(again["error"], "cancelled: cancelled on request");
}
