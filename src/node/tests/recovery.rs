//! What one fault costs the keys that it hits, and that it costs the others nothing.

use std::time::Duration;

use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, assert_spaced, gaps, names, within};
use super::log;
use super::sabotage::Trap;
use crate::cluster::{Epoch, Role, ShardId};
use crate::model::LineId;
use crate::node::Halt;
use crate::node::role::Assignment;
use crate::protocol::Stream;
use crate::store::Message;
use crate::throttle::BodyLog;

const CONFIG: &str = "functions.f.throttle = { limit = 10, period = 1, key = 'event.data.key' }";
const INTERVAL: Duration = Duration::from_millis(100);
const KEYS: [&str; 12] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];
const RUNS: usize = 30;

/// A second into a backlog on every key.
async fn busy(nodes: usize) -> Cluster {
    let cluster = Cluster::ready(CONFIG, nodes).await;
    cluster.send_to_keys(KEYS, RUNS).await;
    sleep(SECOND).await;
    cluster
}

/// The keys that stood still, and the longest time for which one did.
async fn delays(cluster: &Cluster) -> (Vec<&'static str>, Duration) {
    let (mut delayed, mut longest) = (Vec::new(), Duration::ZERO);
    for key in KEYS {
        let starts = cluster.starts(key, RUNS).await;
        assert!(starts.len() == RUNS && gaps(&starts).all(|gap| gap >= INTERVAL * 3 / 4));
        let delay = gaps(&starts).max().unwrap().saturating_sub(INTERVAL);
        delayed.extend((delay > INTERVAL / 4).then_some(key));
        longest = longest.max(delay);
    }
    assert_eq!(log::unprovoked_errors(), [""; 0]);
    (delayed, longest)
}

fn shard_of(key: &str) -> ShardId {
    ShardId::of(&LineId { function: "f".parse().unwrap(), key: key.into() }, 4)
}

/// The number of the node that holds the role, and the keys that it serves.
fn holder_of(role: Role, cluster: &Cluster) -> (usize, Vec<&'static str>) {
    let holds = |node, role| cluster.context(node).serves(role);
    let holder = |role| *cluster.nodes.keys().find(|&&node| holds(node, role)).unwrap();
    let keys = KEYS.into_iter().filter(|key| holder(Role::Shard(shard_of(key))) == holder(role));
    (holder(role), keys.collect())
}

#[tokio::test(start_paused = true)]
async fn a_key_that_panics_is_restarted_while_the_others_go_on() {
    let cluster = busy(1).await;
    cluster.context(0).sabotage.key.arm();
    let (delayed, longest) = delays(&cluster).await;
    assert!(delayed.len() <= 1 && longest < SECOND / 2, "{delayed:?} for {longest:?}");
    assert!(log::lines().iter().any(|line| line.contains(Trap::MESSAGE)));
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_panics_is_restarted_while_the_others_go_on() {
    let cluster = busy(1).await;
    cluster.context(0).sabotage.shard.arm();
    let (delayed, longest) = delays(&cluster).await;
    let of_that_shard = KEYS.into_iter().filter(|key| shard_of(key) == shard_of(delayed[0]));
    assert_eq!(delayed, Vec::from_iter(of_that_shard));
    assert!(longest < SECOND, "{longest:?}");
}

#[tokio::test(start_paused = true)]
async fn keys_stand_still_for_under_a_second_when_their_node_is_killed() {
    for role in [Role::Router, Role::Shard(shard_of("a"))] {
        let mut cluster = busy(3).await;
        let (victim, its_keys) = holder_of(role, &cluster);
        cluster.nodes.remove(&victim);
        let (delayed, longest) = delays(&cluster).await;
        assert!(delayed == its_keys && longest < SECOND, "{delayed:?} for {longest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_node_is_replaced_within_five_seconds_and_comes_back_when_it_wakes() {
    let cluster = busy(3).await;
    let (victim, its_keys) = holder_of(Role::Shard(shard_of("a")), &cluster);
    cluster.nodes[&victim].store.freeze();
    sleep(6 * SECOND).await;
    cluster.nodes[&victim].store.thaw();
    let (delayed, longest) = delays(&cluster).await;
    assert!(delayed == its_keys && longest < 5 * SECOND, "{delayed:?} for {longest:?}");
    cluster.settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_join_and_a_graceful_leave_keep_the_pace() {
    let mut cluster = busy(2).await;
    cluster.start(2);
    sleep(SECOND / 2).await;
    cluster.stop(0).await;
    assert!(delays(&cluster).await.1 < SECOND / 20);
}

#[tokio::test(start_paused = true)]
async fn neither_load_nor_a_slow_network_nor_an_election_moves_a_shard() {
    let cluster = busy(3).await;
    let roster = || cluster.context(0).roster.borrow().seq;
    let before = roster();
    cluster.nats.change_faults(|faults| faults.latency_ms = 0..=80);
    cluster.send_to_keys(0..10, 50).await;
    cluster.nats.lose_leader(&Stream::ALL, 7 * SECOND);
    cluster.starts("9", 50).await;
    assert_eq!(roster(), before);
}

#[tokio::test(start_paused = true)]
async fn a_record_of_a_newer_format_stops_the_node_and_is_left_alone() {
    let names = names();
    let documents = ["roster", "config", "router"].map(|key| (Stream::Cluster, names.key(key)));
    let intake = (Stream::Intake, names.body_log(BodyLog::Intake, 2));
    for (stream, subject) in
        documents.into_iter().chain([intake, (Stream::Journal, names.journal(1))])
    {
        let mut cluster = Cluster::ready(CONFIG, 1).await;
        cluster.send("f", "a", 0..2).await;
        assert_spaced(&cluster.starts("a", 2).await, INTERVAL);
        cluster.stop(0).await;
        let newer = Message::new(subject.clone(), &b"\x7f\xc0"[..]);
        cluster.publish([newer.clone()]).await;

        cluster.start(0);
        let failure = async || cluster.history().failures.pop().ok_or(&subject);
        let failure = within(5 * SECOND, INTERVAL, failure).await.unwrap();
        let is_clear = |why: &str| why.contains("format version 127") && why.contains("upgrade");
        assert!(matches!(&failure, Halt::Fatal(why) if is_clear(why)), "{failure}");
        let last = cluster.nats.contents(stream).into_iter().rfind(|it| it.subject == subject);
        assert_eq!(last.unwrap().body, newer.body);
    }
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_starts_after_its_successor_leaves_the_node_ready() {
    let cluster = Cluster::ready(CONFIG, 1).await;
    let (context, released) = (cluster.context(0).shared.clone(), Default::default());
    let late = Assignment { context, role: Role::Router, epoch: Epoch(0), released };
    drop(late.open_inbox().await);
    assert_eq!(cluster.context(0).readiness(), Ok(()));
}
