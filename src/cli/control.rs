//! `weir pause`, `resume`, `reset`, `cooldown` and `cancel`.

use std::fmt;

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};
use serde::Serialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::Invalid;
use super::confirm::{ConfirmArgs, confirm};
use super::output::counted;
use super::verb::VerbArgs;
use crate::model::{FunctionName, LimitName, RunId, parse_duration};
use crate::protocol::api::CancelReply;
use crate::protocol::reports::FunctionStatus;

/// The request and the flags that these commands share. Each command fills in the skipped fields.
#[derive(Args, Serialize)]
struct Target {
    #[arg(skip)]
    function: Option<FunctionName>,
    #[arg(skip)]
    all: Option<bool>,
    #[arg(skip)]
    duration: Option<String>,

    /// Only this key; "" is the empty key [default: every key]
    #[arg(long, allow_hyphen_values = true, conflicts_with = "limit")]
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,

    /// A named limit, instead of a function
    #[arg(long, value_name = "NAME")]
    limit: Option<LimitName>,

    /// Only this partition; "" is the shared bucket [default: every partition]
    #[arg(long, allow_hyphen_values = true, requires = "limit")]
    #[serde(skip_serializing_if = "Option::is_none")]
    partition: Option<String>,

    /// Why, for the record
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

impl Target {
    fn name(&self) -> &str {
        let limit = self.limit.as_ref().map_or("", LimitName::as_str);
        self.function.as_ref().map_or(limit, FunctionName::as_str)
    }

    fn part(&self) -> Option<&str> {
        self.key.as_deref().or(self.partition.as_deref())
    }

    fn kind_of_part(&self) -> &str {
        if self.function.is_some() { "key" } else { "partition" }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, kind) = (self.name(), self.kind_of_part());
        match self.part() {
            None => write!(f, "every {kind} of {name}"),
            Some("") => write!(f, "the empty {kind} of {name}"),
            Some(part) => write!(f, "the {kind} {part:?} of {name}"),
        }
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("target").required(true).args(["function", "limit"]))]
pub struct Control {
    /// The function's name
    #[arg(conflicts_with = "partition")]
    function: Option<FunctionName>,

    #[command(flatten)]
    target: Target,
}

impl Control {
    pub async fn run(self, verb: &str, done: &str) -> Result<()> {
        let target = Target { function: self.function, ..self.target };
        target.verb.show(verb, &target, |_: IgnoredAny| format!("{done} {target}.")).await
    }
}

#[derive(Args)]
pub struct Resume {
    #[command(flatten)]
    control: Control,

    /// Also end the pauses and cooldowns of single keys or partitions, workers' 429s among them
    #[arg(long)]
    all: bool,
}

impl Resume {
    pub async fn run(self) -> Result<()> {
        let Self { control: Control { function, target }, all } = self;
        let target = Target { function, all: all.then_some(true), ..target };
        let (name, kind) = (target.name(), target.kind_of_part());
        let render = |_: IgnoredAny| match target.part() {
            None if !all => format!(
                "Resumed {name}. A {kind}'s own pause or cooldown stays; --all ends those too."
            ),
            _ => format!("Resumed {target}."),
        };
        target.verb.show("resume", &target, render).await
    }
}

#[derive(Args)]
#[command(override_usage = "weir cooldown [OPTIONS] <FUNCTION|--limit <NAME>> <DURATION>")]
pub struct Cooldown {
    /// The function's name, unless --limit is given; then how long, such as 90s or 1h30m
    #[arg(required = true, value_name = "FUNCTION> <DURATION")]
    words: Vec<String>,

    #[command(flatten)]
    target: Target,
}

impl Cooldown {
    pub async fn run(self) -> Result<()> {
        let Self { words, mut target } = self;
        let duration = match (&words[..], &target.limit) {
            ([duration], Some(_)) => duration,
            ([function, duration], None) => {
                target.function = Some(function.parse().map_err(Invalid::because)?);
                duration
            }
            _ => Err(Invalid::because("give a function or --limit, and then a duration"))?,
        };
        let duration = parse_duration(duration).map_err(Invalid::because)?;
        target.duration = Some(humantime::format_duration(duration).to_string());
        let render = |reply: Value| {
            format!("Cooling down {target} until {}.", reply["until"].as_str().unwrap_or_default())
        };
        target.verb.show("cooldown", &target, render).await
    }
}

#[derive(Args, Serialize)]
#[command(group = ArgGroup::new("runs").required(true).args(["function", "run_id"]))]
pub struct Cancel {
    /// Cancel the runs of this function
    function: Option<FunctionName>,

    /// Only this key; "" is the empty key [default: every key]
    #[arg(long, allow_hyphen_values = true, conflicts_with = "run_id")]
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,

    /// Only the runs with this label, in all keys
    #[arg(long, allow_hyphen_values = true, conflicts_with_all = ["run_id", "key"])]
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,

    /// Cancel this one run
    #[arg(long, value_name = "ID")]
    run_id: Option<RunId>,

    /// Why, for the record
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,

    #[command(flatten)]
    #[serde(skip)]
    confirmation: ConfirmArgs,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

impl Cancel {
    pub async fn run(self) -> Result<()> {
        let Self { function, key, label, confirmation, verb, .. } = &self;
        if let (Some(function), None, None) = (function, key, label)
            && confirmation.is_interactive(verb)
        {
            let status = verb.fetch("status", &json!({ "function": function })).await?;
            ensure!(confirm(&cancel_question(status)).await?, "nothing was cancelled");
        }
        let render = |CancelReply { cancelled, complete, under_way }| {
            if under_way {
                return "A worker has the run. That attempt may finish, and no other follows."
                    .into();
            }
            let rest = if complete { "" } else { ", and any that were not in a line yet" };
            format!("Cancelled {}{rest}.", counted(cancelled, "run"))
        };
        verb.show("cancel", &self, render).await
    }
}

fn cancel_question(FunctionStatus { summary, .. }: FunctionStatus) -> String {
    format!(
        "{} has {} in {}. These, and any that are stored until you answer, become dead letters.\n\
         Cancel the runs of every key?",
        summary.function,
        counted(summary.waiting, "waiting run"),
        counted(summary.active_keys, "key"),
    )
}
