//! This node's metrics. Sums over the nodes give the cluster's. No label holds a key.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use futures_util::future::join_all;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeMetric, MetricEncoder, NoLabelSet, text,
};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use strum::VariantArray;
use tokio::time::timeout;

use self::Sample::{Counter, Gauge, Waits};
use super::load::Kind;
use super::{Api, Result, VERBS};
use crate::cluster::ShardId;
use crate::config::Function;
use crate::model::{BlockerCode, DeadReason, FunctionName};
use crate::node::Fault;
use crate::node::telemetry::{Tally, WAIT_BOUNDS};
use crate::protocol::shard::Finding;
use crate::throttle::AttemptOutcome;

/// The counters still matter while JetStream is away. So a scrape waits for it only briefly: its
/// three waits add up to 8 seconds, within Prometheus's default timeout of 10.
const PATIENCE: Duration = Duration::from_secs(2);

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Sample {
    Counter(u64),
    Gauge(f64),
    Waits(Box<Tally>),
}

#[derive(Debug)]
struct Metric {
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, Sample)>,
}

#[derive(Debug, Default)]
struct Scrape(Vec<Metric>);

impl Api {
    pub(super) async fn metrics(&self) -> Result<String> {
        let mut ticket = self.load.admit(Kind::Scrape, 0)?;
        ticket.wait_for_turn(0).await?;
        let mut scrape = Scrape::default();
        self.count_runs(&mut scrape);
        self.measure_lines(&mut scrape).await;
        self.measure_limits(&mut scrape).await;
        self.measure_node(&mut scrape).await;
        self.count_faults(&mut scrape);
        self.count_calls(&mut scrape);
        let (mut registry, mut page) = (Registry::with_prefix("weir"), String::new());
        registry.register_collector(Box::new(scrape));
        text::encode(&mut page, &registry).expect("a string takes any write");
        Ok(page)
    }

    fn count_runs(&self, scrape: &mut Scrape) {
        let (live, telemetry) = (self.node.config(), &self.node.telemetry);
        let functions = live.config.functions.keys();
        let mut rows = Vec::from_iter(functions.map(|it| (of(it), telemetry.total(it))));
        scrape.each(&rows, "arrivals", "Runs that joined a line", |it| Counter(it.arrived));
        let help = "Arrivals that could not start at once";
        scrape.each(&rows, "throttled", help, |it| Counter(it.throttled));
        scrape
            .each(&rows, "admissions", "Starts of runs and of attempts", |it| Counter(it.admitted));
        scrape.each(&rows, "wait_seconds", "From event to first start", |it| {
            Waits(it.clone().into())
        });
        let has_worker = |(_, it): &(_, &Function)| it.policy.worker.is_some();
        let attempts = live.config.functions.iter().filter(has_worker).flat_map(|(name, _)| {
            let (labels, tally) = (of(name), telemetry.total(name));
            AttemptOutcome::VARIANTS.iter().map(move |&it| {
                (with(&labels, "outcome", <&str>::from(it)), tally.attempts[it as usize])
            })
        });
        scrape.each(&Vec::from_iter(attempts), "attempts", "Attempts that have ended", |&count| {
            Counter(count)
        });
        // Events that reached no function are counted under the empty name.
        rows.push((of(&FunctionName::none()), telemetry.total(&FunctionName::none())));
        let dead = rows.iter().flat_map(|(labels, tally)| {
            DeadReason::ALL.map(|it| (with(labels, "reason", it.as_str()), tally.dead[it as usize]))
        });
        scrape.each(&Vec::from_iter(dead), "dead", "Dead letters", |&count| Counter(count));
    }

    async fn measure_lines(&self, scrape: &mut Scrape) {
        let (node, census) = (&self.node, self.node.census_of_own_shards());
        let Ok(mut counted) = timeout(2 * PATIENCE, census).await else { return };
        let (live, now) = (node.config(), node.now());
        let findings = live.config.functions.keys().map(|it| (of(it), counted.findings.get(it)));
        let rows = Vec::from_iter(findings);
        let help = "Keys with an override";
        scrape.each(&rows, "overridden_keys", help, |it| {
            Gauge(it.map_or(0, |it| it.overrides) as f64)
        });
        let help = "Keys that have learned a lower rate";
        scrape.each(&rows, "learned_keys", help, |it| Gauge(it.map_or(0, |it| it.learned) as f64));
        let blocked = rows.iter().flat_map(|(labels, finding)| {
            by_blocker(*finding)
                .into_iter()
                .map(|(blocker, runs)| (with(labels, "blocker", blocker), runs))
        });
        let help = "Runs that wait, by what holds up their key";
        scrape.each(&Vec::from_iter(blocked), "blocked_runs", help, |&runs| Gauge(runs as f64));
        let mut census_of = |name| counted.findings.remove(name).unwrap_or_default().census;
        let rows = Vec::from_iter(live.config.functions.keys().map(|it| (of(it), census_of(it))));
        scrape.each(&rows, "waiting_runs", "Runs that wait", |it| Gauge(it.waiting as f64));
        scrape.each(&rows, "running_runs", "Runs that a worker has", |it| Gauge(it.running as f64));
        scrape.each(&rows, "active_keys", "Keys with unfinished runs", |it| Gauge(it.keys as f64));
        let help = "The age of the oldest run that has not started";
        scrape.each(&rows, "oldest_wait_seconds", help, |it| {
            Gauge(it.oldest.as_ref().map_or(0.0, |(since, _)| now.since(*since).as_secs_f64()))
        });
    }

    /// Each limit is reported by the one node that has its pool.
    async fn measure_limits(&self, scrape: &mut Scrape) {
        let (live, served) = (self.node.config(), self.node.served_shards());
        let limits = live.config.limits.0.iter();
        let ours =
            limits.filter(|(_, it)| served.contains(&ShardId::of_pool(&it.pool, self.node.shards)));
        let reports = join_all(ours.map(|(name, _)| self.limit_report(name.as_str())));
        let Ok(reports) = timeout(PATIENCE, reports).await else { return };
        let reports = reports.into_iter().flatten();
        let rows = Vec::from_iter(reports.map(|it| (with(&[], "limit", &it.summary.limit), it)));
        scrape.each(&rows, "limit_remaining", "The least that a busy partition has left", |it| {
            let remaining = it.survey.busiest.iter().filter_map(|partition| partition.remaining);
            Gauge(remaining.min().unwrap_or(it.summary.capacity) as f64)
        });
        let help = "The most that can be in use at once";
        scrape.each(&rows, "limit_capacity", help, |it| Gauge(it.summary.capacity as f64));
        let help = "Lines and callers that wait for it";
        scrape.each(&rows, "limit_waiting", help, |it| Gauge(it.survey.waiting as f64));
        let help = "Overage that was recorded as debt";
        scrape.each(&rows, "limit_debt", help, |it| Gauge(it.survey.debt as f64));
        let help = "Partitions with an override";
        scrape.each(&rows, "limit_overridden_partitions", help, |it| {
            Gauge(it.survey.overrides as f64)
        });
        let help = "Partitions that have learned a lower rate";
        scrape.each(&rows, "limit_learned_partitions", help, |it| Gauge(it.survey.learned as f64));
        let help = "The lowest rate in force among the busy partitions, in units each period";
        scrape.each(&rows, "limit_rate", help, |it| {
            let rates = it.survey.busiest.iter().filter_map(|it| Some(it.rate.as_ref()?.limit));
            Gauge(rates.reduce(f64::min).unwrap_or(it.summary.units as f64))
        });
    }

    async fn measure_node(&self, scrape: &mut Scrape) {
        let (node, counts) = (&self.node, self.node.counts());
        let mut gauge = |name, help, value: u64| scrape.one(name, help, Gauge(value as f64));
        if let Ok(Ok(lag)) = timeout(PATIENCE, node.router_lag()).await {
            gauge("router_lag_events", "Stored events that are not yet routed", lag);
        }
        gauge("shards", "Shards of the namespace", node.shards.into());
        gauge("shards_served", "Shards that this node serves", node.served_shards().len() as u64);
        gauge("config_revision", "The configuration in force", node.config().stored.revision);
        let commit = Gauge(node.round_trips.commit().as_secs_f64());
        scrape.one("commit_seconds", "How long this node's latest commits have taken", commit);
        let mut counter = |name, help, count| scrape.one(name, help, Counter(count));
        counter("shard_moves", "Shards that this node has taken over", node.telemetry.takeovers());
        let forgotten = node.telemetry.forgotten_leases();
        counter("forgotten_leases", "Open leases that a full pool forgot", forgotten);
        counter("events", "Events that this node has routed", counts.events);
        counter("filtered", "Runs that a false `if` ruled out", counts.filtered);
        counter("empty_keys", "Runs whose key expression gave nothing", counts.empty_keys);
        counter("failed_expressions", "Expressions that failed", counts.failed_expressions);
        counter(
            "lost_outcomes",
            "Outcomes that the history did not take",
            node.lost_history.count(),
        );
        let lost_spans = node.traces.as_ref().map_or(0, |traces| traces.lost_spans());
        counter("lost_spans", "Spans that their receiver did not take", lost_spans);
    }

    fn count_faults(&self, scrape: &mut Scrape) {
        let (live, now) = (self.node.config(), self.node.now());
        let mut add = |name, help, label, mut faults: Vec<Fault>| {
            // The headers that `complete` is given are counted under the empty name.
            faults.retain(|it| {
                it.function == FunctionName::none()
                    || live.config.functions.contains_key(&it.function)
            });
            let rows = faults.iter().map(|it| (with(&of(&it.function), label, &it.source), it));
            scrape.each(&Vec::from_iter(rows), name, help, |it| Counter(it.count));
        };
        let help = "Failures of one setting's expression";
        add("expression_failures", help, "setting", self.node.failures.recent(now));
        let help = "Headers of workers' replies that were left out or cut";
        add("odd_replies", help, "header", self.node.odd_replies.recent(now));
    }

    fn count_calls(&self, scrape: &mut Scrape) {
        let rows =
            Vec::from_iter(VERBS.iter().map(|it| (with(&[], "verb", it.name), self.calls.of(it))));
        scrape.each(&rows, "api_requests", "Calls of a verb", |it| Counter(it.requests));
        scrape.each(&rows, "api_errors", "Calls that failed", |it| Counter(it.errors));
        let rows = Kind::ALL.map(|it| (with(&[], "kind", it.name()), self.load.refusals(it)));
        scrape.each(&rows, "api_refusals", "Calls that the node was too busy for", |&n| Counter(n));
    }
}

/// Every blocker is there even with no runs, so that a rule can tell 0 from a node that is down.
fn by_blocker(finding: Option<&Finding>) -> BTreeMap<&'static str, u64> {
    let codes = BlockerCode::VARIANTS.iter().map(|code| code.as_str());
    let mut runs = BTreeMap::from_iter(codes.chain(["backoff", "none"]).map(|name| (name, 0)));
    let Some(Finding { census, holds, .. }) = finding else { return runs };
    // A line learns that there are no workers only when its turn comes.
    let lacks_workers = holds.iter().any(|it| it.code == BlockerCode::NoWorkers);
    for (&blocker, count) in &census.blocked {
        let blocker = match blocker {
            Some(BlockerCode::Paused) => blocker,
            _ if lacks_workers => Some(BlockerCode::NoWorkers),
            _ => blocker,
        };
        *runs.entry(blocker.map_or("none", BlockerCode::as_str)).or_default() += count;
    }
    runs.insert("backoff", census.backing_off);
    runs
}

fn of(function: &FunctionName) -> Labels {
    with(&[], "function", function)
}

fn with(labels: &[(&'static str, String)], name: &'static str, value: impl ToString) -> Labels {
    [labels, &[(name, value.to_string())]].concat()
}

impl Scrape {
    /// Adds a metric with one sample for each row.
    fn each<Row>(
        &mut self,
        rows: &[(Labels, Row)],
        name: &'static str,
        help: &'static str,
        sample: impl Fn(&Row) -> Sample,
    ) {
        let samples = rows.iter().map(|(labels, row)| (labels.clone(), sample(row))).collect();
        self.0.push(Metric { name, help, samples });
    }

    fn one(&mut self, name: &'static str, help: &'static str, sample: Sample) {
        self.0.push(Metric { name, help, samples: vec![(Labels::new(), sample)] });
    }
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Metric { name, help, samples } in &self.0 {
            let kind = match samples.first() {
                Some((_, Counter(_))) => MetricType::Counter,
                Some((_, Gauge(_))) => MetricType::Gauge,
                Some((_, Waits(_))) => MetricType::Histogram,
                None => continue,
            };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            if let [(labels, sample)] = &samples[..]
                && labels.is_empty()
            {
                sample.encode(family)?;
                continue;
            }
            for (labels, sample) in samples {
                sample.encode(family.encode_family(labels)?)?;
            }
        }
        Ok(())
    }
}

impl Sample {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        match self {
            Self::Counter(count) => ConstCounter::new(*count).encode(encoder),
            Self::Gauge(value) => ConstGauge::new(*value).encode(encoder),
            Self::Waits(tally) => {
                let bounds = WAIT_BOUNDS.into_iter().chain([f64::INFINITY]);
                let buckets = Vec::from_iter(bounds.zip(tally.waits));
                let count = tally.waits.iter().sum();
                encoder.encode_histogram::<NoLabelSet>(tally.waited_seconds, count, &buckets, None)
            }
        }
    }
}
