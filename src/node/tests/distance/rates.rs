//! The rates that keys and named limits hold (G3).

use super::*;

#[tokio::test(start_paused = true)]
async fn a_key_holds_its_rate_at_any_distance() {
    let slow = LINKS.into_iter().flat_map(|link| [(10, link.clone()), (100, link)]);
    for (rate, link) in slow.chain([(2000, 2..=8), (10_000, FAR)]) {
        for worker in ["", "worker.max_in_flight = 5000"] {
            let cluster = Cluster::at_distance(&paced(rate, worker), link.clone(), 1).await;
            let (_worker, count) = (cluster.answer(|_| &[]).await, (5 * rate).min(8000));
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
    for (rate, link, keys) in slow.chain([(2000, FAR, 48), (2000, 5..=5, 1), (2, FAR, 1)]) {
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
        let cluster = Cluster::at_distance(&limited(200, &limit), FAR, 2).await;
        cluster.release(2, 3200).await;
        sleep(30 * SECOND).await;
        // Twenty periods' runs, once the claims have caught up with the limit.
        let times = cluster.arrival_times();
        let took = times[5200].since(times[1200]).as_secs_f64();
        assert!((19.9..20.2).contains(&took), "{limit}: {took} s");
        let is_crowded = times.windows(201).any(|runs| runs[200].since(runs[0]) < SECOND);
        assert!(!(is_crowded && limit.contains("sliding")));
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_with_much_room_makes_no_run_wait_for_a_booking() {
    let mut spans = Vec::new();
    // A fixed window is never booked, so it shows how soon the runs can be through.
    for algorithm in ["fixed-window", "sliding-window"] {
        let toml = limited(100_000, &format!("algorithm = '{algorithm}'"));
        let cluster = Cluster::at_distance(&toml, FAR, 1).await;
        cluster.release(1, 8).await;
        let released = cluster.nats.now();
        sleep(SECOND).await;
        spans.push(cluster.arrival_times()[7].since(released));
    }
    assert!(spans[1] < spans[0] + 10 * MILLI, "{spans:?}");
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
        let mut times = join_all((0..400).map(reserve)).await;
        times.extend(cluster.arrival_times());
        times.sort();
        assert_rate(&times, 100, 0.99, &format!("beside {runs} runs"));
    }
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
async fn a_line_whose_oldest_runs_keep_expiring_holds_its_rate() {
    let under_limit = limited(100, "").replace("limits = [", "max_wait = 2\nlimits = [");
    for toml in [paced(100, "max_wait = 2"), under_limit] {
        for (link, offered) in [(0, 150), (25, 300)] {
            let cluster = Cluster::at_distance(&toml, link..=link, 1).await;
            let began = cluster.nats.now();
            let send = async |n: usize| {
                sleep(SECOND * n as u32 / offered).await;
                cluster.send("f", "0", n..n + 1).await;
            };
            join_all((0..12 * offered as usize).map(send)).await;
            let (arrivals, span) = (cluster.arrivals(), began + 8 * SECOND..began + 12 * SECOND);
            let count = arrivals.iter().filter(|(at, _)| span.contains(at)).count();
            assert!(
                count >= 396,
                "{count} runs in 4 s, {link} ms each way, of {offered} a second: {toml}"
            );
            assert!(arrivals.is_sorted_by_key(|&(_, n)| n));
        }
    }
}
