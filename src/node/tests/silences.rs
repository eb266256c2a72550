//! Runs that kill their worker, and runs that merely hang.

use std::collections::BTreeSet;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until};

use super::cluster::{Cluster, SECOND};
use super::function::{config, next_within, run_of, with_worker};
use crate::protocol::Stream;
use crate::store::Store;

/// One worker for all functions, which takes `work` for a run. It exits just after it gets a
/// `deadly` one, and is back soon. Returns the runs that it has finished when all are done or dead.
async fn work_and_crash(cluster: &Cluster, runs: usize, deadly: &[u64]) -> BTreeSet<u64> {
    let (mut done, work, give_up) = (BTreeSet::new(), SECOND, Instant::now() + 600 * SECOND);
    while done.len() + cluster.dead().len() < runs && Instant::now() < give_up {
        let mut requests = cluster.client.listen("weir.work.*", None).await.unwrap();
        let (mut attempts, mut exit) = (FuturesUnordered::new(), None);
        loop {
            tokio::select! {
                biased;
                () = sleep_until(exit.unwrap_or(Instant::now() + 5 * work)) => break,
                Some(request) = requests.next() => {
                    if deadly.contains(&run_of(&request).1) {
                        exit.get_or_insert(Instant::now() + work / 10);
                    }
                    attempts.push(async move { sleep(work).await; request });
                }
                Some(request) = attempts.next() => {
                    done.insert(run_of(&request).1);
                    cluster.reply(&request, &[]).await;
                }
            }
        }
        drop(requests);
        sleep(work / 10).await;
    }
    done
}

#[tokio::test(start_paused = true)]
async fn a_run_that_kills_its_worker_takes_no_other_with_it() {
    for (nodes, keys, functions, attempts, runs, deadly) in [
        (1, 1, 1, 4, 11, &[4][..]),
        (1, 11, 1, 4, 11, &[4]),
        (1, 11, 1, 1, 11, &[4]),
        (3, 11, 1, 4, 11, &[4]),
        (3, 2, 1, 1, 2, &[1]),
        (2, 11, 2, 2, 11, &[0, 7]),
        (3, 50, 2, 4, 100, &[4, 70]),
    ] {
        let case =
            format!("{nodes} nodes, {keys} keys, {functions} functions, {attempts} attempts");
        let worker = format!("worker = {{ attempts = {attempts}, timeout = 3, backoff = 0.1 }}");
        let toml = format!("functions.g.{worker}\n{}", config(&worker, "", ""));
        let cluster = Cluster::ready(&toml, nodes).await;
        let send = async {
            sleep(SECOND / 2).await;
            for n in 0..runs {
                cluster.send(["f", "g"][n % functions], &(n % keys).to_string(), n..n + 1).await;
            }
        };
        let (done, ()) = tokio::join!(work_and_crash(&cluster, runs, deadly), send);
        assert_eq!(done, (0..runs as u64).filter(|n| !deadly.contains(n)).collect(), "{case}");
        assert_eq!(cluster.dead(), ["failed"].repeat(deadly.len()), "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_that_hangs_among_healthy_ones_gets_its_attempts_and_holds_up_nobody() {
    for nodes in [1, 2] {
        let toml = config("worker = { timeout = 5, attempts = 3 }", "", "");
        let cluster = Cluster::ready(&toml, nodes).await;
        let (mut worker, mut hung, mut held) = (cluster.worker().await, 0, None);
        cluster.send("f", "x", 0..1).await;
        for n in 1..40 {
            cluster.send("f", "x", n..n + 1).await;
            let mut request = next_within(1, &mut worker).await.unwrap();
            while run_of(&request).1 == 0 {
                (request, hung) = (next_within(1, &mut worker).await.unwrap(), hung + 1);
            }
            // So a healthy attempt is under way at every moment.
            if let Some(earlier) = held.replace(request) {
                cluster.reply(&earlier, &[]).await;
            }
            sleep(SECOND).await;
        }
        assert_eq!((hung, cluster.dead()), (3, vec!["failed".into()]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_that_has_reported_progress_outlives_more_crashes() {
    let (cluster, mut worker) =
        with_worker("worker = { timeout = 1, attempts = 1, backoff = 0 }", "", "", 1).await;
    cluster.send("f", "long", 0..1).await;
    for crash in 0..6 {
        // The worker dies of a new run each time. That run is cancelled, so that it does not come
        // again.
        let request = next_within(5, &mut worker).await.unwrap();
        cluster.reply(&request, &[("Weir-Progress", "1")]).await;
        cluster.send("f", "deadly", crash..crash + 1).await;
        next_within(1, &mut worker).await.unwrap();
        cluster.call("cancel", serde_json::json!({ "function": "f", "key": "deadly" })).await;
    }
    assert_eq!(run_of(&next_within(5, &mut worker).await.unwrap()).0, "long");
}

#[tokio::test(start_paused = true)]
async fn under_a_worker_that_answers_nothing_all_runs_are_given_up_in_bounded_time() {
    let (cluster, worker) = with_worker("worker = { timeout = 1, attempts = 2 }", "", "", 2).await;
    cluster.send_to_keys(0..10, 6).await;
    let requests = worker.take_until(sleep(130 * SECOND)).count().await;
    assert!((120..=240).contains(&requests), "{requests} attempts");
    assert_eq!(cluster.count(Stream::Dead), 60);
}
