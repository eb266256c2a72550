//! What a hold, a cancel, a priority or a full line does to runs that are cleared.

use super::*;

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

#[tokio::test(start_paused = true)]
async fn a_full_line_turns_away_its_newest_runs_but_no_exempt_one() {
    let toml = paced(2000, "max_waiting = 500\nexempt = 'event.data.n >= 100000'");
    let cluster = Cluster::at_distance(&toml, 1..=1, 1).await;
    for n in 0..100 {
        cluster.send("f", "0", n * 100..n * 100 + 100).await;
        cluster.send("f", "0", 100_000 + n..100_001 + n).await;
        sleep(10 * MILLI).await;
    }
    let waiting = cluster.call("status", json!({ "function": "f" })).await["waiting"].take();
    assert!((400..=502).contains(&waiting.as_u64().unwrap()), "{waiting} wait");
    sleep(SECOND).await;
    let dead = cluster.numbers_in(Stream::Dead);
    assert!(dead.len() > 5000 && dead.iter().all(|&n| n < 100_000));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_run_is_explained_as_dead_before_its_letter_is_written() {
    let cluster = Cluster::at_distance(&paced(1, ""), 5..=5, 1).await;
    cluster.release(1, 10_000).await;
    let run_id = cluster.submit(json!({ "key": "0", "n": 0 })).await["run_id"].take();
    cluster.call("cancel", json!({ "function": "f", "key": "0" })).await;
    let early = cluster.call("explain", json!({ "run_id": run_id })).await;
    assert!(cluster.dead().len() < 9000);
    sleep(10 * SECOND).await;
    let late = cluster.call("explain", json!({ "run_id": run_id })).await;
    assert_eq!((&early["state"], &early["error"]), (&json!("dead"), &late["error"]));
}

#[tokio::test(start_paused = true)]
async fn a_run_that_is_passed_over_is_waiting_until_it_expires() {
    let toml = limited(50, "").replace("limits = ", "max_wait = 2\nlimits = ");
    let cluster = Cluster::at_distance(&toml, 5..=5, 1).await;
    let submit = async |n: u32| {
        let request =
            json!({ "function": "f", "id": n.to_string(), "data": { "key": "0", "n": n } });
        cluster.call("submit", request).await
    };
    let early = |n| async move {
        sleep(n * 10 * MILLI).await;
        submit(n).await;
        // By then the line has chosen which of the runs of that age will start.
        sleep(1700 * MILLI).await;
        (n, submit(n).await["state"].take())
    };
    let states = join_all((0..600).map(early)).await;
    sleep(5 * SECOND).await;
    let dead = cluster.numbers_in(Stream::Dead);
    assert!(dead.len() > 100, "{dead:?}");
    for (n, state) in states.into_iter().filter(|&(n, _)| dead.contains(&n.into())) {
        assert_ne!(state, "admitted", "run {n}");
    }
}
