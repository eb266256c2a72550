//! Faults, one on top of another, each healed after its own while.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use futures_util::StreamExt;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::plan::{STORM, Stage};
use super::story::Story;
use crate::api::Api;
use crate::node::Proposal;
use crate::node::tests::cluster::{Process, names, proposal};
use crate::protocol::Stream;
use crate::store::Store;
use crate::throttle::BodyLog;

pub const WORKERS: usize = 2;
/// What a nearly full account has left.
pub const CRAMPED_ROOM: u64 = 8 << 20;
const SLOW_LATENCY_MS: u64 = 250;
/// Storage that has room refuses all writes or none, for this long at least.
const SHORTEST_REFUSAL: Duration = Duration::from_secs(1);
/// How long a deposed leader answers after a freeze.
const WAKING: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Kill,
    KillAll,
    /// The other nodes are killed before they can take over from the first.
    KillOneThenAll,
    Terminate,
    NewConfig,
    Apply,
    Override,
    CancelLabel,
    Freeze,
    CutOff,
    KeyPanic,
    ShardPanic,
    LostAcks,
    LostRequests,
    SlowNetwork,
    FullStorage,
    RefusedWrites,
    LostLeader,
    WakingLeader,
    ServerRestart,
    WorkerDeath,
}

impl Fault {
    #[rustfmt::skip]
    pub const ALL: [Self; 21] = [
        Self::Kill, Self::KillAll, Self::Terminate, Self::NewConfig, Self::Freeze, Self::CutOff,
        Self::KeyPanic, Self::ShardPanic, Self::LostAcks, Self::LostRequests, Self::SlowNetwork,
        Self::FullStorage, Self::LostLeader, Self::WakingLeader, Self::ServerRestart,
        Self::WorkerDeath, Self::Apply, Self::RefusedWrites, Self::KillOneThenAll, Self::Override,
        Self::CancelLabel,
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Remedy {
    Start(usize),
    RestartAll,
    Thaw(usize),
    Reconnect(usize),
    StartWorker(usize),
    DeliverAcks,
    DeliverRequests,
    SpeedUp,
    FreeStorage,
    AcceptWrites,
    Depose,
    /// The server heals by itself.
    Wait,
}

pub struct Chaos<'a> {
    story: &'a mut Story,
    rng: Rng,
    remedies: BTreeMap<Remedy, Instant>,
    frozen_since: BTreeMap<usize, Instant>,
}

impl<'a> Chaos<'a> {
    /// Returns once all is healed.
    pub async fn unleash(story: &'a mut Story) {
        let (rng, (remedies, frozen_since)) = (story.rng.fork(), Default::default());
        let mut chaos = Self { story, rng, remedies, frozen_since };
        // A few kinds at a time meet each other more often than all kinds would.
        let count = chaos.rng.usize(2..=Fault::ALL.len());
        let kinds = chaos.rng.choose_multiple(Fault::ALL, count);
        let (end, longest_calm) = (Instant::now() + STORM, chaos.rng.u64(200..1600));
        while Instant::now() < end {
            let calm = Duration::from_millis(chaos.rng.u64(..longest_calm));
            chaos.heal_until(Instant::now() + calm).await;
            chaos.await_cue().await;
            let fault = *chaos.rng.choice(&kinds).unwrap();
            chaos.inflict(fault);
        }
        chaos.heal_until(chaos.remedies.values().copied().max().unwrap_or(end)).await;
    }

    /// Aims at the moments round a write, which a fault at a random time would seldom hit.
    async fn await_cue(&mut self) {
        let names = names();
        let body_logs =
            [BodyLog::Intake, BodyLog::Kept].map(|body_log| names.body_log(body_log, "*"));
        let others = [names.journal("*"), names.admitted("*"), names.key("*")];
        let subject = self.rng.choice([&body_logs[..], &others].concat()).unwrap();
        if let Ok(mut writes) = self.story.cluster.client.listen(&subject, None).await {
            let _ = timeout(Duration::from_millis(200), writes.next()).await;
        }
        if self.rng.bool() {
            sleep(Duration::from_millis(self.rng.u64(..=self.story.plan.latency_ms.end() * 2)))
                .await;
        }
    }

    fn duration(&mut self) -> Duration {
        Duration::from_millis(match self.rng.u8(..25) {
            0..14 => self.rng.u64(..500),
            14..24 => self.rng.u64(500..5000),
            // Longer than the shorter duplicate window.
            _ => self.rng.u64(10_000..14_000),
        })
    }

    fn inflict(&mut self, fault: Fault) {
        let (node, mut duration) = (self.rng.usize(..self.story.plan.nodes), self.duration());
        if matches!(
            fault,
            Fault::LostRequests | Fault::FullStorage | Fault::LostLeader | Fault::WakingLeader
        ) {
            duration = duration.max(SHORTEST_REFUSAL);
        }
        if fault == Fault::KillOneThenAll {
            duration = Duration::from_millis(self.rng.u64(50..400));
        }
        tracing::info!(?fault, node, ?duration);
        self.story.count(format!("faults: {fault:?}"), 1);
        let until = Instant::now() + duration;
        for remedy in self.befall(fault, node, duration) {
            let due = self.remedies.entry(remedy).or_insert(until);
            *due = until.max(*due);
        }
    }

    fn befall(&mut self, fault: Fault, node: usize, duration: Duration) -> Vec<Remedy> {
        let Self { story, rng, .. } = self;
        let (nats, process) = (story.cluster.nats.clone(), story.cluster.nodes.get(&node));
        let sabotage = process.and_then(Process::context).map(|context| &context.sabotage);
        let remedy = match fault {
            Fault::Kill => {
                story.cluster.nodes.remove(&node);
                Remedy::Start(node)
            }
            Fault::KillAll => {
                story.cluster.nodes.clear();
                return (0..story.plan.nodes).map(Remedy::Start).collect();
            }
            Fault::KillOneThenAll => {
                story.cluster.nodes.remove(&node);
                Remedy::RestartAll
            }
            Fault::Terminate => {
                process.inspect(|process| process.stop.cancel());
                Remedy::Start(node)
            }
            Fault::NewConfig => {
                let file = proposal(&story.plan.config(rng, Stage::Later));
                story.restart_with(node, file);
                Remedy::Wait
            }
            Fault::Apply => {
                let file = proposal(&story.plan.config(rng, Stage::Mistake));
                story.apply(node, Proposal { force: rng.bool(), ..file });
                Remedy::Wait
            }
            Fault::Override => {
                for context in process.and_then(Process::context).into_iter().cycle().take(3) {
                    let (api, nats) = (Api::new(context.clone()), nats.clone());
                    story.operator.lower(api, story.plan.is_limited, move || nats.now(), rng);
                }
                return Vec::new();
            }
            Fault::CancelLabel => {
                if let Some(context) = process.and_then(Process::context) {
                    story.cancels.cancel(Api::new(context.clone()), nats.clone());
                }
                return Vec::new();
            }
            Fault::Freeze => {
                process.inspect(|process| process.store.freeze());
                self.frozen_since.entry(node).or_insert_with(Instant::now);
                Remedy::Thaw(node)
            }
            Fault::CutOff => {
                process.inspect(|process| process.store.cut_off());
                Remedy::Reconnect(node)
            }
            Fault::KeyPanic | Fault::ShardPanic => {
                let of_key = fault == Fault::KeyPanic;
                sabotage.inspect(|it| if of_key { it.key.arm() } else { it.shard.arm() });
                return Vec::new();
            }
            Fault::LostAcks => {
                nats.change_faults(|faults| faults.lost_acks = rng.f64() / 2.0);
                Remedy::DeliverAcks
            }
            Fault::LostRequests => {
                nats.change_faults(|faults| faults.dropped_requests = 1.0);
                Remedy::DeliverRequests
            }
            Fault::SlowNetwork => {
                let longest = rng.u64(30..SLOW_LATENCY_MS);
                story.longest_latency_ms = story.longest_latency_ms.max(longest);
                nats.change_faults(|faults| {
                    faults.latency_ms = *faults.latency_ms.start()..=longest
                });
                Remedy::SpeedUp
            }
            Fault::FullStorage => {
                nats.change_faults(|faults| faults.storage_full = true);
                Remedy::FreeStorage
            }
            Fault::RefusedWrites if !story.plan.is_cramped => return Vec::new(),
            Fault::RefusedWrites => {
                let (room, share) = (rng.choice([500, CRAMPED_ROOM]).unwrap(), rng.f64() / 3.0);
                nats.change_faults(|it| (it.account_room, it.refused_writes) = (Some(room), share));
                Remedy::AcceptWrites
            }
            Fault::LostLeader => {
                let count = rng.usize(1..=3);
                nats.lose_leader(
                    &rng.choose_multiple(Stream::ALL.into_iter().chain([Stream::History]), count),
                    duration,
                );
                Remedy::Wait
            }
            // One at a time: a second opinion must come after the last stale answer.
            Fault::WakingLeader if self.remedies.contains_key(&Remedy::Depose) => {
                return Vec::new();
            }
            Fault::WakingLeader => {
                nats.answer_from_behind(&Stream::ALL, rng.u64(1..20), WAKING);
                Remedy::Depose
            }
            Fault::ServerRestart => {
                nats.restart(duration);
                Remedy::Wait
            }
            Fault::WorkerDeath => {
                let dying = rng.usize(..WORKERS)..WORKERS;
                story.workers.retain(|number, _| !dying.contains(number));
                return dying.map(Remedy::StartWorker).collect();
            }
        };
        vec![remedy]
    }

    async fn heal_until(&mut self, end: Instant) {
        while let Some((&remedy, &due)) = self.remedies.iter().min_by_key(|&(_, due)| due)
            && due <= end
        {
            sleep_until(due).await;
            self.remedies.remove(&remedy);
            tracing::info!(?remedy);
            self.apply(remedy);
        }
        sleep_until(end).await;
    }

    fn apply(&mut self, remedy: Remedy) {
        let Story { cluster, plan, thaws, .. } = &mut *self.story;
        let (nats, latency_ms) = (cluster.nats.clone(), plan.latency_ms.clone());
        match remedy {
            Remedy::Start(node) => cluster.start(node),
            Remedy::RestartAll => (0..plan.nodes).for_each(|node| cluster.start(node)),
            Remedy::Thaw(node) => {
                let frozen_for = self.frozen_since.remove(&node).expect("a frozen node").elapsed();
                let Some(Process { store, .. }) = cluster.nodes.get(&node) else { return };
                // G5 holds only if no write is on its way for as long as this.
                if frozen_for > plan.duplicate_window / 2 - Duration::from_secs(1) {
                    store.cut_off();
                    if !self.remedies.contains_key(&Remedy::Reconnect(node)) {
                        store.heal();
                    }
                }
                store.thaw();
                thaws.push(nats.now());
            }
            Remedy::Reconnect(node) => drop(cluster.nodes.get(&node).inspect(|it| it.store.heal())),
            Remedy::StartWorker(number) => self.story.start_worker(number),
            Remedy::DeliverAcks => nats.change_faults(|faults| faults.lost_acks = 0.0),
            Remedy::DeliverRequests => nats.change_faults(|faults| faults.dropped_requests = 0.0),
            Remedy::SpeedUp => nats.change_faults(|faults| faults.latency_ms = latency_ms),
            Remedy::FreeStorage => nats.change_faults(|faults| faults.storage_full = false),
            Remedy::AcceptWrites => nats.change_faults(|faults| {
                (faults.account_room, faults.refused_writes) = (Some(CRAMPED_ROOM), 0.0);
            }),
            Remedy::Depose | Remedy::Wait => {}
        }
    }
}
