//! One seed from start to end: the storm, the healing, the draining and the verdict.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout};

use super::chaos::{CRAMPED_ROOM, Chaos, Fault, WORKERS};
use super::judge::{Breach, Evidence, Promise};
use super::life::Cancels;
use super::limits::Callers;
use super::plan::{Plan, SLOW, Stage};
use super::tenants::Operator;
use super::workers::{Finished, Worker};
use super::{rate, slots, storage, tenants};
use crate::cluster::ShardId;
use crate::config::Config;
use crate::model::{RunId, Time};
use crate::node::backlog::Backlog;
use crate::node::role::ready_now;
use crate::node::tests::cluster::{Cluster, names, proposal, within};
use crate::node::tests::log;
use crate::node::{NotApplied, Proposal, RetryingStore};
use crate::protocol::{Stream, header};
use crate::store::memory::{Faults, MemoryNats, MemoryStore, Overheard};
use crate::store::{Store, Stored};

/// For a healed cluster to drain, and then to reclaim its storage.
const PATIENCE: Duration = Duration::from_secs(90);
const APPLY_TIMEOUT: Duration = Duration::from_secs(20);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// Something that the guarantees rest on, broken to show that the judge notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    NoFencing,
    ForgottenBuckets,
    NoDeduplication,
    /// The judge expects `ordered`, and the configuration lacks it.
    NoOrdering,
}

#[derive(PartialEq, Eq)]
pub struct Report {
    pub breaches: Vec<Breach>,
    /// How often things happened that some seeds must reach.
    pub counts: BTreeMap<String, usize>,
    pub log: Vec<String>,
    output: (Vec<Stored>, Vec<Overheard>),
}

pub struct Story {
    pub plan: Arc<Plan>,
    pub rng: Rng,
    pub cluster: Cluster,
    pub workers: BTreeMap<usize, Worker>,
    pub finished: Finished,
    pub callers: Callers,
    pub operator: Operator,
    pub cancels: Cancels,
    /// Each configuration, from the moment when a node was first started with it.
    pub configs: Vec<(Time, Arc<Config>)>,
    /// For each event, its sequence if JetStream acknowledged it.
    pub acknowledged: Vec<Option<u64>>,
    /// The last event that was stored before an operator first tried to remove a function.
    pub before_removal: Option<u64>,
    /// Each task gives whether its `apply` was refused for lack of force.
    applies: Vec<JoinHandle<bool>>,
    /// When frozen nodes woke.
    pub thaws: Vec<Time>,
    /// One way, at any time of the story.
    pub longest_latency_ms: u64,
    counts: BTreeMap<String, usize>,
}

pub async fn tell(seed: u64, flaw: Option<Flaw>) -> Report {
    let mut story = Story::begin(seed, flaw);
    let attached = names().attachments(ShardId(0));
    let mut attachments = story.cluster.client.listen(&attached, None).await.unwrap();
    let publisher = tokio::spawn(publish(story.cluster.nats.connect(), story.plan.clone()));
    Chaos::unleash(&mut story).await;
    story.acknowledged = publisher.await.unwrap();
    let refusals = join_all(story.applies.drain(..)).await.into_iter().map(Result::unwrap);
    story.count("applies that needed force", refusals.filter(|&refused| refused).count());
    let healed = story.cluster.nats.now();
    let ending = story.wind_down().await;

    let (nats, history) = (story.cluster.nats.clone(), story.cluster.history());
    let mut breaches = Evidence::of(&story).breaches();
    let errors = history.failures.iter().map(|halt| format!("a node stopped: {halt}"));
    breaches.extend(errors.chain(log::unprovoked_errors()).map(|it| Promise::NoError.breach(it)));
    // A story that has ended early leaves runs unfinished, so this is the cause to show.
    breaches.splice(..0, ending.err());
    let journals = story.plan.is_limited.then(|| nats.contents(Stream::Journal));
    let slots = journals.and_then(|journals| slots::judge(&journals, healed));
    story.count("seeds whose slots were judged", slots.is_some().into());
    breaches.extend(slots.and_then(Result::err));
    let output =
        ([Stream::Runs, Stream::Dead].map(|it| nats.contents(it)).concat(), nats.overheard());
    story.count("runs and dead letters", output.0.len());
    let is_from_bulk = |it: &&Stored| {
        it.headers.get(header::RUN_ID).unwrap().parse::<RunId>().unwrap().event().index() > 0
    };
    story.count("those from bulk messages", output.0.iter().filter(is_from_bulk).count());
    story.count("seeds with attachments", ready_now(&mut attachments).is_some().into());
    story.count("limits granted to callers", story.callers.grants().len());
    let (labelled, cancelled): (Vec<_>, Vec<_>) = output
        .0
        .iter()
        .filter(|it| it.subject.ends_with(".cancelled"))
        .partition(|it| it.headers.get(header::LABEL).is_some());
    story.count("letters of cancelled labels", labelled.len());
    story.count("entries of the history", nats.contents(Stream::History).len());
    story.count("seeds with ordered keys", story.plan.life.is_ordered.into());
    story.count("letters of removed functions", cancelled.len());
    story.count("requests to workers", output.1.len());
    story.count("seeds with a snapshot", storage::has_snapshot(&story).into());
    Report { breaches, counts: story.counts, log: log::lines(), output }
}

impl Story {
    fn begin(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut plan = Plan::draw(seed, &mut rng);
        plan.life.is_ordered |= flaw == Some(Flaw::NoOrdering);
        let plan = Arc::new(plan);
        let nats = MemoryNats::with_max_payload(names(), rng.u64(..), plan.max_payload);
        nats.overhear("weir.work.*".into());
        nats.set_faults(Faults {
            latency_ms: plan.latency_ms.clone(),
            account_room: plan.is_cramped.then_some(CRAMPED_ROOM),
            remembers_refused_ids: rng.bool(),
            detects_duplicates: flaw != Some(Flaw::NoDeduplication),
            fences: flaw != Some(Flaw::NoFencing),
            ..Faults::default()
        });
        let mut cluster = Cluster::on(nats, &plan.config(&mut rng, Stage::First), plan.shards);
        cluster.forgets_buckets = flaw == Some(Flaw::ForgottenBuckets);
        let Plan { nodes, shards, ref latency_ms, duplicate_window, .. } = *plan;
        tracing::info!(nodes, shards, ?latency_ms, ?duplicate_window, "\n{}", cluster.file.toml);
        (0..nodes).for_each(|node| cluster.start(node));

        let configs = vec![(Time::ZERO, cluster.file.alone.clone().unwrap())];
        let callers = plan.is_limited.then(|| Callers::start(&cluster.nats, shards, &mut rng));
        let callers = callers.unwrap_or_default();
        let (workers, finished, acknowledged, thaws) = Default::default();
        let counts = Fault::ALL.iter().map(|fault| (format!("faults: {fault:?}"), 0)).collect();
        let mut story = Self {
            longest_latency_ms: *latency_ms.end(),
            plan,
            rng,
            cluster,
            workers,
            finished,
            callers,
            operator: Operator::default(),
            cancels: Cancels::default(),
            configs,
            acknowledged,
            before_removal: None,
            applies: Vec::new(),
            thaws,
            counts,
        };
        (0..WORKERS).for_each(|number| story.start_worker(number));
        story
    }

    pub fn count(&mut self, what: impl Into<String>, more: usize) {
        *self.counts.entry(what.into()).or_default() += more;
    }

    pub fn start_worker(&mut self, number: usize) {
        let (rng, finished) = (self.rng.fork(), self.finished.clone());
        let worker = Worker::start(&self.cluster.nats, rng, finished, self.plan.is_limited);
        self.workers.insert(number, worker);
    }

    /// Returns at once, while the node works on it.
    pub fn apply(&mut self, node: usize, file: Proposal) {
        let process = self.cluster.nodes.get(&node);
        let Some(context) = process.and_then(|it| it.context()).cloned() else { return };
        self.configs.push((self.cluster.nats.now(), file.alone.clone().unwrap()));
        if !file.alone.as_ref().unwrap().functions.contains_key("shaky") {
            let last_event =
                self.cluster.nats.contents(Stream::Events).last().map_or(0, |it| it.seq);
            self.before_removal.get_or_insert(last_event);
        }
        self.applies.push(tokio::spawn(async move {
            let outcome = timeout(APPLY_TIMEOUT, context.apply(&file, false, None)).await;
            matches!(outcome, Ok(Err(NotApplied::WouldKill { .. })))
        }));
    }

    pub fn restart_with(&mut self, node: usize, file: Proposal) {
        self.configs.push((self.cluster.nats.now(), file.alone.clone().unwrap()));
        self.cluster.file = file;
        // A node that is still starting with an earlier file may be the first to apply that file.
        let starting = self.cluster.nodes.iter().filter(|(_, it)| it.context().is_none());
        for node in BTreeSet::from_iter(starting.map(|(&number, _)| number).chain([node])) {
            self.cluster.start(node);
        }
    }

    /// All but the slow runs drain, then all nodes but one leave, and then the slow runs go too.
    async fn wind_down(&mut self) -> Result<(), Breach> {
        tracing::info!("all is healed");
        within(PATIENCE, LOOK_INTERVAL, async || self.is_drained(SLOW.functions).await).await?;
        let learned = tenants::judge(self).await?;
        self.count("learned rates that outlasted all nodes", learned);
        self.count("overrides", self.operator.count());
        let is_judged = rate::can_be_judged(&self.plan);
        self.count("seeds whose rate was judged", is_judged.into());
        if is_judged {
            rate::judge(self).await?;
        }
        for node in 1..self.plan.nodes {
            self.cluster.stop(node).await;
        }
        if self.plan.events.iter().any(|event| *event.kind == SLOW) {
            within(PATIENCE, LOOK_INTERVAL, async || storage::is_reclaimed(self, true)).await?;
            self.count("seeds with copied bodies", storage::has_copies(self).into());
            let file = proposal(&self.plan.config(&mut self.rng, Stage::Last));
            self.restart_with(0, file);
        }
        self.count("seeds with copied bodies", 0);
        within(PATIENCE, LOOK_INTERVAL, async || self.is_drained(&[]).await).await?;
        within(PATIENCE, LOOK_INTERVAL, async || Evidence::of(self).has_one_outcome_each()).await?;
        within(PATIENCE, LOOK_INTERVAL, async || storage::is_reclaimed(self, false)).await
    }

    async fn is_drained(&self, except: &[&str]) -> Result<(), Breach> {
        let unfinished = |detail| Err(Promise::Drains.breach(detail));
        if let Some((number, function)) = Evidence::of(self).missing(except).next() {
            return unfinished(format!("event {number} has no run of {function}"));
        }
        let nats = RetryingStore::new(Arc::new(self.cluster.client.clone()));
        for shard in ShardId::all(self.plan.shards) {
            let now = self.cluster.nats.now();
            let backlog =
                Backlog { nats: &nats, shards: self.plan.shards, live: &Arc::default(), now };
            let mut state = match backlog.shard(shard).await {
                Ok((state, _)) => state,
                Err(halt) => return unfinished(halt.to_string()),
            };
            state.give_all_inputs(now);
            for (name, totals) in state.totals().filter(|(it, _)| !except.contains(&it.as_str())) {
                if totals.waiting + totals.running + totals.cancelled > 0 {
                    return unfinished(format!("shard {shard} still holds {totals:?} of {name}"));
                }
            }
        }
        Ok(())
    }
}

/// Sends each event once, at its time, alone or in bulk.
async fn publish(store: MemoryStore, plan: Arc<Plan>) -> Vec<Option<u64>> {
    let (start, mut sent, mut next) = (Instant::now(), Vec::new(), 0);
    while let Some(event) = plan.events.get(next) {
        sleep_until(start + event.after).await;
        let ((message, numbers), store) = (plan.message(store.names(), next), store.clone());
        next = numbers.end;
        sent.push(tokio::spawn(async move {
            let ack = store.append_all(vec![message]).await.remove(0);
            vec![ack.ok().map(|ack| ack.seq); numbers.len()]
        }));
    }
    join_all(sent).await.into_iter().flat_map(Result::unwrap).collect()
}
