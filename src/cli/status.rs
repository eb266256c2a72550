//! `weir status`, and the words that `weir list` and `weir explain` share with it.

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde_json::json;

use super::limits;
use super::output::{brief, counted, key_cell, table};
use super::verb::VerbArgs;
use crate::model::{Blocker, FunctionName, LimitName, RateInForce, RateSource, Time};
use crate::protocol::reports::{
    FunctionStatus, FunctionSummary, KeyStatus, LabelStatus, Overview, Problems, State, Throttle,
};

/// Show what waits: in all functions, in one function's busiest keys, or in one key
#[derive(Args, Serialize)]
pub struct Status {
    /// The function's name [default: every function]
    function: Option<FunctionName>,

    /// Only this key; "" is the empty key
    #[arg(long, allow_hyphen_values = true, requires = "function")]
    key: Option<String>,

    /// Only the runs with this label, in all keys
    #[arg(long, allow_hyphen_values = true, requires = "function", conflicts_with = "key")]
    label: Option<String>,

    /// A named limit, instead of a function
    #[arg(long, value_name = "NAME", conflicts_with = "function")]
    limit: Option<LimitName>,

    /// Only this partition; "" is the shared bucket
    #[arg(long, allow_hyphen_values = true, requires = "limit")]
    partition: Option<String>,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

impl Status {
    pub async fn run(self) -> Result<()> {
        match (&self.function, &self.key, &self.limit, &self.partition) {
            (.., Some(_)) => self.verb.show("status", &self, limits::partition).await,
            (.., Some(_), None) => self.verb.show("status", &self, limits::limit).await,
            _ if self.label.is_some() => self.verb.show("status", &self, label).await,
            (None, ..) => self.show_overview().await,
            (_, None, ..) => self.verb.show("status", &self, function).await,
            _ => self.verb.show("status", &self, key).await,
        }
    }

    /// Joins the overview's pages, so that `--json` prints one object.
    async fn show_overview(&self) -> Result<()> {
        let mut whole: Overview = self.verb.fetch("status", self).await?;
        while let Some(after) = whole.next {
            let page: Overview = self.verb.fetch("status", &json!({ "after": after })).await?;
            whole.functions.extend(page.functions);
            whole.limits.extend(page.limits);
            (whole.complete, whole.next) = (whole.complete && page.complete, page.next);
        }
        self.verb.print("status", &serde_json::to_vec(&whole)?, overview)
    }
}

fn overview(overview: Overview) -> String {
    let Overview { at, revision, complete, router_lag, functions, limits, problems, .. } = overview;
    let rows = functions.iter().map(|it| {
        let [waiting, running, keys] =
            [it.waiting, it.running, it.active_keys].map(|n| n.to_string());
        let (oldest, held) = (age(it.waiting_since, at), blockers(&it.blockers, at));
        [it.function.to_string(), rule(it), waiting, running, keys, oldest, held]
    });
    let headings = ["FUNCTION", "THROTTLE", "WAITING", "RUNNING", "KEYS", "OLDEST", "HELD BY"];
    let mut text = table(headings, rows);
    if !limits.is_empty() {
        text += &format!("\n\n{}", limits::all(&limits));
    }
    text += &format!("\n\nThe configuration is at revision {revision}.");
    text += &format!(" A commit takes {} ms.", problems.commit_ms);
    if router_lag > 0 {
        text += &format!("\nNot yet in any line: {}.", counted(router_lag, "event"));
    }
    if !complete {
        text += "\nSome shards do not answer, so these figures are too low.";
    }
    text + &describe_problems(&problems, at)
}

/// Returns paragraphs for the end of the output, where they are seen.
fn describe_problems(Problems { warnings, failures, .. }: &Problems, now: Time) -> String {
    let rows = failures.iter().map(|it| {
        let (count, last) = (it.count.to_string(), format!("{} ago", brief(now.since(it.last_at))));
        [format!("{}.{}", it.function, it.setting), count, last, it.cause.clone()]
    });
    let headings = ["FAILING EXPRESSION", "FAILURES", "LAST", "CAUSE"];
    let failures = (!failures.is_empty()).then(|| table(headings, rows));
    let warnings = warnings.iter().map(|warning| format!("Warning: {warning}"));
    failures.into_iter().chain(warnings).map(|paragraph| format!("\n\n{paragraph}")).collect()
}

fn function(FunctionStatus { at, summary, keys, problems }: FunctionStatus) -> String {
    let oldest = summary.oldest_key.as_ref().map_or("-".into(), |key| {
        format!("{}, in the key {:?}", age(summary.waiting_since, at), key.as_str())
    });
    let facts = facts([
        ("Throttle", rule(&summary)),
        ("Waiting", format!("{} in {}", summary.waiting, counted(summary.active_keys, "key"))),
        ("Running", summary.running.to_string()),
        ("Overridden", some(summary.overrides, "key")),
        ("Learned", some(summary.learned, "key")),
        ("Oldest wait", oldest),
        ("Held by", blockers(&summary.blockers, at)),
        ("Commit time", format!("{} ms", problems.commit_ms)),
    ]);
    let slowed = keys.iter().find_map(|key| Some((&key.key, key.slowed_by_commits.as_ref()?)));
    let slowed =
        slowed.map(|(key, why)| format!("\n\nCommits slow the key {:?}: {why}.", key.as_str()));
    let problems = slowed.unwrap_or_default() + &describe_problems(&problems, at);
    if keys.is_empty() {
        return facts + &problems;
    }
    let rows = keys.iter().map(|it| {
        let [next, drained] = [it.next_at, it.drained_at].map(|time| eta(time, it.estimate, it.at));
        let [waiting, running] = [it.waiting, it.running.into()].map(|count| count.to_string());
        let (oldest, blocked) = (age(it.waiting_since, it.at), blockers(&it.blockers, it.at));
        [key_cell(it.key.as_str()), waiting, running, oldest, next, drained, blocked]
    });
    let headings =
        ["BUSIEST KEYS", "WAITING", "RUNNING", "OLDEST", "NEXT", "DRAINED", "BLOCKED BY"];
    format!("{facts}\n\n{}{problems}", table(headings, rows))
}

fn key(status: KeyStatus) -> String {
    let KeyStatus { at, estimate, .. } = status;
    let slowed =
        status.slowed_by_commits.as_ref().map(|why| format!(", which slows this key: {why}"));
    let slowed = slowed.unwrap_or_default();
    facts([
        ("Waiting", status.waiting.to_string()),
        ("Running", status.running.to_string()),
        ("Rate", rate(status.rate.as_ref())),
        ("Remaining", status.remaining.map_or("unthrottled".into(), |units| units.to_string())),
        ("Oldest wait", age(status.waiting_since, at)),
        ("Blocked by", blockers(&status.blockers, at)),
        ("Failed run", status.failed_run.map_or("-".into(), |id| id.to_string())),
        ("Its error", status.reason.clone().unwrap_or_else(|| "-".into())),
        ("Next start", moment(status.next_at, estimate, at)),
        ("Drained", moment(status.drained_at, estimate, at)),
        ("Commit time", format!("{} ms{slowed}", status.commit_ms)),
    ])
}

fn label(status: LabelStatus) -> String {
    facts([
        ("Waiting", format!("{} in {}", status.waiting, counted(status.active_keys, "key"))),
        ("Running", status.running.to_string()),
        ("Blocked by", blockers(&status.blockers, status.at)),
        ("Drained", moment(status.drained_at, status.estimate, status.at)),
    ])
}

pub fn state(state: State) -> &'static str {
    match state {
        State::Unrouted => "waiting for the router",
        State::Waiting => "waiting",
        State::Running => "running",
        State::BackingOff => "backing off",
        State::Admitted => "admitted",
        State::Rejected => "rejected",
        State::Dead => "dead",
        State::Done => "done",
        State::Filtered => "filtered out",
        State::Gone => "no longer waiting",
    }
}

fn rule(summary: &FunctionSummary) -> String {
    summary.throttle.as_ref().map_or("none".into(), |Throttle { limit, period, burst }| {
        format!("{limit} per {period}, burst {burst}")
    })
}

pub fn rate(rate: Option<&RateInForce>) -> String {
    let Some(RateInForce { limit, period, burst, source }) = rate else { return "-".into() };
    let source = match source {
        RateSource::Config => "as configured",
        RateSource::Override => "by an override",
        RateSource::Learned => "learned from the provider",
    };
    match period {
        Some(period) => format!("{limit} per {period}, burst {burst}, {source}"),
        None => format!("{limit} at once, {source}"),
    }
}

/// A count that is shown unless it is 0.
pub fn some(count: u64, noun: &str) -> String {
    if count == 0 { "-".into() } else { counted(count, noun) }
}

/// Returns a line for each label that has a value.
pub fn facts<const N: usize>(facts: [(&str, String); N]) -> String {
    let known = facts.iter().filter(|(_, value)| value != "-");
    Vec::from_iter(known.map(|(label, value)| format!("{label:13}{value}"))).join("\n")
}

pub fn age(since: Option<Time>, now: Time) -> String {
    since.map_or("-".into(), |since| brief(now.since(since)))
}

pub fn eta(time: Option<Time>, estimate: bool, now: Time) -> String {
    match time {
        None => "-".into(),
        Some(time) if time <= now => if estimate { "now at the earliest" } else { "now" }.into(),
        Some(time) if estimate => format!("in about {}", brief(time.since(now))),
        Some(time) => format!("in {}", brief(time.since(now))),
    }
}

pub fn moment(time: Option<Time>, estimate: bool, now: Time) -> String {
    let eta = eta(time, estimate, now);
    time.filter(|&time| time > now).map_or(eta.clone(), |time| format!("{eta}, at {time}"))
}

pub fn blockers(blockers: &[Blocker], now: Time) -> String {
    let words = blockers.iter().map(|blocker| {
        let wait = blocker.retry_at.map(|at| format!(" for {}", brief(at.since(now))));
        format!("{}{}", Blocker { retry_at: None, ..blocker.clone() }, wait.unwrap_or_default())
    });
    if blockers.is_empty() { "-".into() } else { Vec::from_iter(words).join(", ") }
}
