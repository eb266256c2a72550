//! A run's life on real servers: results, history, labels, HTTP workers and traces.

mod endpoint;
mod http_workers;
mod traces;

use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use serde_json::json;
use tokio::time::timeout;
use weir::{Answer, Client, Error, Event, Failure, Purge, Run, RunState};

use crate::support::{
    DEADLINE, Release, Rig, assert_contains, eventually, numbered, on_each_release,
};

const CONFIG: &str =
    "[functions.f]\nkey = 'event.data.k'\nlabel = 'event.data.campaign'\nhistory = '1h'
    worker = { backoff = 0.01, accept_within = 20 }";

on_each_release!(
    the_client_gets_a_result_finds_it_again_and_erases_it,
    an_id_that_is_used_for_many_runs_shows_the_latest
);

async fn the_client_gets_a_result_finds_it_again_and_erases_it(release: Release) {
    let mut rig = Rig::on_release(release).await;
    rig.start_nodes(CONFIG, 2).await;
    let client = Client::new(rig.client.clone());
    let mut outcomes = client.outcomes("f").await.unwrap();
    let work = async |run: Run| match (&*run.key(), run.attempt()) {
        ("flaky", 1) => Err(Failure::retry("not yet")),
        ("wrong", _) => Err(Failure::fatal("no such user")),
        ("large", _) => Ok(Answer::bytes(vec![b'x'; 3 << 20])),
        _ => Ok(Answer::json(&(run.header("X-Tenant"), run.label()))?),
    };
    let submit = async |key: &str| {
        let event = Event::json(&json!({ "k": key, "campaign": "été" })).unwrap();
        client
            .submit_and_wait("f", event.with_id(key).with_header("X-Tenant", "acme"), DEADLINE)
            .await
            .unwrap()
    };
    let call = async {
        let done = submit("flaky").await;
        assert_eq!(
            (done.state, done.result::<[String; 2]>().unwrap()),
            (RunState::Done, ["acme".into(), "été".into()])
        );
        let outcome = outcomes.next().await.unwrap();
        assert_eq!(
            (outcome.state(), outcome.run().id(), outcome.run().body()),
            (RunState::Done, &*done.run_id, &*done.result_bytes())
        );
        let found = client.explain_event("flaky").await.unwrap().remove(0);
        assert_eq!(
            (&found.run_id, found.attempts, found.result_bytes()),
            (&done.run_id, 2, done.result_bytes())
        );
        assert_contains(&found.last_error.unwrap(), "not yet");

        let (dead, large) = (submit("wrong").await, submit("large").await);
        assert_eq!(
            (dead.state, outcomes.next().await.unwrap().state()),
            (RunState::Dead, RunState::Dead)
        );
        assert_contains(&dead.error.unwrap(), "no such user");
        assert_eq!(
            (large.state, large.result_cut, large.result_bytes().len()),
            (RunState::Done, true, 512 << 10)
        );
        assert!(outcomes.next().await.unwrap().is_result_cut());
    };
    timeout(DEADLINE, client.worker("f").unwrap().run_until(call, work)).await.unwrap().unwrap();

    assert_eq!(client.purge(Purge::default().key("wrong")).await.unwrap(), 2);
    assert!(client.explain_event("wrong").await.unwrap().is_empty());
    assert_eq!(
        client
            .purge(Purge::default().before(SystemTime::now() + Duration::from_secs(9)))
            .await
            .unwrap(),
        2
    );
    assert!(matches!(client.purge(Purge::default()).await, Err(Error::Invalid(_))));
    assert!(matches!(client.label_status("g", "a").await, Err(Error::NotFound(_))));
}

async fn an_id_that_is_used_for_many_runs_shows_the_latest(release: Release) {
    let mut rig = Rig::on_release(release).await;
    let functions = (0..120).map(|n| format!("functions.f{n} = {{ on = 'go', history = '1h' }}\n"));
    rig.start_nodes(&String::from_iter(functions), 1).await;
    Client::new(rig.client.clone()).publish("go", Event::default().with_id("a")).await.unwrap();
    rig.stored("WEIR_HISTORY", 120).await;
    let all = rig.api("explain", json!({ "event_id": "a" })).await.unwrap();
    assert_eq!((all["runs"].as_array().unwrap().len(), &all["complete"]), (100, &json!(false)));
    for function in ["f0", "f119"] {
        let one =
            rig.api("explain", json!({ "event_id": "a", "function": function })).await.unwrap();
        assert_eq!(
            (&one["runs"][0]["state"], &one["complete"]),
            (&json!("admitted"), &json!(true))
        );
    }
}

#[tokio::test]
async fn a_campaign_is_followed_cancelled_and_erased_from_the_command_line() {
    let (rig, http) = Rig::with_http(CONFIG, &[]).await;
    let weir = async |words: &str| rig.weir(&Vec::from_iter(words.split(' '))).run().await;
    for (key, campaign) in [("a", "spring"), ("b", "spring"), ("b", "summer")] {
        rig.send("weir.start.f", numbered(2, json!({ "k": key, "campaign": campaign }))).await;
    }
    assert_contains(&weir("status f --label spring").await.success(), "Waiting      4 in 2 keys");
    assert_eq!(weir("list f --label summer").await.success().lines().count(), 3);
    let metric = async |line: &str| {
        let has_it = async || {
            let page = http.get("/metrics").await.body;
            anyhow::ensure!(page.lines().any(|it| it == line), page);
            Ok(())
        };
        eventually(line, has_it).await;
    };
    metric(r#"weir_blocked_runs{function="f",blocker="no_workers"} 6.0"#).await;
    assert_contains(&weir("cancel f --label spring").await.success(), "Cancelled 4 runs.");
    rig.stored("WEIR_HISTORY", 4).await;
    assert_contains(&weir("dead list --label spring").await.success(), "Found 4 dead letters.");
    assert_contains(&weir("submit f --id late --wait 100ms").await.failure(1), "not done");

    let client = Client::new(rig.client.clone());
    assert_eq!(client.label_status("f", "summer").await.unwrap().waiting, 2);
    assert_eq!(client.cancel_label("f", "summer").await.unwrap(), 2);
    let work = async |run: Run| {
        Ok(Answer::bytes(format!("hello, {}", run.header("Who").unwrap_or("you"))))
    };
    let ask = async {
        assert_contains(
            &weir("submit f --id x --wait 1m -H Who:Ann").await.success(),
            "is done.\nhello, Ann",
        );
        assert_contains(&weir("explain --event-id x").await.success(), "Result       hello, Ann");
        metric(r#"weir_attempts_total{function="f",outcome="done"} 2"#).await;
    };
    client.worker("f").unwrap().run_until(ask, work).await.unwrap();
    let erased = weir("purge --function f --label spring").await.success();
    assert_contains(&erased, "Erased 4 dead letters, and the history of 4 runs.");
    assert_contains(&weir("purge").await.failure(2), "--function");
}
