//! Three nodes on three NATS servers, under load and one fault after another.
//!
//! `WEIR_FAULTS=100` draws that many faults, in place of the four that the matrix has time for.

mod clocks;
mod load;
mod membership;
mod outages;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, ensure};
use async_nats::ConnectOptions;
use fastrand::Rng;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use self::load::Load;
use crate::support::{Folder, Nats, Path, Proxy, Release, Rig, eventually};

const NODES: usize = 3;
const REJOINS_WITHIN: Duration = Duration::from_secs(20);
const STREAMS: [&str; 5] =
    ["WEIR_RUNS", "WEIR_JOURNAL", "WEIR_INTAKE", "WEIR_EVENTS", "KV_WEIR_CLUSTER"];
const QUIET_STREAMS: [&str; 2] = ["WEIR_DEAD", "WEIR_AUDIT"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillNode,
    FreezeNode,
    StallLink,
    KillLeader,
    KillAllNodes,
    RollingRestart,
    BreakLink,
    LoseAcks,
    FreezeLeader,
    MoveLeader,
}

use Fault::*;

const FEW: [Fault; 4] = [KillNode, FreezeNode, StallLink, KillLeader];
const OTHERS: [Fault; 6] =
    [KillAllNodes, RollingRestart, BreakLink, LoseAcks, FreezeLeader, MoveLeader];

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10"]
async fn a_cluster_survives_faults_on_nats_2_10() {
    survive_faults(Release::Stable).await;
}

#[tokio::test]
#[ignore = "matrix: needs the newest NATS"]
async fn a_cluster_survives_faults_on_the_newest_nats() {
    survive_faults(Release::Newest).await;
}

async fn survive_faults(release: Release) {
    let mut rng = Rng::with_seed(3);
    let faults = match number_in("WEIR_FAULTS") {
        Some(count) => {
            let mut faults = Vec::from_iter(FEW.into_iter().chain(OTHERS).cycle().take(count));
            rng.shuffle(&mut faults);
            faults
        }
        None => FEW.into(),
    };
    let mut arena = Arena::start(release, rng).await;
    let load = Load::start(&arena.rig.client);
    let mut survived = BTreeMap::<_, usize>::new();
    for &fault in &faults {
        sleep(Duration::from_millis(arena.rng.u64(200..1000))).await;
        arena.suffer(fault).await;
        arena.rig.ready().await;
        *survived.entry(fault).or_default() += 1;
    }
    let verdict = load.judge(&arena.rig).await;
    for node in arena.rig.nodes.values() {
        assert!(!node.stderr().contains("panicked"), "{}", node.stderr());
    }
    let version = arena.rig.client.server_info().version;
    println!("NATS {version}: survived {} faults {survived:?}\n{verdict}", faults.len());
}

fn number_in(variable: &str) -> Option<usize> {
    let text = std::env::var(variable).ok()?;
    Some(text.trim().parse().unwrap_or_else(|_| panic!("{variable} must be a whole number")))
}

struct Arena {
    /// Each node reaches the servers only through its own proxy.
    proxies: Vec<Proxy>,
    rng: Rng,
    rig: Rig,
}

impl Arena {
    async fn start(release: Release, rng: Rng) -> Self {
        let folder = Folder::new();
        folder.write("weir.toml", load::CONFIG);
        let nats = Nats::cluster(&folder, release).await;
        let rig = Rig::on(nats, folder, ConnectOptions::new()).await;
        let mut arena = Self { proxies: Vec::new(), rng, rig };
        for node in 0..NODES {
            arena.proxies.push(Proxy::start(&arena.rig.nats).await);
            arena.start_node(node);
        }
        arena.rig.ready().await;
        arena
    }

    fn start_node(&mut self, node: usize) {
        let id = format!("n{node}");
        let process = self.rig.serve(&id).env("NATS_URL", &self.proxies[node].url).spawn();
        self.rig.nodes.insert(id, process);
    }

    /// Returns once the cause is gone.
    async fn suffer(&mut self, fault: Fault) {
        let (node, stream) = (self.rng.usize(..NODES), self.rng.choice(STREAMS).unwrap());
        let id = format!("n{node}");
        // Most are long enough for the other nodes to take over.
        let lasting = Duration::from_millis(match fault {
            KillNode | KillAllNodes | BreakLink => self.rng.u64(..1500),
            _ => self.rng.u64(2500..6000),
        });
        println!("{} {fault:?}: {id} or {stream}, for {lasting:?}", now());
        match fault {
            KillNode => {
                self.rig.nodes.remove(&id);
                sleep(lasting).await;
                self.start_node(node);
            }
            KillAllNodes => {
                self.rig.nodes.clear();
                sleep(lasting).await;
                (0..NODES).for_each(|node| self.start_node(node));
            }
            RollingRestart => {
                for node in 0..NODES {
                    self.rig.nodes.remove(&format!("n{node}")).unwrap().terminate().await.success();
                    self.start_node(node);
                    self.rig.ready().await;
                }
            }
            FreezeNode => {
                self.rig.nodes[&id].freeze();
                sleep(lasting).await;
                self.rig.nodes[&id].thaw();
            }
            StallLink => self.cut(node, Path::Stalled, lasting).await,
            BreakLink => self.cut(node, Path::Broken, lasting).await,
            LoseAcks => self.cut(node, Path::DeafAfter("weir.admitted."), lasting).await,
            KillLeader => {
                let leader = self.leader_of(stream).await;
                self.rig.nats.kill(leader);
                sleep(lasting).await;
                self.bring_back(leader).await;
            }
            FreezeLeader => {
                let leader = self.leader_of(stream).await;
                self.rig.nats.freeze(leader);
                sleep(2 * lasting).await;
                self.rig.nats.thaw(leader);
            }
            MoveLeader => {
                let step_down =
                    async || stream_api(&self.rig, &format!("LEADER.STEPDOWN.{stream}")).await;
                eventually("the leader to step down", step_down).await;
            }
        }
        // JetStream itself does not promise to survive the loss of a second server.
        self.healthy().await;
    }

    /// Starts the server twice if need be: NATS 2.10 can come back from a kill with a silent replica.
    async fn bring_back(&mut self, server: usize) {
        self.rig.nats.restart(server).await;
        if timeout(REJOINS_WITHIN, self.healthy()).await.is_err() {
            println!("{} s{server} has not rejoined, and starts again", now());
            self.rig.nats.restart(server).await;
        }
    }

    async fn healthy(&self) {
        for stream in STREAMS.into_iter().chain(QUIET_STREAMS) {
            self.leader_of(stream).await;
        }
    }

    async fn cut(&self, node: usize, path: Path, lasting: Duration) {
        self.proxies[node].set(path);
        sleep(lasting).await;
        self.proxies[node].set(Path::Open);
    }

    /// Waits until all of the stream's replicas are up to date.
    async fn leader_of(&self, stream: &str) -> usize {
        eventually(&format!("{stream} to be healthy"), async || {
            let group = stream_api(&self.rig, &format!("INFO.{stream}")).await?["cluster"].take();
            let replicas = group["replicas"].as_array().context("no replicas")?;
            ensure!(replicas.iter().filter(|it| it["current"] == true).count() == 2, "{group}");
            Ok(group["leader"].as_str().context("no leader")?.trim_start_matches('s').parse()?)
        })
        .await
    }
}

/// Calls JetStream's API for streams.
pub async fn stream_api(rig: &Rig, verb: &str) -> anyhow::Result<Value> {
    let request = rig.client.request(format!("$JS.API.STREAM.{verb}"), "".into());
    let reply = timeout(Duration::from_secs(1), request).await??;
    let reply: Value = serde_json::from_slice(&reply.payload)?;
    ensure!(reply["error"].is_null(), "{reply}");
    Ok(reply)
}

fn now() -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_millis(std::time::SystemTime::now())
}
