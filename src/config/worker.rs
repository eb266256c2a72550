//! A function's `worker` table.

use std::time::Duration;

use serde_json::json;
use url::Url;

use super::declare::kinds::{Kind, choice, count, duration, flag};
use super::declare::{Field, Setting, Table, fields};
use super::file::home_of;
use super::function::WAIT;
use super::storage::TEN_YEARS;
use crate::model::{OnFailure, WorkerPolicy, spell_duration};

const MAX_COUNT: u32 = WorkerPolicy::MAX_COUNT;
const ON_FAILURE: &[(&str, OnFailure)] = &[("dead", OnFailure::Dead), ("pause", OnFailure::Pause)];
/// What common servers and proxies take in a request's first line.
const MAX_URL_BYTES: usize = 8000;

pub fn worker(table: &Table) -> (WorkerPolicy, Option<Url>) {
    let default = WorkerPolicy::default();
    fields! { table.with_homes(home_of);
        /// Unfinished runs of one key.
        concurrency: count(MAX_COUNT) => optional();
        /// A key's next run waits until the one before is done or dead.
        ordered: flag() => or(default.ordered);
        /// How long a worker may stay silent.
        timeout: duration(WAIT) => or(default.timeout);
        /// How long an attempt may take, whatever its progress.
        max_duration: duration(WAIT) => optional();
        /// Failures until the run is dead as `failed`.
        attempts: count(MAX_COUNT) => or(default.attempts);
        /// The first pause between attempts.
        backoff: duration(Duration::ZERO..=TEN_YEARS) => or(default.backoff);
        /// Each attempt is an HTTP POST to this address.
        url: url() => optional();
    }
    let shorten = format!("lower `backoff`, which is {}", spell_duration(backoff));
    let max_backoff = duration(Duration::ZERO..=TEN_YEARS).unless(
        |it| *it < backoff,
        "cannot be shorter than `backoff`",
        &shorten,
    );
    let remove = "remove it: an HTTP worker cannot report progress";
    let accept_within =
        duration(WAIT).unless(|_| url.is_some(), "cannot go with `url`", remove).unless(
            |it| *it > timeout,
            "cannot be longer than `timeout`",
            "lower it, or raise `timeout`",
        );
    fields! { table;
        /// The longest pause between attempts: an hour, unless `backoff` is longer.
        max_backoff: max_backoff => or_derived(default.max_backoff.max(backoff));
        /// Whether a run that has failed for good is dead, or stays and pauses its key.
        on_failure: choice(ON_FAILURE) => or(default.on_failure);
        /// A run that is unfinished this long after its event is dead as `expired`.
        give_up_after: duration(WAIT) => optional();
        /// A request that gets neither a reply nor progress in this time is sent again.
        accept_within: accept_within => optional();
        /// Unfinished runs of the function on one node.
        max_in_flight: count(MAX_COUNT) => or(default.max_in_flight);
    }
    let is_http = url.is_some();
    let policy = WorkerPolicy {
        concurrency,
        timeout,
        max_duration,
        attempts,
        backoff,
        max_in_flight,
        ordered,
        on_failure,
        max_backoff,
        give_up_after,
        accept_within,
        is_http,
    };
    (policy, url)
}

fn url<'a>() -> Kind<'a, Url> {
    let example = r#""http://app.internal/run""#;
    let read = move |field: &Field| {
        let url = Url::parse(field.text(example)?).ok().filter(|url| {
            matches!(url.scheme(), "http" | "https")
                && url.as_str().len() <= MAX_URL_BYTES
                && url.as_str().parse::<hyper::Uri>().is_ok()
        });
        let url = url.ok_or_else(|| field.expected("an http or https URL", example))?;
        if url.username().is_empty() && url.password().is_none() {
            return Ok(url);
        }
        let hint =
            "every operator can read the configuration, so sign requests with --signing-secret";
        Err(field.refuse("cannot hold a user or a password").hint(hint))
    };
    Kind::new(read, |url| Setting::text(url.as_str()), || json!({ "type": "string" }))
}
