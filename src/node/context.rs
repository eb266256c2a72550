//! What all parts of one node share.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::clock::Clock;
use super::configure::LiveConfig;
use super::documents::Versioned;
use super::faults::{Fault, FaultTable};
use super::headroom::Headroom;
use super::retention::Retention;
use super::shard::{Floors, RoundBudget};
use super::signals::Signals;
use super::telemetry::Telemetry;
use super::{Halt, Options, Proposal, RetryingStore};
use crate::cluster::{Epoch, Incarnation, Role, Roster};
use crate::model::{FunctionName, NodeId, Time};
use crate::protocol::peer::{Counts, Pong};
use crate::protocol::reports::Problems;
use crate::protocol::{Checkpoint, Names};
use crate::throttle::NodeWorkers;

const BEARINGS_INTERVAL: Duration = Duration::from_secs(5);
/// A node that has not read the roster for so long is not ready.
const MAX_ROSTER_AGE: Duration = Duration::from_secs(3);

pub struct Context {
    pub nats: RetryingStore,
    pub id: NodeId,
    pub shards: u16,
    pub telemetry: Telemetry,
    pub signals: Signals,
    pub failures: FaultTable,
    /// Values in workers' replies that were left out or cut.
    pub odd_replies: FaultTable,
    pub incarnation: Incarnation,
    /// The hash of the file that the node was started with.
    file: Option<u64>,
    pub(super) clock: Clock,
    pub(super) roster: watch::Sender<Versioned<Roster>>,
    config: Mutex<Arc<LiveConfig>>,
    /// Not a `watch`, which wakes its waiters in an order that no seed can replay.
    config_changed: Notify,
    pub(super) workers: Arc<NodeWorkers>,
    pub(super) budget: RoundBudget,
    pub(super) floors: Floors,
    pub(super) account: Headroom,
    pub(super) retention: Retention,
    pub(super) checkpoint: Mutex<Checkpoint>,
    pub(super) serving: Mutex<BTreeMap<Role, Epoch>>,
    pub(super) counts: Mutex<Counts>,
    /// What `status` warns of. A new warning replaces the last one on the same topic.
    warnings: Mutex<BTreeMap<&'static str, String>>,
    /// When the roster was last read.
    pub(super) roster_read_at: Mutex<Time>,
    pub(super) leaving: CancellationToken,
    #[cfg(test)]
    pub(super) sabotage: super::tests::Sabotage,
}

impl Context {
    pub(super) fn new(
        nats: RetryingStore,
        clock: Clock,
        Options { id, incarnation, file, .. }: Options,
        roster: Versioned<Roster>,
        config: Arc<LiveConfig>,
    ) -> Self {
        Self {
            nats,
            id,
            shards: roster.value.shards(),
            telemetry: Telemetry::new(roster.value.shards()),
            signals: Signals::default(),
            failures: FaultTable::new("an expression failed"),
            odd_replies: FaultTable::new("a worker's reply has an odd header"),
            incarnation,
            file: file.as_ref().map(Proposal::hash),
            roster_read_at: Mutex::new(clock.now()),
            clock,
            roster: watch::Sender::new(roster),
            config: Mutex::new(config),
            config_changed: Notify::new(),
            workers: Arc::default(),
            budget: RoundBudget::default(),
            floors: Floors::default(),
            account: Headroom::default(),
            retention: Retention::default(),
            checkpoint: Mutex::default(),
            serving: Mutex::default(),
            counts: Mutex::default(),
            warnings: Mutex::default(),
            leaving: CancellationToken::new(),
            #[cfg(test)]
            sabotage: Default::default(),
        }
    }

    pub fn names(&self) -> &Names {
        self.nats.names()
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// The latest configuration that this node has heard of.
    pub fn config(&self) -> Arc<LiveConfig> {
        self.config.lock().unwrap().clone()
    }

    /// Returns once the node has heard of a later configuration than the one at `seq`.
    pub(super) async fn config_after(&self, seq: u64) {
        let changed = self.config_changed.notified();
        if self.config().seq <= seq {
            changed.await;
        }
    }

    pub(super) fn learn_config(&self, live: LiveConfig) {
        let mut known = self.config.lock().unwrap();
        if live.seq > known.seq {
            tracing::info!(revision = live.stored.revision, "the configuration changed");
            *known = Arc::new(live);
            self.config_changed.notify_waiters();
        }
    }

    /// Whether this node is a member, reaches JetStream and serves all its roles.
    pub fn is_ready(&self) -> bool {
        let roster = self.roster.borrow().value.clone();
        let serving = self.serving.lock().unwrap().clone();
        self.reaches_jetstream()
            && roster.members().get(&self.id) == Some(&self.incarnation)
            && roster.roles_of(self.incarnation).all(|(role, at)| serving.get(&role) == Some(&at))
    }

    pub fn counts(&self) -> Counts {
        *self.counts.lock().unwrap()
    }

    /// Says what is wrong, or with `None` that it no longer is. `status` shows the text on every
    /// node, and once however many nodes say it. It replaces this node's last one on that topic.
    pub fn set_warning(&self, topic: &'static str, text: Option<String>) {
        let mut warnings = self.warnings.lock().unwrap();
        match text {
            Some(text) => {
                if !warnings.contains_key(topic) {
                    tracing::warn!("{text}");
                }
                warnings.insert(topic, text)
            }
            None => warnings.remove(topic),
        };
    }

    pub(super) fn reaches_jetstream(&self) -> bool {
        self.now() < *self.roster_read_at.lock().unwrap() + MAX_ROSTER_AGE
    }

    pub(super) fn pong(&self) -> Pong {
        let serving = self.serving.lock().unwrap().clone().into_iter().collect();
        Pong { serving, counts: self.counts(), file: self.file }
    }

    pub(super) fn own_problems(&self) -> Problems {
        let odd_replies = self.odd_replies.recent(self.now()).into_iter().map(|it| {
            let Fault { function, source, cause, .. } = it;
            format!("a worker of `{function}` has replied with an odd {source}: {cause}")
        });
        let warnings = self.warnings.lock().unwrap().values().cloned().chain(odd_replies).collect();
        let failures = self.failures.recent(self.now()).into_iter().map(Into::into).collect();
        Problems { warnings, failures }
    }

    /// Drops the counts and faults of functions that the configuration lacks. Once is not enough,
    /// since shards count a removed function's dead letters for as long as it has runs.
    pub(super) fn forget_removed_functions(&self) {
        let live = self.config();
        let exists = |function: &FunctionName| live.config.functions.contains_key(function);
        self.telemetry.retain(|function| exists(function) || *function == FunctionName::none());
        self.failures.retain(exists);
        self.odd_replies.retain(exists);
    }

    /// Keeps the clock and the floors close to the server's. Both stay safe while it cannot.
    pub(super) async fn keep_bearings(self: Arc<Self>) -> Result<(), Halt> {
        loop {
            self.forget_removed_functions();
            self.floors.refresh(&self.nats).await;
            tokio::time::sleep(BEARINGS_INTERVAL).await;
            if let Err(error) = self.clock.compare(&self.nats).await {
                self.nats.note(&error);
            }
        }
    }
}
