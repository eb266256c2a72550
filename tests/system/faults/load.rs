//! A publisher that goes on through every fault, and the verdict on what became of its events.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::ensure;
use async_nats::{Client, Request};
use serde_json::{Value, json};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval};
use tokio_util::sync::CancellationToken;

use crate::support::{Rig, Run, assert_never_too_fast, eventually};

/// `paced` keys get more than their burst at a time. `slow` ones have a backlog unless outages
/// refuse most events, and their buckets take longer to refill than a takeover does.
pub const CONFIG: &str = "
    functions.paced.throttle = { limit = 10, period = '1s', burst = 3, key = 'event.data.k' }
    functions.slow.throttle = { limit = 1, period = '7s', key = 'event.data.k' }
    functions.free = {}
";
const PACES: [(&str, Duration, u32); 2] =
    [("paced", Duration::from_millis(100), 3), ("slow", Duration::from_secs(7), 1)];
const KEYS: u64 = 12;
const TICK: Duration = Duration::from_millis(100);
const ACK_TIMEOUT: Duration = Duration::from_secs(2);

/// The sequence in `WEIR_EVENTS` of each event that was acknowledged, by its `n`.
type Acknowledged = BTreeMap<u64, u64>;

pub struct Load {
    stop: CancellationToken,
    publisher: JoinHandle<Acknowledged>,
}

impl Load {
    pub fn start(client: &Client) -> Self {
        let stop = CancellationToken::new();
        Self { publisher: tokio::spawn(publish(client.clone(), stop.clone())), stop }
    }

    /// Stops publishing, holds the streams to G1, G2, G4 and G5, and says what it has checked.
    pub async fn judge(self, rig: &Rig) -> String {
        self.stop.cancel();
        let acknowledged = self.publisher.await.unwrap();
        assert!(acknowledged.len() as u64 > 2 * KEYS, "hardly an event was stored");
        let number = |run: &Run| run.data()["n"].as_u64().unwrap();
        let (runs, dead) = eventually("every run", async || {
            rig.weir(&["cancel", "slow"]).run().await;
            let (runs, dead) = (rig.stored("WEIR_RUNS", 1).await, rig.stored("WEIR_DEAD", 0).await);
            let seen = BTreeSet::from_iter(runs.iter().chain(&dead).map(number));
            let lost = Vec::from_iter(acknowledged.keys().filter(|n| !seen.contains(n)));
            ensure!(lost.is_empty(), "{} are lost, the first is {}", lost.len(), lost[0]);
            Ok((runs, dead))
        })
        .await;

        let mut seen = BTreeSet::new();
        for run in runs.iter().chain(&dead) {
            assert!(seen.insert(number(run)), "stored twice: {run:?}");
        }
        assert!(dead.iter().all(|it| it.0.subject.ends_with(".cancelled")), "{dead:?}");
        let mut lines = BTreeMap::<_, Vec<_>>::new();
        for run in &runs {
            let function = run.0.subject.rsplit('.').next().unwrap();
            lines.entry((function, run.header("Weir-Key"))).or_default().push(run);
        }
        for (&(function, key), line) in &lines {
            let order = line.iter().filter_map(|run| Some((acknowledged.get(&number(run))?, run)));
            for pair in Vec::from_iter(order).windows(2) {
                let at = humantime::format_rfc3339_micros(pair[1].1.stored_at());
                assert!(pair[0].0 < pair[1].0, "{function} {key:?} is reordered at {at}: {pair:?}");
            }
            if let Some(&(_, interval, burst)) = PACES.iter().find(|pace| pace.0 == function) {
                assert_never_too_fast(line.iter().copied(), interval, burst);
            }
        }
        let (all, cancelled) = (seen.len(), dead.len());
        format!("{all} runs, {cancelled} of them cancelled: none lost, doubled, reordered or early")
    }
}

/// Sends each event once, so an event whose acknowledgement is lost may or may not be stored.
async fn publish(client: Client, stop: CancellationToken) -> Acknowledged {
    let (mut ticks, mut sent) = (interval(TICK), JoinSet::new());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut numbers = 0..;
    for tick in 0.. {
        if stop.run_until_cancelled(ticks.tick()).await.is_none() {
            break;
        }
        let slow = if tick < KEYS { 3 } else { usize::from(tick % 5 == 0) };
        for (function, count) in [("paced", 5), ("free", 3), ("slow", slow)] {
            for n in numbers.by_ref().take(count) {
                let body = json!({ "n": n, "k": tick % KEYS }).to_string();
                let request = Request::new().payload(body.into()).timeout(Some(ACK_TIMEOUT));
                let client = client.clone();
                sent.spawn(async move {
                    let ack = client.send_request(format!("weir.start.{function}"), request).await;
                    let ack: Value = serde_json::from_slice(&ack.ok()?.payload).ok()?;
                    Some((n, ack["seq"].as_u64().filter(|_| ack["error"].is_null())?))
                });
            }
        }
    }
    sent.join_all().await.into_iter().flatten().collect()
}
