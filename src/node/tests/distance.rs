//! Nodes that are milliseconds away from NATS: the rate that they hold, and what they take back.

use std::ops::RangeInclusive;
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::json;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::cluster::{Cluster, SECOND, gaps, names, within};
use super::function::{CODE, reply_to, run_of};
use crate::cluster::{Role, ShardId};
use crate::model::{Rate, Time};
use crate::protocol::Stream;
use crate::store::memory::{Faults, MemoryNats};
use crate::store::{Message, Store};
use crate::throttle::testing::{assert_never_too_fast, key};

const MILLI: Duration = Duration::from_millis(1);
/// One way, for round trips of 2, 10 and 50 ms, and one of 10 that varies by 6.
const LINKS: [RangeInclusive<u64>; 4] = [1..=1, 5..=5, 25..=25, 2..=8];
const FAR: RangeInclusive<u64> = 25..=25;

fn paced(rate: usize, more: &str) -> String {
    let throttle = format!("{{ limit = {rate}, period = 1, key = 'event.data.key' }}");
    format!("[functions.f]\nthrottle = {throttle}\n{more}\n")
}

fn limited(rate: usize, limit: &str) -> String {
    paced(1_000_000, "limits = ['api']").replace("period = 1,", "period = 1, burst = 1000000,")
        + &format!("[limits.api]\nlimit = {rate}\nperiod = 1\n{limit}")
}

impl Cluster {
    async fn at_distance(toml: &str, latency_ms: RangeInclusive<u64>, nodes: usize) -> Self {
        let nats = MemoryNats::new(names(), 0);
        nats.overhear("weir.work.*".into());
        nats.set_faults(Faults { latency_ms, ..Faults::default() });
        Self::on(nats, toml, 4).with_nodes(nodes).await
    }

    /// Gives each key of `f` a backlog, and then lets them go.
    async fn release(&self, keys: usize, runs: usize) {
        self.call("pause", json!({ "function": "f" })).await;
        self.send_to_keys(0..keys, runs).await;
        let waiting =
            async || self.call("status", json!({ "function": "f" })).await["waiting"].take();
        let has_all = async || (waiting().await == keys * runs).then_some(()).ok_or(());
        within(60 * SECOND, SECOND, has_all).await.expect("all runs to wait");
        self.call("resume", json!({ "function": "f" })).await;
    }

    /// A worker that gives each request the headers that `answer` has for its `n`.
    async fn answer(
        &self,
        mut answer: impl FnMut(u64) -> &'static [(&'static str, &'static str)] + Send + 'static,
    ) -> AbortOnDropHandle<()> {
        let (mut requests, store) = (self.worker().await, self.client.clone());
        AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(request) = requests.next().await {
                store.publish(vec![reply_to(&request, answer(run_of(&request).1))]).await.unwrap();
            }
        }))
    }

    /// When the server got each run or request so far, with its `n`.
    fn arrivals(&self) -> Vec<(Time, u64)> {
        let runs =
            self.nats.contents(Stream::Runs).into_iter().filter(|it| it.subject.ends_with(".f"));
        let runs = runs.map(|run| (run.at, Message::new(run.subject, run.body)));
        let requests = self.nats.overheard().into_iter().map(|it| (it.at, it.message));
        runs.chain(requests).map(|(at, message)| (at, run_of(&message).1)).collect()
    }

    fn arrival_times(&self) -> Vec<Time> {
        self.arrivals().into_iter().map(|(at, _)| at).collect()
    }
}

/// Checks G2 on all of them, and G3 once the first two fifths have passed.
#[track_caller]
fn assert_rate(times: &[Time], per_second: usize, least_share: f64, what: &str) {
    let rate = Rate { limit: per_second as u32, period: SECOND, burst: 1 };
    assert_never_too_fast(rate, times.iter().map(|&at| (at, 1)), what);
    let steady = &times[times.len() * 2 / 5..];
    let seconds = steady[steady.len() - 1].since(steady[0]).as_secs_f64();
    let share = (steady.len() - 1) as f64 / seconds / per_second as f64;
    assert!(share >= least_share, "{what}: {share:.3} of the rate");
}

#[tokio::test(start_paused = true)]
async fn a_key_holds_its_rate_at_any_distance() {
    let slow = LINKS.into_iter().flat_map(|link| [(10, link.clone()), (100, link)]);
    for (rate, link) in slow.chain([(2000, 2..=8), (10_000, FAR)]) {
        for worker in ["", "worker.max_in_flight = 5000"] {
            let cluster = Cluster::at_distance(&paced(rate, worker), link.clone(), 1).await;
            let (_worker, count) = (cluster.answer(|_| &[]).await, (5 * rate).min(15_000));
            cluster.release(1, count).await;
            sleep(7 * SECOND).await;
            let what = format!("{rate} a second, {link:?} ms each way, {worker:?}");
            assert!(cluster.arrivals().iter().map(|it| it.1).eq(0..count as u64), "{what}");
            assert_rate(&cluster.arrival_times(), rate, 0.995, &what);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_named_limit_holds_its_rate_on_three_nodes_at_any_distance() {
    let slow = LINKS.into_iter().map(|link| (100, link, 6));
    for (rate, link, keys) in
        slow.chain([(2000, FAR, 6), (2000, FAR, 48), (2000, 5..=5, 1), (2, FAR, 1)])
    {
        let cluster = Cluster::at_distance(&limited(rate, ""), link.clone(), 3).await;
        cluster.release(keys, 6 * rate / keys).await;
        sleep(5 * SECOND).await;
        let what = format!("{rate} a second, {link:?} ms each way, {keys} keys");
        assert_rate(&cluster.arrival_times(), rate, 0.99, &what);
    }
}

#[tokio::test(start_paused = true)]
async fn whichever_of_throttle_and_limit_is_slower_sets_the_rate_far_away() {
    for (throttle, limit) in
        [(100, "limit = 300"), (300, "limit = 100"), (100, "limit = 500\nburst = 500")]
    {
        for worker in ["", "worker = {}"] {
            let toml = paced(throttle, &format!("{worker}\nlimits = ['api']"));
            let toml = format!("{toml}[limits.api]\nperiod = 1\n{limit}");
            let cluster = Cluster::at_distance(&toml, FAR, 2).await;
            let _worker = cluster.answer(|_| &[]).await;
            cluster.release(1, 800).await;
            sleep(7 * SECOND).await;
            assert_rate(&cluster.arrival_times(), 100, 0.99, &toml);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_with_a_large_burst_or_a_window_holds_its_rate_far_away() {
    for limit in
        ["token-bucket", "fixed-window", "sliding-window"].map(|it| format!("algorithm = '{it}'"))
    {
        let cluster = Cluster::at_distance(&limited(500, &limit), FAR, 2).await;
        cluster.release(2, 8000).await;
        sleep(30 * SECOND).await;
        // Twenty periods' runs, once the claims have caught up with the limit.
        let times = cluster.arrival_times();
        let took = times[13_000].since(times[3000]).as_secs_f64();
        assert!((19.9..20.2).contains(&took), "{limit}: {took} s");
        let is_crowded = times.windows(501).any(|runs| runs[500].since(runs[0]) < SECOND);
        assert!(!(is_crowded && limit.contains("sliding")));
    }
}

#[tokio::test(start_paused = true)]
async fn callers_that_wait_share_a_limit_with_runs_and_get_its_whole_rate() {
    for runs in [0, 600] {
        let cluster = Cluster::at_distance(&limited(100, ""), FAR, 1).await;
        cluster.release(1, runs).await;
        let reserve = async |_| {
            let request = json!({ "requirements": [{ "name": "api" }], "wait": "20s" });
            assert_eq!(cluster.call("reserve", request).await["allowed"], true);
            // The reply has come from the server, which is where the runs are timed.
            cluster.nats.now() - 25 * MILLI
        };
        let mut times = futures_util::future::join_all((0..400).map(reserve)).await;
        times.extend(cluster.arrival_times());
        times.sort();
        assert_rate(&times, 100, 0.99, &format!("beside {runs} runs"));
    }
}

#[tokio::test(start_paused = true)]
async fn no_run_is_sent_once_a_hold_or_a_cancel_has_answered() {
    let key = json!({ "function": "f", "key": "0" });
    for (toml, verb, mut request) in [
        (paced(200, ""), "pause", key.clone()),
        (paced(200, "worker = {}"), "pause", json!({ "function": "f" })),
        (paced(200, ""), "cooldown", key.clone()),
        (paced(200, "worker = {}"), "cancel", key.clone()),
        (paced(200, ""), "cancel", json!({ "function": "f" })),
        (limited(200, ""), "pause", json!({ "limit": "api" })),
    ] {
        let cluster = Cluster::at_distance(&toml, FAR, 1).await;
        let _worker = cluster.answer(|_| &[]).await;
        cluster.release(1, 1000).await;
        sleep(2 * SECOND).await;
        if verb == "cooldown" {
            request["duration"] = "1h".into();
        }
        let reply = cluster.call(verb, request.clone()).await;
        let sent = cluster.arrivals().len();
        sleep(5 * SECOND).await;
        assert_eq!(cluster.arrivals().len(), sent, "{verb} {request}");
        if verb == "cancel" {
            assert_eq!(
                (&reply["cancelled"], cluster.dead().len()),
                (&json!(1000 - sent), 1000 - sent)
            );
        } else {
            request.as_object_mut().unwrap().remove("duration");
            cluster.call("resume", request).await;
            sleep(10 * SECOND).await;
            assert!(cluster.arrivals().iter().map(|it| it.1).eq(0..1000), "{verb}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_429_stops_all_but_the_requests_on_their_way_and_keeps_its_place() {
    let cluster = Cluster::at_distance(&paced(100, "worker = {}"), FAR, 1).await;
    let mut refuses = true;
    let answer = move |n| match n == 100 && std::mem::take(&mut refuses) {
        true => &[(CODE, "429"), ("Retry-After", "2")][..],
        false => &[],
    };
    let _worker = cluster.answer(answer).await;
    cluster.release(1, 200).await;
    sleep(6 * SECOND).await;
    // Here the worker is as far from the server as the node, so its 429 is back after 100 ms.
    let arrivals = cluster.arrivals();
    let again = arrivals.iter().rposition(|it| it.1 == 100).unwrap();
    assert!((101..=111).contains(&again), "{again} requests came first");
    assert!(arrivals[again].0.since(arrivals[again - 1].0) >= 2 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn higher_priorities_go_before_cleared_runs_and_cost_no_rate() {
    let priority = "priority = 'event.data.n >= 1000 ? 1 : 0'";
    let under_limit = limited(100, "").replace("limits = [", &format!("{priority}\nlimits = ["));
    for (toml, longest_wait) in [(paced(100, priority), 260 * MILLI), (under_limit, 2 * SECOND)] {
        let cluster = Cluster::at_distance(&toml, FAR, 1).await;
        cluster.release(1, 1000).await;
        sleep(2 * SECOND).await;
        let mut published = Vec::new();
        for n in 1000..1040 {
            published.push(cluster.nats.now());
            cluster.send("f", "0", n..n + 1).await;
            sleep(70 * MILLI).await;
        }
        sleep(2 * SECOND).await;
        let urgent = cluster.arrivals().into_iter().filter(|it| it.1 >= 1000);
        let waits = Vec::from_iter(urgent.zip(published).map(|((at, _), sent)| at.since(sent)));
        assert!(waits.len() == 40 && waits.iter().all(|&it| it <= longest_wait), "{waits:?}");
        assert_rate(&cluster.arrival_times(), 100, 0.99, &toml);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lower_rate_governs_the_runs_that_were_cleared() {
    let cluster = Cluster::at_distance(&paced(1000, ""), FAR, 1).await;
    cluster.release(1, 9000).await;
    sleep(SECOND).await;
    cluster.force(&paced(10, "")).await;
    sleep(200 * MILLI).await;
    let sent = cluster.arrivals().len();
    sleep(8 * SECOND).await;
    assert_rate(&cluster.arrival_times()[sent..], 10, 0.995, "after the change");
}

#[tokio::test(start_paused = true)]
async fn a_failover_far_away_sends_no_run_twice_and_none_early() {
    for (toml, moment) in
        [paced(500, ""), limited(500, "")].iter().flat_map(|it| (0..4).map(move |n| (it, n)))
    {
        let mut cluster = Cluster::at_distance(toml, FAR, 1).await;
        cluster.release(1, 2500).await;
        sleep(2 * SECOND + 17 * moment * MILLI).await;
        let killed = cluster.nats.now();
        cluster.start_and_settle(0).await;
        sleep(8 * SECOND).await;
        assert!(cluster.arrivals().iter().map(|it| it.1).eq(0..2500), "{toml}");
        // When a client is killed, the server in memory gets all that was on its way at once.
        let times = cluster.arrival_times().into_iter().map(|at| (at, 1));
        let (before, after): (Vec<_>, Vec<_>) = times.partition(|&(at, _)| at <= killed);
        assert!(before.len() > 200 && after.len() > 500);
        assert_never_too_fast(Rate { limit: 500, period: SECOND, burst: 1 }, after, toml);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_link_bunches_one_round_trip_of_runs_at_most() {
    for worker in ["", "worker = {}"] {
        let cluster = Cluster::at_distance(&paced(1000, worker), FAR, 1).await;
        let _worker = cluster.answer(|_| &[]).await;
        cluster.release(1, 3000).await;
        sleep(SECOND).await;
        cluster.nodes[&0].store.freeze();
        sleep(SECOND / 2).await;
        cluster.nodes[&0].store.thaw();
        sleep(5 * SECOND).await;
        assert!(cluster.arrivals().iter().map(|it| it.1).eq(0..3000));
        let rate = Rate { limit: 1000, period: SECOND, burst: 1 + 50 };
        assert_never_too_fast(rate, cluster.arrival_times().into_iter().map(|at| (at, 1)), worker);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_run_does_not_wait_for_the_letters_of_a_cancel() {
    let cluster = Cluster::at_distance(&paced(100, ""), 5..=5, 1).await;
    cluster.release(1, 20_000).await;
    let began = cluster.nats.now();
    cluster.call("cancel", json!({ "function": "f", "key": "0" })).await;
    assert!(cluster.nats.now().since(began) < SECOND / 4, "the cancel waited for its letters");
    let sent = cluster.arrivals().len();
    cluster.send("f", "0", 20_000..20_300).await;
    sleep(SECOND / 5).await;
    assert!(cluster.arrivals().len() > sent && cluster.dead().len() < 10_000);
    sleep(20 * SECOND).await;
    assert!(gaps(&cluster.arrival_times()[sent..]).all(|gap| gap < 100 * MILLI));
    assert_eq!(cluster.dead().len() + sent, 20_000);
}

#[tokio::test(start_paused = true)]
async fn status_gives_the_commit_time_and_says_when_it_slows_a_key() {
    for (more, link, why) in [
        ("", FAR, None),
        ("worker.concurrency = 2", FAR, Some("`concurrency`")),
        ("", 110..=110, Some("over 200 ms")),
    ] {
        let cluster = Cluster::at_distance(&paced(100, more), link.clone(), 1).await;
        let _worker = cluster.answer(|_| &[]).await;
        cluster.release(1, 1000).await;
        sleep(6 * SECOND).await;
        let status = cluster.call("status", json!({ "function": "f" })).await;
        let key = &status["keys"][0];
        assert_eq!([&status["commit_ms"], &key["commit_ms"]], [2.0 * *link.end() as f64; 2]);
        let said = key["slowed_by_commits"].as_str();
        assert!(said.zip(why).map_or(said == why, |(said, why)| said.contains(why)), "{key}");
        assert_eq!(status["warnings"].to_string().contains("200 ms"), *link.end() > 100);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_waits_for_long_has_nothing_cleared_and_commits_nothing() {
    let toml = "functions.f.throttle = { limit = 1, period = '1m' }";
    let cluster = Cluster::at_distance(toml, FAR, 1).await;
    cluster.send("f", "", 0..3).await;
    // More runs keep coming while the second one is cleared, sent and acknowledged.
    sleep(59 * SECOND).await;
    for n in 3..60 {
        cluster.send("f", "", n..n + 1).await;
    }
    sleep(5 * SECOND).await;
    let last_record = || cluster.nats.contents(Stream::Journal).last().unwrap().seq;
    let before = last_record();
    sleep(40 * SECOND).await;
    assert_eq!((last_record(), cluster.count(Stream::Runs)), (before, 2));
}

#[tokio::test(start_paused = true)]
async fn runs_that_a_frozen_owner_stores_late_are_not_stored_again_after_a_long_wait() {
    let budget = "{ algorithm = 'fixed-window', align = 'first-use', limit = 200, period = '1d' }";
    let toml = paced(
        100,
        &format!("limits = ['a']\n[limits]\na = {budget}\n[storage]\nduplicate_window = 20"),
    );
    let cluster = Cluster::at_distance(&toml, 5..=5, 2).await;
    cluster.release(1, 300).await;
    let spent = async || (cluster.count(Stream::Runs) >= 190).then_some(()).ok_or(());
    within(10 * SECOND, MILLI, spent).await.unwrap();
    let role = Role::Shard(ShardId::of(&key("0"), 4));
    let owns = |node: &usize| cluster.context(*node).serving.lock().unwrap().contains_key(&role);
    let owner = &cluster.nodes[&(0..2).find(owns).unwrap()].store;

    // The budget is spent, so the successor cannot send the runs that it has not found.
    owner.freeze();
    sleep(7 * SECOND).await;
    let stored = cluster.count(Stream::Runs);
    owner.thaw();
    sleep(60 * SECOND).await;
    assert!(cluster.count(Stream::Runs) > stored, "no write was held");
    cluster.call("reset", json!({ "limit": "a" })).await;
    sleep(5 * SECOND).await;
    assert_eq!(cluster.numbers_in(Stream::Runs), Vec::from_iter(0..300));
}

#[tokio::test(start_paused = true)]
async fn a_cooldown_of_a_limit_recalls_the_grants_that_are_booked() {
    let toml = limited(100, "").replace("limits = [", "worker = {}\nlimits = [");
    let cluster = Cluster::at_distance(&toml, FAR, 1).await;
    let _worker = cluster.answer(|_| &[]).await;
    cluster.release(4, 200).await;
    sleep(3 * SECOND).await;
    let began = cluster.nats.now();
    cluster.call("cooldown", json!({ "limit": "api", "duration": "1h" })).await;
    sleep(SECOND).await;
    // Grants are booked for up to 380 ms after the pool has heard of the cooldown.
    let last = *cluster.arrival_times().last().unwrap();
    assert!(last.since(began) < 350 * MILLI, "{:?}", last.since(began));
}
