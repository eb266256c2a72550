//! Cleared runs and booked grants through crashes and stalls.

use super::*;

impl Cluster {
    fn owner_of_key_0(&self) -> usize {
        let role = Role::Shard(ShardId::of(&key("0"), 4));
        let owns = |node: &usize| self.context(*node).serves(role);
        self.nodes.keys().copied().find(owns).unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn a_failover_far_away_sends_no_run_twice_and_none_early() {
    for (toml, moment) in
        [paced(500, ""), limited(500, "")].iter().flat_map(|it| (0..2).map(move |n| (it, n)))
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
    let owner = &cluster.nodes[&cluster.owner_of_key_0()].store;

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
async fn a_crash_during_a_cancel_leaves_no_run_both_admitted_and_dead() {
    for moment in [140, 180, 220, 260, 300] {
        let mut cluster = Cluster::at_distance(&paced(500, ""), FAR, 1).await;
        cluster.release(1, 1500).await;
        sleep(SECOND).await;
        let cancel = cluster.call("cancel", json!({ "function": "f", "key": "0" }));
        let _ = timeout(moment * MILLI, cancel).await;
        cluster.start_and_settle(0).await;
        sleep(10 * SECOND).await;
        let mut all = [Stream::Runs, Stream::Dead].map(|it| cluster.numbers_in(it)).concat();
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter(0..1500), "{moment} ms into the cancel");
    }
}

#[tokio::test(start_paused = true)]
async fn cleared_runs_expire_in_a_long_outage_like_any_others() {
    let toml = paced(500, "max_wait = 10\n[storage]\nduplicate_window = 60");
    let mut cluster = Cluster::at_distance(&toml, FAR, 1).await;
    cluster.release(1, 3000).await;
    sleep(SECOND).await;
    cluster.nodes.clear();
    sleep(60 * SECOND).await;
    let stored = cluster.count(Stream::Runs);
    cluster.start_and_settle(0).await;
    sleep(20 * SECOND).await;
    assert_eq!((cluster.count(Stream::Runs), cluster.dead().len()), (stored, 3000 - stored));
}

#[tokio::test(start_paused = true)]
async fn a_key_goes_on_when_commits_suddenly_turn_slow() {
    for link in [100, 150, 400] {
        let cluster = Cluster::at_distance(&paced(10, ""), 1..=1, 1).await;
        cluster.release(1, 1000).await;
        sleep(2 * SECOND).await;
        cluster.nats.change_faults(|faults| faults.latency_ms = link..=link);
        sleep(40 * SECOND).await;
        let longest = gaps(&cluster.arrival_times()).max().unwrap();
        assert!(longest <= 12 * link as u32 * MILLI, "{longest:?} at {link} ms each way");
    }
}

#[tokio::test(start_paused = true)]
async fn keys_go_on_when_their_pool_is_on_a_slow_node() {
    let cluster = Cluster::at_distance(&limited(100, ""), 1..=1, 2).await;
    let serves = |node, role| cluster.context(node).serves(role);
    let pool = Role::Pool(ShardId::of_pool(&Default::default(), 4));
    let slow = (0..2).find(|&node| serves(node, pool)).unwrap();
    let is_elsewhere = |it: &u32| !serves(slow, Role::Shard(ShardId::of(&key(&it.to_string()), 4)));
    cluster.send_to_keys((0..).filter(is_elsewhere).take(4), 1500).await;
    let store = &cluster.nodes[&slow].store;
    let mut counts = Vec::new();
    for _ in 0..100 {
        store.freeze();
        sleep(300 * MILLI).await;
        store.thaw();
        sleep(MILLI).await;
        counts.push(cluster.count(Stream::Runs));
    }
    assert!(counts[99] - counts[49] >= 25, "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn callers_whose_bookings_a_stall_has_spoilt_wait_again() {
    let cluster = Cluster::at_distance(&limited(100, ""), 5..=5, 1).await;
    let reserve = async |_| {
        let request = json!({ "requirements": [{ "name": "api" }], "wait": "20s" });
        assert_eq!(cluster.call("reserve", request).await["allowed"], true);
        cluster.nats.now()
    };
    let stall = async {
        sleep(SECOND / 2).await;
        // Only the clock moves, as for a process that is stopped.
        tokio::time::advance(SECOND / 2).await;
    };
    let (mut times, ()) = tokio::join!(join_all((0..150).map(reserve)), stall);
    times.sort();
    let rate = Rate { limit: 100, period: SECOND, burst: 1 + 1 };
    assert_never_too_fast(rate, times.into_iter().map(|at| (at, 1)), "callers");
}

#[tokio::test(start_paused = true)]
async fn a_stalled_link_bunches_one_round_trip_of_a_limit_whose_keys_are_on_many_shards() {
    let nats = MemoryNats::new(names(), 0);
    nats.set_faults(Faults { latency_ms: 10..=10, ..Faults::default() });
    let cluster = Cluster::on(nats, &limited(100, ""), 16).with_nodes(1).await;
    cluster.release(48, 10).await;
    for _ in 0..2 {
        sleep(SECOND + 7 * MILLI).await;
        cluster.nodes[&0].store.freeze();
        sleep(SECOND / 2).await;
        cluster.nodes[&0].store.thaw();
    }
    sleep(10 * SECOND).await;
    assert_eq!(cluster.count(Stream::Runs), 480);
    let rate = Rate { limit: 100, period: SECOND, burst: 1 + 2 };
    assert_never_too_fast(rate, cluster.arrival_times().into_iter().map(|at| (at, 1)), "a limit");
}

#[tokio::test(start_paused = true)]
async fn a_run_that_was_passed_over_for_max_wait_does_not_start_after_a_takeover() {
    let by_throttle = paced(50, "max_wait = 2");
    let by_limit = limited(50, "").replace("limits = ", "max_wait = 2\nlimits = ");
    for (toml, is_killed) in [by_throttle, by_limit].iter().cartesian_product([false, true]) {
        let mut cluster = Cluster::at_distance(toml, FAR, 2).await;
        for n in 0..120 {
            // That takes a round trip, so the runs come twice as fast as they may start.
            cluster.send("f", "0", 5 * n..5 * n + 5).await;
        }
        let owner = cluster.owner_of_key_0();
        match is_killed {
            true => drop(cluster.nodes.remove(&owner)),
            false => cluster.stop(owner).await,
        }
        sleep(80 * SECOND).await;
        let started = Vec::from_iter(cluster.arrivals().into_iter().map(|it| it.1));
        assert!(started.is_sorted(), "{toml}: {started:?}");
        assert!((150..450).contains(&started.len()), "{toml}: {}", started.len());
        assert_eq!(started.len() + cluster.dead().len(), 600);
    }
}
