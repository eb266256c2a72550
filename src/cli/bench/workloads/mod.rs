//! The workloads. A new one is a function, and an entry in [`WORKLOADS`].

#[cfg(unix)]
mod failover;
mod latency;
mod limits;
mod overload;
mod overviews;
mod pacing;
mod steady;
mod throughput;
mod waiting;

use anyhow::Result;
use clap::builder::{PossibleValue, PossibleValuesParser};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::figures::Figures;
use super::lab::Lab;

pub struct Workload {
    pub name: &'static str,
    pub about: &'static str,
    groups: &'static [&'static str],
    pub run: fn(&Lab) -> LocalBoxFuture<'_, Result<Figures>>,
}

const GROUPS: [(&str, &str); 4] = [
    ("quick", "throughput, latency and pacing: about a minute"),
    ("timing", "every workload that needs a quiet machine"),
    ("scale", "every workload that measures memory or storage"),
    ("all", "everything"),
];

const WORKLOADS: &[Workload] = &[
    Workload {
        name: "throughput",
        about: "1,000 keys whose limit does not bite, from publisher to subscriber",
        groups: &["quick", "timing"],
        run: |lab| throughput::plain(lab).boxed_local(),
    },
    Workload {
        name: "new-keys",
        about: "throughput when every event has a new key",
        groups: &["timing"],
        run: |lab| throughput::new_keys(lab).boxed_local(),
    },
    Workload {
        name: "workers",
        about: "throughput to a worker that answers at once",
        groups: &["timing"],
        run: |lab| throughput::workers(lab).boxed_local(),
    },
    Workload {
        name: "three-nodes",
        about: "throughput of three nodes",
        groups: &["timing"],
        run: |lab| throughput::three_nodes(lab).boxed_local(),
    },
    Workload {
        name: "three-replicas",
        about: "throughput on streams with three replicas",
        groups: &["timing"],
        run: |lab| throughput::three_replicas(lab).boxed_local(),
    },
    Workload {
        name: "limits",
        about: "throughput under three shared named limits that do not bite",
        groups: &["timing"],
        run: |lab| limits::runs(lab).boxed_local(),
    },
    Workload {
        name: "reservations",
        about: "durable reservations of three limits each, in batches of 250",
        groups: &["timing"],
        run: |lab| limits::reservations(lab).boxed_local(),
    },
    Workload {
        name: "latency",
        about: "from publisher to subscriber, one event at a time",
        groups: &["quick", "timing"],
        run: |lab| latency::idle(lab).boxed_local(),
    },
    Workload {
        name: "pacing",
        about: "one key with a backlog, at 100, 2,000 and 10,000 a second",
        groups: &["quick", "timing"],
        run: |lab| pacing::one_key(lab).boxed_local(),
    },
    Workload {
        name: "overload",
        about: "a paced key, while publishers are faster than the node",
        groups: &["timing"],
        run: |lab| overload::flood(lab).boxed_local(),
    },
    Workload {
        name: "restart",
        about: "a crash while runs wait on 1,000 keys",
        groups: &["timing"],
        run: |lab| waiting::restart(lab).boxed_local(),
    },
    #[cfg(unix)]
    Workload {
        name: "failover",
        about: "how long paced keys stand still when a node is killed, joins, freezes or leaves",
        groups: &["timing"],
        run: |lab| failover::pauses(lab).boxed_local(),
    },
    Workload {
        name: "overviews",
        about: "an operator's questions about very many keys, beside a paced key",
        groups: &["timing"],
        run: |lab| overviews::many_keys(lab).boxed_local(),
    },
    Workload {
        name: "long-line",
        about: "very many runs waiting on one key",
        groups: &["scale"],
        run: |lab| waiting::long_line(lab).boxed_local(),
    },
    Workload {
        name: "many-keys",
        about: "very many keys with one run waiting each",
        groups: &["scale"],
        run: |lab| waiting::many_keys(lab).boxed_local(),
    },
    Workload {
        name: "churn",
        about: "a steady flow of keys that are used once",
        groups: &["scale"],
        run: |lab| steady::churn(lab).boxed_local(),
    },
    Workload {
        name: "storage",
        about: "a steady flow, with one run in 1,000 waiting for days",
        groups: &["scale"],
        run: |lab| steady::storage(lab).boxed_local(),
    },
];

pub fn choices() -> PossibleValuesParser {
    let workloads = WORKLOADS.iter().map(|workload| (workload.name, workload.about));
    let choices = GROUPS.into_iter().chain(workloads);
    choices.map(|(name, about)| PossibleValue::new(name).help(about)).into()
}

/// Each workload that is named or is in a named group, once.
pub fn chosen(names: &[String]) -> impl Iterator<Item = &'static Workload> {
    let is_named = |name: &str| names.iter().any(|given| given.eq_ignore_ascii_case(name));
    WORKLOADS.iter().filter(move |Workload { name, groups, .. }| {
        is_named("all") || is_named(name) || groups.iter().any(|group| is_named(group))
    })
}
