//! The workloads. A new one is a function, and an entry in [`WORKLOADS`].

mod distance;
#[cfg(unix)]
mod failover;
mod floods;
mod latency;
mod life;
mod limits;
mod overload;
mod overviews;
mod pacing;
mod steady;
mod tenants;
mod throughput;
mod waiting;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::figures::Figures;
use super::suite::Suite;
use crate::cli::Invalid;

pub struct Workload {
    pub name: &'static str,
    pub about: &'static str,
    groups: &'static [&'static str],
    pub run: fn(&Suite) -> LocalBoxFuture<'_, Result<Figures>>,
}

const GROUPS: [(&str, &str); 8] = [
    ("quick", "throughput, latency and pacing: about a minute"),
    ("timing", "every workload on plain loopback that needs a quiet machine"),
    ("floods", "bulk input, and what a flood does to other keys: about 3 minutes"),
    ("distance", "NATS milliseconds away, and busy neighbours: about 8 minutes"),
    ("tenants", "fair shares, learned rates and overrides: about 5 minutes"),
    ("life", "history, ordered keys and HTTP workers: about 3 minutes"),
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
    "bulk" in ["timing", "floods"] runs throughput::bulk,
        "throughput when events come in bulk, 500 to a message";
    "bulk-waiting" in ["timing", "floods"] runs floods::bulk_waiting,
        "how soon a million events in bulk wait in their lines, on 1,000 keys and on one";
    "fresh-key" in ["timing", "floods"] runs floods::fresh_key,
        "a new key's wait behind 500,000 single events";
    "priorities" in ["timing", "floods"] runs floods::priorities,
        "draining 200,000 runs of one key, with 1,000 priorities and with one";
    "floods-paced" in ["timing", "floods"] runs floods::paced_key,
        "a key at 100 a second beside the floods of bulk, bulk-waiting and priorities";
    "restart" in ["timing"] runs waiting::restart,
        "a crash while runs wait on 1,000 keys";
    #[cfg(unix)]
    "failover" in ["timing"] runs failover::pauses,
        "how long paced keys stand still when a node is killed, joins, freezes or leaves";
    "overviews" in ["timing"] runs overviews::many_keys,
        "an operator's questions about very many keys, beside a paced key";
    "distance-keys" in ["distance"] runs distance::rates::keys,
        "one key with a backlog, at 10 to 10,000 a second, when NATS is far away";
    "distance-limits" in ["distance"] runs distance::rates::limits,
        "a named limit that keys on three nodes share, when NATS is far away";
    "distance-settings" in ["distance"] runs distance::rates::settings,
        "a key and a named limit with a varying round trip, three replicas, or a sync of every write";
    "neighbours" in ["distance"] runs distance::neighbours::paced_key,
        "a key at 100 a second, while another function or an operator keeps the node busy";
    "cancels" in ["distance"] runs distance::cancels::large,
        "cancelling lines of 5,000 and 150,000 runs, and the runs that come next";
    "replay" in ["distance"] runs distance::replay::against_the_relay,
        "the rate of `weir dead replay`";
    "distance-latency" in ["distance"] runs distance::latency::idle,
        "one event at a time, when NATS is far away";
    "shares" in ["tenants"] runs tenants::shares::backlogged,
        "tenants whose weights differ 80-fold, and a light one beside 1,000 others, on three nodes";
    "learning" in ["tenants"] runs tenants::learning::learned_rates,
        "`adaptive` and `follow`, against a provider whose quota is lower than configured and changes";
    "overrides" in ["tenants"] runs tenants::overrides::many,
        "setting 100,000 overrides, their size, and other keys' throughput beside them";
    "history" in ["life"] runs life::history,
        "a worker's throughput with `history`, beside that without";
    "ordered" in ["life"] runs life::ordered,
        "a worker's throughput on 1,000 keys with `ordered`, beside that without";
    "http-workers" in ["life"] runs life::http_workers,
        "the throughput and pacing of an HTTP worker, beside those of a NATS worker";
    "event-ids" in ["life"] runs life::event_ids,
        "`explain` by event id among a million kept runs";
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
///
/// The group `distance` needs private servers, since its link reaches only loopback. On the user's
/// NATS, `all` leaves that group out.
pub fn chosen(names: &[String], is_private: bool) -> Result<Vec<&'static Workload>> {
    let is_given = |name: &str| names.iter().any(|given| given.eq_ignore_ascii_case(name));
    let mut chosen = Vec::new();
    for workload @ Workload { name, groups, .. } in WORKLOADS {
        let is_named = is_given(name) || groups.iter().any(|group| is_given(group));
        let can_run = is_private || !groups.contains(&"distance");
        ensure!(
            can_run || !is_named,
            Invalid(format!("the workload {name} needs servers of its own: add --private"))
        );
        if can_run && (is_named || is_given("all")) {
            chosen.push(workload);
        }
    }
    Ok(chosen)
}
