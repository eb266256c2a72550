//! What is spent, paused or held belongs to a name, wherever that name goes.

use std::ops::Range;

use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND};
use super::function::{config, next_within, window};
use crate::cluster::ShardId;

/// Pools that three different roles hold.
fn pools() -> Vec<String> {
    let mut pools = Vec::from_iter((0..20).map(|n| format!("p{n}")));
    let role = |pool: &String| ShardId::of_pool(&pool.parse().unwrap(), 4);
    pools.sort_by_key(role);
    pools.dedup_by_key(|pool| role(pool));
    pools
}

fn limit(name: &str, algorithm: &str, pool: &str) -> String {
    let period = if algorithm == "concurrency" { "" } else { "period = '300d'," };
    format!(
        "limits.{name} = {{ algorithm = '{algorithm}', limit = 100, {period} pool = '{pool}' }}\n"
    )
}

impl Cluster {
    async fn reserve(&self, id: &str, limit: &str, weight: u64) -> Value {
        let requirements = json!([{ "name": limit, "weight": weight }]);
        self.call("reserve", json!({ "lease_id": id, "requirements": requirements })).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_keeps_its_use_its_holds_and_its_leases_through_moves_and_removals() {
    let pools = pools();
    for algorithm in ["token-bucket", "sliding-window", "fixed-window", "concurrency"] {
        let mut cluster = Cluster::ready(&limit("a", algorithm, &pools[0]), 2).await;
        cluster.call("pause", json!({ "limit": "a", "partition": "ann" })).await;
        let cooldown = json!({ "limit": "a", "partition": "bob", "duration": "1d" });
        cluster.call("cooldown", cooldown).await;
        let mut remaining = 100;
        for (step, pool) in [1, 2, 0, 0, 1].into_iter().enumerate() {
            assert_eq!(cluster.reserve(&step.to_string(), "a", 10).await["allowed"], true);
            remaining -= 10;
            if step >= 2 {
                cluster.force("").await;
                sleep(10 * SECOND).await;
                cluster.start_and_settle(step % 2).await;
            }
            cluster.force(&limit("a", algorithm, &pools[pool])).await;
            assert_eq!(cluster.remaining("a").await, remaining, "{algorithm}, step {step}");
            assert_eq!(cluster.state_of("a", "ann").await, "paused");
            assert_eq!(cluster.state_of("a", "bob").await, "cooldown");
        }
        assert_eq!(cluster.reserve("0", "a", 10).await["allowed"], true, "a repeat is free");
        let completion = json!({ "lease_id": "0", "pool": pools[0], "usage": { "a": 15 } });
        assert_eq!(cluster.call("complete", completion).await["state"], "completed");
        assert_eq!(cluster.remaining("a").await, if algorithm == "concurrency" { 60 } else { 45 });
    }
}

#[tokio::test(start_paused = true)]
async fn limits_that_swap_pools_again_and_again_while_nodes_die_are_never_refilled() {
    let (pools, mut random) = (pools(), fastrand::Rng::with_seed(3));
    let both = |a: usize, b: usize| {
        limit("a", "sliding-window", &pools[a]) + &limit("b", "token-bucket", &pools[b])
    };
    let mut cluster = Cluster::ready(&both(0, 1), 3).await;
    cluster.call("pause", json!({ "limit": "b" })).await;
    for step in 1..=30 {
        assert_eq!(cluster.reserve(&step.to_string(), "a", 1).await["allowed"], true);
        for _ in 0..random.usize(1..4) {
            cluster.force(&both(random.usize(..3), random.usize(..3))).await;
        }
        if random.u8(..4) == 0 {
            cluster.start_and_settle(random.usize(1..3)).await;
        }
        assert_eq!(cluster.remaining("a").await, 100 - step);
        assert_eq!(cluster.state_of("b", "").await, "paused");
    }
}

#[tokio::test(start_paused = true)]
async fn more_partitions_and_leases_than_fit_one_message_move_whole() {
    let pools = pools();
    let cluster = Cluster::ready(&limit("a", "fixed-window", &pools[0]), 2).await;
    let chunks = || (0..5).map(|chunk| chunk * 1000..(chunk + 1) * 1000);
    let allowed = async |chunk: Range<u32>, weight: u32| {
        let request = |n| {
            let needs = json!([{ "name": "a", "partition": n, "weight": weight }]);
            json!({ "lease_id": format!("{n}/{weight}"), "requirements": needs })
        };
        let replies = cluster.call("reserve", chunk.map(request).collect()).await;
        replies.as_array().unwrap().iter().filter(|it| it["allowed"] == true).count()
    };
    for chunk in chunks() {
        assert_eq!(allowed(chunk, 100).await, 1000);
    }
    cluster.force(&limit("a", "fixed-window", &pools[1])).await;
    for chunk in chunks() {
        assert_eq!([allowed(chunk.clone(), 1).await, allowed(chunk, 100).await], [0, 1000]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_attempt_holds_its_slot_in_the_new_pool_until_it_ends() {
    let toml = |pool: &str| {
        let slot = format!(
            "slot = {{ algorithm = 'concurrency', limit = 1, timeout = 5, pool = '{pool}' }}"
        );
        config("worker.timeout = '1h'", "'slot'", &slot)
    };
    let pools = pools();
    let mut cluster = Cluster::ready(&toml(&pools[0]), 2).await;
    let mut worker = cluster.worker().await;
    cluster.send("f", "x", 0..3).await;
    let mut request = next_within(1, &mut worker).await.unwrap();
    for pool in &pools[1..3] {
        cluster.force(&toml(pool)).await;
        (0..2).for_each(|node| cluster.start(node));
        assert_eq!(next_within(20, &mut worker).await, None);
        cluster.reply(&request, &[]).await;
        request = next_within(1, &mut worker).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn slots_that_a_reset_has_freed_stay_free_after_a_move() {
    let pools = pools();
    let cluster = Cluster::ready(&limit("a", "concurrency", &pools[0]), 1).await;
    assert_eq!(cluster.reserve("x", "a", 100).await["allowed"], true);
    cluster.call("reset", json!({ "limit": "a" })).await;
    cluster.force(&limit("a", "concurrency", &pools[1])).await;
    assert_eq!(cluster.remaining("a").await, 100);
}

#[tokio::test(start_paused = true)]
async fn no_usage_is_lost_that_workers_report_during_moves() {
    let toml = |pool: &str| {
        config("worker.concurrency = 4", "'a'", &window(100_000, &format!(", pool = '{pool}'")))
    };
    let pools = pools();
    let cluster = Cluster::ready(&toml(&pools[0]), 2).await;
    cluster.nats.change_faults(|faults| faults.latency_ms = 0..=5);
    let worker = cluster.worker().await;
    cluster.send_to_keys(0..4, 75).await;
    let work = worker.take(300).for_each_concurrent(None, async |request| {
        sleep(SECOND / 20).await;
        cluster.reply(&request, &[("Weir-Usage", "a=101")]).await;
    });
    let moves = async {
        for pool in pools.iter().cycle().skip(1).take(12) {
            cluster.force(&toml(pool)).await;
            sleep(SECOND / 10).await;
        }
    };
    tokio::join!(work, moves);
    sleep(SECOND).await;
    // A grant that a move takes back stays charged, with its estimate of 1.
    let used = 100_000 - cluster.remaining("a").await.as_u64().unwrap();
    assert!((30_300..30_400).contains(&used), "{used}");
}

#[tokio::test(start_paused = true)]
async fn a_key_still_owes_its_throttle_after_a_removal_that_is_undone() {
    let throttled = "functions.f.throttle = { limit = 1, period = 100, key = 'event.data.key' }";
    for meanwhile in ["", "functions.f = {}"] {
        let mut cluster = Cluster::ready(throttled, 1).await;
        cluster.send("f", "x", 0..1).await;
        cluster.starts("x", 1).await;
        cluster.force(meanwhile).await;
        sleep(20 * SECOND).await;
        cluster.start_and_settle(0).await;
        cluster.force(throttled).await;
        cluster.send("f", "x", 1..2).await;
        let starts = cluster.starts("x", 2).await;
        assert_eq!((starts[1].since(starts[0]) + SECOND / 10).as_secs(), 100);
    }
}
