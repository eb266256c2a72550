//! What `apply` refuses without force, and that its count is what force then kills.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;

use super::cluster::{Cluster, names, proposal, within};
use crate::node::Proposal;
use crate::protocol::{Stream, header};
use crate::store::{Durable, Message, Store};

const SECOND: Duration = Duration::from_secs(1);
const HOURLY: &str = "limit = 1, period = '1h'";

fn function(throttle: &str, rest: &str) -> String {
    format!(
        "[functions.f]\non = 'go'\nthrottle = {{ {throttle}, weight = 'event.data.w' }}\n{rest}\n"
    )
}

async fn publish(cluster: &Cluster, weights: &[u32]) {
    let event = |w| Message::new(names().event("go"), json!({ "w": w }).to_string());
    let acks = cluster.client.append_all(weights.iter().map(event).collect()).await;
    assert!(acks.iter().all(Result::is_ok));
}

fn letters(cluster: &Cluster) -> Vec<String> {
    let letters = cluster.nats.contents(Stream::Dead);
    Vec::from_iter(letters.iter().map(|it| it.subject.rsplit('.').next().unwrap().to_owned()))
}

/// Asserts that a dry run counts so many, and that the real one is refused with that count.
async fn assert_needs_force(cluster: &Cluster, toml: &str, count: u64) {
    let trial = cluster.call("apply", json!({ "toml": toml, "dry_run": true })).await;
    assert_eq!(trial["would_die"], count, "{toml}{trial}");
    let refusal = cluster.call("apply", json!({ "toml": toml })).await;
    assert_eq!((&refusal["error"]["code"], &refusal["would_die"]), (&json!(409), &json!(count)));
    assert_eq!(
        cluster.context(0).refresh_config().await.unwrap().stored.revision,
        trial["revision"]
    );
}

async fn force(cluster: &Cluster, toml: &str) {
    let reply = cluster.call("apply", json!({ "toml": toml, "force": true })).await;
    assert_eq!(reply["error"], Value::Null);
}

#[tokio::test(start_paused = true)]
async fn each_tighter_setting_needs_force_and_kills_what_it_counted() {
    let (large, small) = (format!("{HOURLY}, burst = 10"), format!("{HOURLY}, burst = 5"));
    let limit = |units| {
        format!(
            "limits = [{{ name = 'l', weight = 'event.data.w' }}]\n[limits.l]\nalgorithm = 'token-bucket'\nlimit = {units}\nperiod = '1s'"
        )
    };
    let cases = [
        (function(&small, &limit(20)), 3, "overweight"),
        (function(&large, &limit(7)), 3, "overweight"),
        (function(&large, &format!("max_waiting = 3\n{}", limit(20))), 2, "overflow"),
        // They would start after 8, 10, 18, 20 and 28 hours.
        (function(&large, &format!("max_wait = '19h'\n{}", limit(20))), 2, "expired"),
        (function(&large, &format!("over_limit = 'reject'\n{}", limit(20))), 5, "rejected"),
        (String::new(), 5, "cancelled"),
    ];
    for (toml, count, reason) in cases {
        let cluster = Cluster::ready(&function(&large, &limit(20)), 1).await;
        publish(&cluster, &[10, 8, 2, 8, 2, 8]).await;
        sleep(SECOND).await;
        assert_needs_force(&cluster, &toml, count).await;
        assert_eq!(letters(&cluster), [""; 0]);

        // The waits are made short, so that the test need not sit through a day.
        force(&cluster, &toml.replace("'1h'", "'1s'").replace("'19h'", "'20s'")).await;
        sleep(40 * SECOND).await;
        assert_eq!(letters(&cluster), vec![reason; count as usize], "{toml}");
    }
}

#[tokio::test(start_paused = true)]
async fn tighter_settings_that_spare_the_waiting_runs_need_no_force() {
    let cluster = Cluster::ready(&function(&format!("{HOURLY}, burst = 10"), ""), 1).await;
    publish(&cluster, &[10, 2, 2]).await;
    let toml = function(&format!("{HOURLY}, burst = 2"), "max_waiting = 2\nmax_wait = '1d'");
    let reply = cluster.call("apply", json!({ "toml": toml })).await;
    assert_eq!((&reply["revision"], &reply["would_die"]), (&json!(2), &json!(0)));
}

#[tokio::test(start_paused = true)]
async fn events_that_are_not_routed_count_as_their_runs_and_leave_letters() {
    let other = "[functions.g]\non = 'go'\n";
    let mut cluster = Cluster::ready(&(function(HOURLY, "") + other), 1).await;
    cluster.stop(0).await;
    publish(&cluster, &[1; 7]).await;
    cluster.file = proposal(other);
    cluster.start(0);
    let refusal = async || cluster.history().failures.pop().ok_or(());
    let refusal = within(10 * SECOND, SECOND, refusal).await.unwrap().to_string();
    assert!(refusal.contains("have waiting runs: f (7)"), "{refusal}");

    cluster.file = Proposal { force: true, ..proposal(other) };
    cluster.start(0);
    cluster.settle().await;
    publish(&cluster, &[1]).await;
    sleep(SECOND).await;
    assert_eq!(letters(&cluster), ["cancelled"; 7]);
    assert!(
        cluster
            .nats
            .contents(Stream::Dead)
            .iter()
            .all(|it| it.headers.get(header::FUNCTION) == Some("f"))
    );
    assert_eq!(cluster.nats.contents(Stream::Runs).len(), 8);
}

#[tokio::test(start_paused = true)]
async fn an_unrouted_run_that_could_never_start_leaves_its_letter_when_its_function_is_removed() {
    let other = "[functions.g]\non = 'go'\n";
    let mut cluster = Cluster::ready(&(function(HOURLY, "") + other), 1).await;
    cluster.stop(0).await;
    publish(&cluster, &[2]).await;
    cluster.file = proposal(other);
    cluster.start(0);
    cluster.settle().await;
    sleep(SECOND).await;
    assert_eq!(letters(&cluster), ["overweight"]);
}

#[tokio::test(start_paused = true)]
async fn an_event_keeps_its_run_when_its_function_stops_listening_before_it_is_routed() {
    let mut cluster = Cluster::ready("[functions.f]\non = 'go'", 1).await;
    cluster.stop(0).await;
    publish(&cluster, &[1; 3]).await;
    cluster.file = proposal("[functions.f]\non = 'went'");
    cluster.start(0);
    cluster.settle().await;
    publish(&cluster, &[1]).await;
    sleep(SECOND).await;
    assert_eq!(cluster.nats.contents(Stream::Runs).len(), 3);
    assert_eq!(letters(&cluster), ["unmatched"]);
}

#[tokio::test(start_paused = true)]
async fn a_shorter_age_needs_force_for_what_it_erases() {
    let cluster = Cluster::ready("[functions.f]", 1).await;
    for count in [3, 2] {
        publish(&cluster, &vec![1; count]).await;
        cluster.send("f", "a", 0..count + 1).await;
        sleep(60 * SECOND).await;
    }
    let storage = |setting| format!("[functions.f]\n[storage]\n{setting}");
    assert_needs_force(&cluster, &storage("runs_max_age = '90s'"), 4).await;
    assert_needs_force(&cluster, &storage("dead_max_age = '90s'"), 3).await;
    assert_eq!(letters(&cluster).len(), 5);
    force(&cluster, &storage("dead_max_age = '90s'")).await;
    sleep(2 * SECOND).await;
    assert_eq!(letters(&cluster).len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_lower_cap_needs_force_for_the_letters_that_it_erases() {
    let cluster = Cluster::ready("", 1).await;
    let large = Message::new(names().event("go"), vec![b'x'; 500_000]);
    cluster.client.append_all(vec![large; 12]).await;
    sleep(SECOND).await;
    let toml = "storage.dead_max_bytes = '4 MiB'";
    assert_needs_force(&cluster, toml, 4).await;
    force(&cluster, toml).await;
    sleep(2 * SECOND).await;
    assert_eq!(letters(&cluster).len(), 8);
}

#[tokio::test(start_paused = true)]
async fn an_unacknowledged_run_is_at_risk_from_the_age_of_letters_and_not_from_its_own() {
    let cluster = Cluster::ready("[functions.f]", 1).await;
    let (name, subjects) = ("mailer".into(), vec![names().admitted("f")]);
    cluster.nats.set_durables(Stream::Runs, vec![Durable { name, subjects, acknowledged: 2 }]);
    cluster.send("f", "a", 0..7).await;
    sleep(200 * SECOND).await;
    let storage = |setting| format!("[functions.f]\n[storage]\nruns_max_age = '150s'\n{setting}");
    assert_needs_force(&cluster, &storage(""), 2).await;
    force(&cluster, &storage("")).await;
    sleep(5 * SECOND).await;
    assert_eq!(cluster.nats.contents(Stream::Runs).len(), 5);
    assert_needs_force(&cluster, &storage("dead_max_age = '150s'"), 5).await;
}

#[tokio::test(start_paused = true)]
async fn a_cap_that_the_runs_nearly_fill_needs_force_for_those_that_make_room() {
    let cluster = Cluster::ready("[functions.f]", 1).await;
    cluster
        .client
        .append_all(vec![Message::new(names().start("f"), vec![b'x'; 48_000]); 100])
        .await;
    sleep(5 * SECOND).await;
    let toml = "[functions.f]\n[storage]\nruns_max_bytes = '5 MiB'";
    assert_needs_force(&cluster, toml, 25).await;
    force(&cluster, toml).await;
    sleep(5 * SECOND).await;
    assert_eq!(cluster.nats.contents(Stream::Runs).len(), 75);
}

#[tokio::test(start_paused = true)]
async fn a_slower_named_limit_needs_force_for_the_runs_that_would_expire() {
    let toml = |period| {
        format!(
            "functions.f = {{ max_wait = 105, limits = ['l'], throttle = {{ limit = 99, period = 1, key = 'event.data.key' }} }}
            limits.l = {{ limit = 1, period = {period} }}"
        )
    };
    let cluster = Cluster::ready(&toml(2), 1).await;
    for key in ["a", "b", "c"] {
        cluster.send("f", key, 0..7).await;
    }
    sleep(SECOND / 2).await;
    let trial = cluster.call("apply", json!({ "toml": toml(4), "dry_run": true })).await;
    assert_eq!(trial["would_die"], 0);
    assert_needs_force(&cluster, &toml(10), 10).await;
    force(&cluster, &toml(10)).await;
    sleep(120 * SECOND).await;
    assert_eq!(letters(&cluster), ["expired"; 10]);
}
