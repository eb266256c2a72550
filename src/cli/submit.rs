//! `weir submit`.

use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::model::FunctionName;

#[derive(Args, Serialize)]
pub struct Submit {
    /// The function's name
    function: FunctionName,

    /// The run's data, as JSON
    #[arg(default_value = "{}", allow_negative_numbers = true, value_parser = parse_json)]
    data: Box<RawValue>,

    /// An id for the event; a repeat within the duplicate window makes no second run
    #[arg(long)]
    id: Option<String>,
}

#[derive(Deserialize)]
pub struct Submitted {
    run_id: String,
    state: String,
    #[serde(default)]
    blockers: Vec<Blocker>,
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

pub fn render(Submitted { run_id, state, blockers }: Submitted) -> String {
    let blockers = blockers.into_iter().map(|blocker| match blocker.retry_at {
        Some(time) => format!("\n  {} until {time}", blocker.code),
        None => format!("\n  {}", blocker.code),
    });
    format!("Run {run_id} is {state}.{}", blockers.collect::<String>())
}
