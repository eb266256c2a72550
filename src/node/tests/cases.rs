//! Faults that users of other limiters have met, where it takes a whole node to rule them out.

use std::time::{Duration, SystemTime};

use tokio::runtime::Handle;
use tokio::time::sleep;

use super::cluster::{Cluster, MINUTE, SECOND, assert_spaced, gaps, names, proposal};
use crate::model::Time;
use crate::protocol::Stream;
use crate::store::memory::MemoryNats;

const HOUR: Duration = Duration::from_hours(1);

fn one_per(period: &str, key: &str) -> String {
    format!("[functions.f]\nthrottle = {{ limit = 1, period = '{period}', key = '{key}' }}")
}

/// Two runs at 1 per minute, with the node killed and started again after 5 s.
async fn starts_across_a_kill(nats: MemoryNats, meanwhile: impl FnOnce(&MemoryNats)) -> Vec<Time> {
    let mut cluster = Cluster::on(nats, &one_per("60s", ""), 4).with_nodes(1).await;
    cluster.send("f", "a", 0..2).await;
    sleep(5 * SECOND).await;
    meanwhile(&cluster.nats);
    cluster.start(0);
    cluster.starts("a", 2).await
}

#[tokio::test(start_paused = true)]
async fn a_restart_does_not_refill_the_bucket() {
    assert_spaced(&starts_across_a_kill(MemoryNats::new(names(), 0), |_| ()).await, MINUTE);
}

#[tokio::test(start_paused = true)]
async fn a_node_whose_date_is_an_hour_off_gives_the_same_starts() {
    for date in [SystemTime::now() + HOUR, SystemTime::now() - HOUR] {
        let nats = MemoryNats::new(names(), 0);
        nats.set_clock(date.into());
        let starts = starts_across_a_kill(nats, |_| ()).await;
        assert_spaced(&starts, MINUTE);
        assert!(starts[0].since(date.into()) < SECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_clock_that_steps_back_an_hour_neither_hurries_nor_stalls_a_key() {
    let step_back = |nats: &MemoryNats| nats.set_clock(nats.now() - HOUR);
    let starts = starts_across_a_kill(MemoryNats::new(names(), 0), step_back).await;
    // The next owner cannot know of the 5 s that had passed since the last record.
    let gap = (starts[1] + HOUR).since(starts[0]);
    assert!((MINUTE..MINUTE + 6 * SECOND).contains(&gap), "{gap:?}");
}

#[tokio::test(start_paused = true)]
async fn a_new_key_expression_does_not_free_the_backlog() {
    let mut cluster = Cluster::ready(&one_per("1s", "event.data.key"), 1).await;
    cluster.send("f", "waiting", 0..100).await;
    sleep(SECOND / 2).await;
    cluster.deploy(0, &one_per("1s", "event.data.n"));
    cluster.settle().await;
    for n in 0..3 {
        cluster.send("f", "new", n..n + 1).await;
        sleep(SECOND / 10).await;
    }
    assert!(gaps(&cluster.starts("new", 3).await).all(|gap| gap < SECOND / 2));
    assert_spaced(&cluster.starts("waiting", 100).await, SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_raised_limit_governs_the_wait_that_is_under_way() {
    let cluster = Cluster::ready(&one_per("600s", ""), 1).await;
    cluster.send("f", "a", 0..2).await;
    sleep(10 * SECOND).await;
    cluster.context(0).apply(&proposal(&one_per("120s", "")), false, None).await.unwrap();
    assert_spaced(&cluster.starts("a", 2).await, 128 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn waiting_runs_cause_no_wakeups_and_no_writes() {
    let cluster = Cluster::ready(&one_per("1h", "event.data.key"), 1).await;
    let wakeups_in_a_quiet_spell = async || {
        sleep(5 * SECOND).await;
        let parks = || Handle::current().metrics().worker_park_count(0);
        let (before, journal) = (parks(), cluster.nats.contents(Stream::Journal));
        sleep(20 * SECOND).await;
        assert!(journal == cluster.nats.contents(Stream::Journal));
        parks() - before
    };
    let with_none = wakeups_in_a_quiet_spell().await;
    cluster.send_to_keys(0..100, 30).await;
    let with_thousands = wakeups_in_a_quiet_spell().await;
    assert!(with_none > 0 && with_thousands < with_none * 5 / 4, "{with_none}, {with_thousands}");
    assert_eq!(cluster.count(Stream::Runs), 100);
}
