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

#[derive(Args, Serialize)]
struct Target {
    /// Given as a word, which each command reads in its own way.
    #[arg(skip)]
    function: Option<FunctionName>,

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
}

/// A target as a sentence names it: "the `kind` `part` of `whole`".
struct Words<'a> {
    whole: &'a str,
    kind: &'a str,
    part: Option<&'a str>,
}

impl Target {
    fn words(&self) -> Words<'_> {
        let limit = self.limit.as_ref().map_or("", LimitName::as_str);
        match &self.function {
            Some(name) => Words { whole: name.as_str(), kind: "key", part: self.key.as_deref() },
            None => Words { whole: limit, kind: "partition", part: self.partition.as_deref() },
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Words { whole, kind, part } = self.words();
        match part {
            None => write!(f, "every {kind} of {whole}"),
            Some("") => write!(f, "the empty {kind} of {whole}"),
            Some(part) => write!(f, "the {kind} {part:?} of {whole}"),
        }
    }
}

#[derive(Args, Serialize)]
struct ControlArgs {
    #[command(flatten)]
    #[serde(flatten)]
    target: Target,

    /// Why, for the record
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

#[derive(Args)]
#[command(group = ArgGroup::new("target").required(true).args(["function", "limit"]))]
pub struct Control {
    /// The function's name
    #[arg(conflicts_with = "partition")]
    function: Option<FunctionName>,

    #[command(flatten)]
    args: ControlArgs,
}

impl Control {
    pub async fn run(self, verb: &str, done: &str) -> Result<()> {
        let Self { function, mut args } = self;
        args.target.function = function;
        args.verb.show(verb, &args, |_: IgnoredAny| format!("{done} {}.", args.target)).await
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
        let Self { control: Control { function, mut args }, all } = self;
        args.target.function = function;
        let mut request = serde_json::to_value(&args)?;
        if all {
            request["all"] = true.into();
        }
        let render = |_: IgnoredAny| match args.target.words() {
            Words { whole, kind, part: None } if !all => format!(
                "Resumed {whole}. A {kind}'s own pause or cooldown stays; --all ends those too."
            ),
            _ => format!("Resumed {}.", args.target),
        };
        args.verb.show("resume", &request, render).await
    }
}

#[derive(Args)]
#[command(override_usage = "weir cooldown [OPTIONS] <FUNCTION|--limit <NAME>> <DURATION>")]
pub struct Cooldown {
    /// The function's name, unless --limit is given; then how long, such as 90s or 1h30m
    #[arg(required = true, value_name = "FUNCTION> <DURATION")]
    words: Vec<String>,

    #[command(flatten)]
    args: ControlArgs,
}

impl Cooldown {
    pub async fn run(self) -> Result<()> {
        let Self { words, mut args } = self;
        let duration = match (&words[..], &args.target.limit) {
            ([duration], Some(_)) => duration,
            ([function, duration], None) => {
                args.target.function = Some(function.parse().map_err(Invalid::because)?);
                duration
            }
            _ => Err(Invalid::because("give a function or --limit, and then a duration"))?,
        };
        let duration = parse_duration(duration).map_err(Invalid::because)?;
        let ControlArgs { target, verb, .. } = &args;
        let mut request = serde_json::to_value(&args)?;
        request["duration"] = humantime::format_duration(duration).to_string().into();
        let render = |reply: Value| {
            format!("Cooling down {target} until {}.", reply["until"].as_str().unwrap_or_default())
        };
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

    /// Why, for the record
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,

    #[command(flatten)]
    confirmation: ConfirmArgs,

    #[command(flatten)]
    verb: VerbArgs,
}

impl Cancel {
    pub async fn run(self) -> Result<()> {
        let Self { function, key, run_id, reason, confirmation, verb } = self;
        if let (Some(function), None) = (&function, &key)
            && confirmation.is_interactive(&verb)
        {
            let status = verb.fetch("status", &json!({ "function": function })).await?;
            ensure!(confirm(&cancel_question(status)).await?, "nothing was cancelled");
        }
        let mut request = json!({ "function": function, "run_id": run_id, "reason": reason });
        if let Some(key) = key {
            request["key"] = key.into();
        }
        let render = |CancelReply { cancelled, complete, under_way }| {
            if under_way {
                return "A worker has the run. That attempt may finish, and no other follows."
                    .into();
            }
            let rest = if complete { "" } else { ", and any that were not in a line yet" };
            format!("Cancelled {}{rest}.", counted(cancelled, "run"))
        };
        verb.show("cancel", &request, render).await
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
