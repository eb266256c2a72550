//! `weir submit`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::send::parse_header;
use super::verb::{VerbArgs, read};
use crate::model::{FunctionName, parse_duration};
use crate::protocol::api::ResultReport;

/// Ask for one run of a function, and say whether it started, waits or was rejected
#[derive(Args)]
pub struct Submit {
    /// The function's name
    function: FunctionName,

    /// The run's data, as JSON
    #[arg(default_value = "{}", allow_negative_numbers = true, value_parser = parse_json)]
    data: Box<RawValue>,

    /// An id for the event; a repeat within the duplicate window makes no second run
    #[arg(long)]
    id: Option<String>,

    /// A header for the run, such as "X-Tenant: acme"; it may repeat
    #[arg(long, short = 'H', value_name = "NAME: VALUE", value_parser = parse_header)]
    header: Vec<(String, String)>,

    /// Wait this long for the worker's result, up to 5m; a run that is not done by then exits with 1
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,

    #[command(flatten)]
    verb: VerbArgs,
}

#[derive(Serialize)]
struct Request {
    function: FunctionName,
    data: Box<RawValue>,
    id: Option<String>,
    headers: BTreeMap<String, String>,
    wait: Option<f64>,
}

impl Submit {
    pub async fn run(self) -> Result<()> {
        let Self { function, data, id, header, wait, verb } = self;
        let verb = verb.longer_by(wait.unwrap_or_default());
        let (headers, seconds) = (header.into_iter().collect(), wait.map(|it| it.as_secs_f64()));
        let reply =
            verb.request("submit", &Request { function, data, id, headers, wait: seconds }).await?;
        verb.print("submit", &reply, render)?;
        ensure!(
            wait.is_none() || read::<Submitted>("submit", &reply)?.state == "done",
            "the run is not done"
        );
        Ok(())
    }
}

#[derive(Deserialize)]
struct Submitted {
    run_id: String,
    state: String,
    #[serde(default)]
    blockers: Vec<Blocker>,
    error: Option<String>,
    #[serde(flatten)]
    result: ResultReport,
}

/// The code stays text, so that a code which only a newer node knows is shown too.
#[derive(Deserialize)]
struct Blocker {
    code: String,
    retry_at: Option<String>,
}

pub fn parse_json(text: &str) -> Result<Box<RawValue>, String> {
    serde_json::from_str(text).map_err(|error| {
        format!("it is not JSON: {error}\nPut it in single quotes, as in '{{\"user\": 7}}'.")
    })
}

fn render(Submitted { run_id, state, blockers, error, result }: Submitted) -> String {
    let blockers = blockers.into_iter().map(|blocker| match blocker.retry_at {
        Some(time) => format!("\n  {} until {time}", blocker.code),
        None => format!("\n  {}", blocker.code),
    });
    let end = error.or_else(|| describe_result(&result)).map(|text| format!("\n{text}"));
    format!("Run {run_id} is {state}.{}", String::from_iter(blockers.chain(end)))
}

/// A result as JSON or text where it is that, and otherwise in base64.
pub fn describe_result(
    ResultReport { result, result_base64, result_cut }: &ResultReport,
) -> Option<String> {
    let as_text = |encoded: &String| {
        let text = BASE64_STANDARD.decode(encoded).ok().and_then(|it| String::from_utf8(it).ok());
        text.unwrap_or_else(|| format!("base64:{encoded}"))
    };
    let body =
        result.as_ref().map(|json| json.get().into()).or(result_base64.as_ref().map(as_text));
    match (body, result_cut) {
        (Some(body), true) => Some(body + "… (cut)"),
        (None, true) => Some("(the result was not kept)".into()),
        (body, false) => body,
    }
}
