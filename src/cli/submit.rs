//! `weir submit`.

use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::verb::VerbArgs;
use crate::model::FunctionName;

/// Ask for one run of a function, and say whether it started, waits or was rejected
#[derive(Args)]
pub struct Submit {
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    verb: VerbArgs,
}

#[derive(Args, Serialize)]
struct Request {
    /// The function's name
    function: FunctionName,

    /// The run's data, as JSON
    #[arg(default_value = "{}", allow_negative_numbers = true, value_parser = parse_json)]
    data: Box<RawValue>,

    /// An id for the event; a repeat within the duplicate window makes no second run
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
}

#[derive(Deserialize)]
struct Submitted {
    run_id: String,
    state: String,
    #[serde(default)]
    blockers: Vec<Blocker>,
}

/// With its code as text, so that one which a newer node knows is shown too.
#[derive(Deserialize)]
struct Blocker {
    code: String,
    retry_at: Option<String>,
}

impl Submit {
    pub async fn run(self) -> anyhow::Result<()> {
        self.verb.show("submit", &self.request, render).await
    }
}

pub fn parse_json(text: &str) -> Result<Box<RawValue>, String> {
    serde_json::from_str(text).map_err(|error| {
        format!("it is not JSON: {error}\nPut it in single quotes, as in '{{\"user\": 7}}'.")
    })
}

fn render(Submitted { run_id, state, blockers }: Submitted) -> String {
    let blockers = blockers.into_iter().map(|blocker| match blocker.retry_at {
        Some(time) => format!("\n  {} until {time}", blocker.code),
        None => format!("\n  {}", blocker.code),
    });
    format!("Run {run_id} is {state}.{}", blockers.collect::<String>())
}
