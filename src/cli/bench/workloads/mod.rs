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

/// Each entry is a name, its groups, its function, and what `--help` says about it.
macro_rules! workloads {
    ($($(#[$only:meta])? $name:literal in $groups:tt runs $run:path, $about:literal;)+) => {
        &[$($(#[$only])? Workload {
            name: $name,
            about: $about,
            groups: &$groups,
            run: |suite| $run(suite).boxed_local(),
        }),+]
    };
}

const WORKLOADS: &[Workload] = workloads! {
    "throughput" in ["quick", "timing"] runs throughput::plain,
        "1,000 keys whose limit does not bite, from publisher to subscriber";
    "new-keys" in ["timing"] runs throughput::new_keys,
        "throughput when every event has a new key";
    "workers" in ["timing"] runs throughput::workers,
        "throughput to a worker that answers at once";
    "three-nodes" in ["timing"] runs throughput::three_nodes,
        "throughput of three nodes";
    "three-replicas" in ["timing"] runs throughput::three_replicas,
        "throughput on streams with three replicas";
    "limits" in ["timing"] runs limits::runs,
        "throughput under three shared named limits that do not bite";
    "reservations" in ["timing"] runs limits::reservations,
        "durable reservations of three limits each, in batches of 250";
    "latency" in ["quick", "timing"] runs latency::idle,
        "from publisher to subscriber, one event at a time";
    "pacing" in ["quick", "timing"] runs pacing::one_key,
        "one key with a backlog, at 100, 2,000 and 10,000 a second";
    "overload" in ["timing"] runs overload::flood,
        "a paced key, while publishers are faster than the node";
    "restart" in ["timing"] runs waiting::restart,
        "a crash while runs wait on 1,000 keys";
    #[cfg(unix)]
    "failover" in ["timing"] runs failover::pauses,
        "how long paced keys stand still when a node is killed, joins, freezes or leaves";
    "overviews" in ["timing"] runs overviews::many_keys,
        "an operator's questions about very many keys, beside a paced key";
    "long-line" in ["scale"] runs waiting::long_line,
        "very many runs waiting on one key";
    "many-keys" in ["scale"] runs waiting::many_keys,
        "very many keys with one run waiting each";
    "churn" in ["scale"] runs steady::churn,
        "a steady flow of keys that are used once";
    "storage" in ["scale"] runs steady::storage,
        "a steady flow, with one run in 1,000 waiting for days";
};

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
