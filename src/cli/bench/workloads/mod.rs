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
use super::suite::Suite;

pub struct Workload {
    pub name: &'static str,
    pub about: &'static str,
    groups: &'static [&'static str],
    pub run: fn(&Suite) -> LocalBoxFuture<'_, Result<Figures>>,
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
        run: |suite| throughput::plain(suite).boxed_local(),
    },
    Workload {
        name: "new-keys",
        about: "throughput when every event has a new key",
        groups: &["timing"],
        run: |suite| throughput::new_keys(suite).boxed_local(),
    },
    Workload {
        name: "workers",
        about: "throughput to a worker that answers at once",
        groups: &["timing"],
        run: |suite| throughput::workers(suite).boxed_local(),
    },
    Workload {
        name: "three-nodes",
        about: "throughput of three nodes",
        groups: &["timing"],
        run: |suite| throughput::three_nodes(suite).boxed_local(),
    },
    Workload {
        name: "three-replicas",
        about: "throughput on streams with three replicas",
        groups: &["timing"],
        run: |suite| throughput::three_replicas(suite).boxed_local(),
    },
    Workload {
        name: "limits",
        about: "throughput under three shared named limits that do not bite",
        groups: &["timing"],
        run: |suite| limits::runs(suite).boxed_local(),
    },
    Workload {
        name: "reservations",
        about: "durable reservations of three limits each, in batches of 250",
        groups: &["timing"],
        run: |suite| limits::reservations(suite).boxed_local(),
    },
    Workload {
        name: "latency",
        about: "from publisher to subscriber, one event at a time",
        groups: &["quick", "timing"],
        run: |suite| latency::idle(suite).boxed_local(),
    },
    Workload {
        name: "pacing",
        about: "one key with a backlog, at 100, 2,000 and 10,000 a second",
        groups: &["quick", "timing"],
        run: |suite| pacing::one_key(suite).boxed_local(),
    },
    Workload {
        name: "overload",
        about: "a paced key, while publishers are faster than the node",
        groups: &["timing"],
        run: |suite| overload::flood(suite).boxed_local(),
    },
    Workload {
        name: "restart",
        about: "a crash while runs wait on 1,000 keys",
        groups: &["timing"],
        run: |suite| waiting::restart(suite).boxed_local(),
    },
    #[cfg(unix)]
    Workload {
        name: "failover",
        about: "how long paced keys stand still when a node is killed, joins, freezes or leaves",
        groups: &["timing"],
        run: |suite| failover::pauses(suite).boxed_local(),
    },
    Workload {
        name: "overviews",
        about: "an operator's questions about very many keys, beside a paced key",
        groups: &["timing"],
        run: |suite| overviews::many_keys(suite).boxed_local(),
    },
    Workload {
        name: "long-line",
        about: "very many runs waiting on one key",
        groups: &["scale"],
        run: |suite| waiting::long_line(suite).boxed_local(),
    },
    Workload {
        name: "many-keys",
        about: "very many keys with one run waiting each",
        groups: &["scale"],
        run: |suite| waiting::many_keys(suite).boxed_local(),
    },
    Workload {
        name: "churn",
        about: "a steady flow of keys that are used once",
        groups: &["scale"],
        run: |suite| steady::churn(suite).boxed_local(),
    },
    Workload {
        name: "storage",
        about: "a steady flow, with one run in 1,000 waiting for days",
        groups: &["scale"],
        run: |suite| steady::storage(suite).boxed_local(),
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
