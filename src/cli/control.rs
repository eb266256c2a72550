//! `weir pause`, `resume`, `reset`, `cooldown` and `cancel`.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use clap::{ArgGroup, Args};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::output::counted;
use super::verb::VerbArgs;
use crate::model::{FunctionName, RunId, parse_duration};

#[derive(Args, Serialize)]
struct Target {
    /// The function's name
    function: FunctionName,

    /// Only this key; "" is the empty key [default: every key]
    #[arg(long, allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.key.as_deref() {
            None => write!(f, "every key of {}", self.function),
            Some("") => write!(f, "the empty key of {}", self.function),
            Some(key) => write!(f, "the key {key:?} of {}", self.function),
        }
    }
}

#[derive(Args, Serialize)]
pub struct Control {
    #[command(flatten)]
    #[serde(flatten)]
    target: Target,

    /// Why, for the record
    #[arg(long, value_name = "TEXT")]
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

impl Control {
    pub async fn run(self, verb: &str, done: &str) -> Result<()> {
        self.verb.show(verb, &self, |_: IgnoredAny| format!("{done} {}.", self.target)).await
    }
}

#[derive(Args)]
pub struct Cooldown {
    #[command(flatten)]
    control: Control,

    /// How long, such as 90s or 1h30m
    #[arg(value_parser = parse_duration)]
    duration: Duration,
}

impl Cooldown {
    pub async fn run(self) -> Result<()> {
        #[derive(Deserialize)]
        struct Cooling {
            until: String,
        }
        let Control { target, verb, .. } = &self.control;
        let mut request = serde_json::to_value(&self.control)?;
        request["duration"] = humantime::format_duration(self.duration).to_string().into();
        let render = |Cooling { until }| format!("Cooling down {target} until {until}.");
        verb.show("cooldown", &request, render).await
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("runs").required(true).args(["function", "run_id"]))]
pub struct Cancel {
    /// Cancel the runs of this function
    function: Option<FunctionName>,

    /// Only this key; "" is the empty key [default: every key]
    #[arg(long, allow_hyphen_values = true, conflicts_with = "run_id")]
    key: Option<String>,

    /// Cancel this one run
    #[arg(long, value_name = "ID")]
    run_id: Option<RunId>,

    #[command(flatten)]
    verb: VerbArgs,
}

impl Cancel {
    pub async fn run(self) -> Result<()> {
        #[derive(Deserialize)]
        struct Cancelled {
            cancelled: u64,
        }
        let request = match self.function {
            Some(function) => serde_json::to_value(Target { function, key: self.key })?,
            None => json!({ "run_id": self.run_id }),
        };
        let render = |Cancelled { cancelled }| format!("Cancelled {}.", counted(cancelled, "run"));
        self.verb.show("cancel", &request, render).await
    }
}
