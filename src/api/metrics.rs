//! This node's metrics. Sums over the nodes give the cluster's. No label holds a key.

use std::fmt;
use std::iter::zip;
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
use tokio::time::timeout;

use super::catalog::VERBS;
use super::load::Kind;
use super::{Api, Result};
use crate::cluster::ShardId;
use crate::model::{DeadReason, FunctionName};
use crate::node::Barrier;
use crate::node::telemetry::{Tally, WAIT_BOUNDS};
use crate::protocol::limits::LimitReport;
use crate::throttle::Census;

/// The counters still matter while JetStream is away, so a scrape does not wait for it.
const PATIENCE: Duration = Duration::from_secs(2);

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Sample {
    Counter(u64),
    Gauge(f64),
    Waits(Box<Tally>),
}

/// A name, its help and its samples.
type Metric = (&'static str, &'static str, Vec<(Labels, Sample)>);

#[derive(Debug, Default)]
struct Scrape(Vec<Metric>);

impl Api {
    pub(super) async fn metrics(&self) -> Result<String> {
        let mut ticket = self.load.admit("metrics", 0)?;
        ticket.wait_for_turn(0).await?;
        let mut scrape = Scrape::default();
        self.count_runs(&mut scrape);
        self.measure_lines(&mut scrape).await;
        self.measure_limits(&mut scrape).await;
        self.measure_node(&mut scrape).await;
        let (mut registry, mut page) = (Registry::with_prefix("weir"), String::new());
        registry.register_collector(Box::new(scrape));
        text::encode(&mut page, &registry).expect("a string takes any write");
        Ok(page)
    }

    fn count_runs(&self, scrape: &mut Scrape) {
        let (live, telemetry) = (self.node.config(), &self.node.telemetry);
        let tallies =
            Vec::from_iter(live.config.functions.keys().map(|it| (it, telemetry.total(it))));
        let each = |sample: fn(&Tally) -> Sample| {
            tallies.iter().map(move |(name, it)| (of(name), sample(it)))
        };
        scrape.add("arrivals", "Runs that joined a line", each(|it| Sample::Counter(it.arrived)));
        scrape.add(
            "throttled",
            "Arrivals that could not start at once",
            each(|it| Sample::Counter(it.throttled)),
        );
        scrape.add(
            "admissions",
            "Starts of runs and of attempts",
            each(|it| Sample::Counter(it.admitted)),
        );
        scrape.add(
            "wait_seconds",
            "From event to first start",
            each(|it| Sample::Waits(it.clone().into())),
        );
        let nobody = FunctionName::none();
        let unmatched = [(&nobody, telemetry.total(&nobody))];
        let dead = tallies.iter().chain(&unmatched).flat_map(|(name, tally)| {
            DeadReason::ALL.map(|reason| {
                let labels = [of(name), vec![("reason", reason.as_str().into())]].concat();
                (labels, Sample::Counter(tally.dead[reason as usize]))
            })
        });
        scrape.add("dead", "Dead letters", dead);
    }

    async fn measure_lines(&self, scrape: &mut Scrape) {
        let (node, barrier) = (&self.node, Barrier::default());
        let census = node.census(node.served_shards().into_iter(), &barrier, None, 0);
        let Ok(mut counted) = timeout(2 * PATIENCE, census).await else { return };
        let (live, now) = (node.config(), node.now());
        let mut census_of = |name| counted.findings.remove(name).unwrap_or_default().census;
        let lines = Vec::from_iter(live.config.functions.keys().map(|it| (it, census_of(it))));
        let mut gauge = |name, help, value: &dyn Fn(&Census) -> f64| {
            scrape.add(
                name,
                help,
                lines.iter().map(|(name, it)| (of(name), Sample::Gauge(value(it)))),
            );
        };
        gauge("waiting_runs", "Runs that wait", &|it| it.waiting as f64);
        gauge("running_runs", "Runs that a worker has", &|it| it.running as f64);
        gauge("active_keys", "Keys with unfinished runs", &|it| it.keys as f64);
        gauge("oldest_wait_seconds", "The age of the oldest run that has not started", &|it| {
            it.oldest.as_ref().map_or(0.0, |(since, _)| now.since(*since).as_secs_f64())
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
        let mut gauge = |name, help, value: fn(&LimitReport) -> u64| {
            let labels = |it: &LimitReport| vec![("limit", it.summary.limit.to_string())];
            let reports = reports.iter().flatten();
            scrape.add(name, help, reports.map(|it| (labels(it), Sample::Gauge(value(it) as f64))));
        };
        gauge("limit_remaining", "The least that a busy partition has left", |it| {
            let remaining = it.survey.busiest.iter().filter_map(|partition| partition.remaining);
            remaining.min().unwrap_or(it.summary.capacity)
        });
        gauge("limit_capacity", "The most that can be in use at once", |it| it.summary.capacity);
        gauge("limit_waiting", "Lines and callers that wait for it", |it| it.survey.waiting);
        gauge("limit_debt", "Overage that was recorded as debt", |it| it.survey.debt);
    }

    async fn measure_node(&self, scrape: &mut Scrape) {
        let (node, counts) = (&self.node, self.node.counts());
        let mut gauge = |name, help, value: u64| {
            scrape.add(name, help, [(vec![], Sample::Gauge(value as f64))])
        };
        if let Ok(Ok(lag)) = timeout(PATIENCE, node.router_lag()).await {
            gauge("router_lag_events", "Stored events that are not yet routed", lag);
        }
        gauge("shards", "Shards of the namespace", node.shards.into());
        gauge("shards_served", "Shards that this node serves", node.served_shards().len() as u64);
        gauge("config_revision", "The configuration in force", node.config().stored.revision);
        for (name, help, count) in [
            ("shard_moves", "Shards that this node has taken over", node.telemetry.takeovers()),
            (
                "forgotten_leases",
                "Open leases that a full pool forgot",
                node.telemetry.forgotten_leases(),
            ),
            ("events", "Events that this node has routed", counts.events),
            ("filtered", "Runs that a false `if` ruled out", counts.filtered),
            ("empty_keys", "Runs whose key expression gave nothing", counts.empty_keys),
            ("failed_expressions", "Expressions that failed", counts.failed_expressions),
        ] {
            scrape.add(name, help, [(vec![], Sample::Counter(count))]);
        }
        for (name, help, label, table) in [
            (
                "expression_failures",
                "Failures of one setting's expression",
                "setting",
                &node.failures,
            ),
            (
                "odd_replies",
                "Headers of workers' replies that were left out or cut",
                "header",
                &node.odd_replies,
            ),
        ] {
            let counts = table.recent(node.now()).into_iter().map(|it| {
                ([of(&it.function), vec![(label, it.setting)]].concat(), Sample::Counter(it.count))
            });
            scrape.add(name, help, counts);
        }
        let calls =
            || VERBS.iter().map(|verb| (vec![("verb", verb.name.into())], self.calls.of(verb)));
        scrape.add(
            "api_requests",
            "Calls of a verb",
            calls().map(|(verb, it)| (verb, Sample::Counter(it.requests))),
        );
        scrape.add(
            "api_errors",
            "Calls that failed",
            calls().map(|(verb, it)| (verb, Sample::Counter(it.errors))),
        );
        let refusals = Kind::ALL.map(|kind| {
            (vec![("kind", kind.name().into())], Sample::Counter(self.load.refusals(kind)))
        });
        scrape.add("api_refusals", "Calls that the node was too busy for", refusals);
    }
}

fn of(function: &FunctionName) -> Labels {
    vec![("function", function.to_string())]
}

impl Scrape {
    fn add(
        &mut self,
        name: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, Sample)>,
    ) {
        self.0.push((name, help, samples.into_iter().collect()));
    }
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (name, help, samples) in &self.0 {
            let kind = match samples.first() {
                Some((_, Sample::Counter(_))) => MetricType::Counter,
                Some((_, Sample::Gauge(_))) => MetricType::Gauge,
                Some((_, Sample::Waits(_))) => MetricType::Histogram,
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
                let buckets = Vec::from_iter(zip(
                    WAIT_BOUNDS.into_iter().chain([f64::INFINITY]),
                    tally.waits,
                ));
                let count = tally.waits.iter().sum();
                encoder.encode_histogram::<NoLabelSet>(tally.waited_seconds, count, &buckets, None)
            }
        }
    }
}
