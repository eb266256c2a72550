//! `weir explain`.

use anyhow::Result;
use clap::{ArgGroup, Args};
use serde::Serialize;
use serde_json::value::RawValue;

use super::status::{blockers, facts, moment, state};
use super::submit::{describe_result, parse_json};
use super::verb::VerbArgs;
use crate::model::{FunctionName, RunId};
use crate::protocol::reports::{EventRuns, Explanation, Prospect};

/// Say why a run has not started and when it will, or how it has ended
#[derive(Args, Serialize)]
#[command(group = ArgGroup::new("run").required(true).multiple(true).args(["run_id", "event_id", "function"]))]
pub struct Explain {
    /// The run's id, from `weir list` or `weir submit`
    #[arg(conflicts_with_all = ["event_id", "function"])]
    run_id: Option<RunId>,

    /// Instead, the runs of the event with this id, in the functions with `history`
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    event_id: Option<String>,

    /// Instead, preview a run of this function; nothing is sent or spent. With --event-id, only
    /// this function's runs
    #[arg(long, value_name = "NAME")]
    function: Option<FunctionName>,

    /// The previewed run's data, as JSON
    #[arg(long, value_name = "JSON", conflicts_with_all = ["run_id", "event_id"], value_parser = parse_json)]
    data: Option<Box<RawValue>>,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

impl Explain {
    pub async fn run(self) -> Result<()> {
        match self.event_id {
            Some(_) => self.verb.show("explain", &self, runs_of_event).await,
            None => self.verb.show("explain", &self, explanation).await,
        }
    }
}

fn runs_of_event(EventRuns { runs, complete, .. }: EventRuns) -> String {
    if runs.is_empty() {
        return "No function with `history` has a run of an event with that id.".into();
    }
    let older = (!complete).then(|| "Older runs are left out.".into());
    Vec::from_iter(older.into_iter().chain(runs.into_iter().map(explanation))).join("\n\n")
}

fn explanation(reply: Explanation) -> String {
    let Explanation { at, run_id, function, key, error, prospect, ended_at, result, .. } = reply;
    let Prospect { position, eta, estimate, expires_at, failures, attempts, .. } = prospect;
    let subject = run_id.map_or("A run sent now would be".into(), |id| format!("The run {id} is"));
    let text = |value: Option<String>| value.unwrap_or_else(|| "-".into());
    let count = |count: u32| text((count > 0).then(|| count.to_string()));
    let facts = facts([
        ("Function", function.to_string()),
        ("Key", text(key.map(|key| format!("{:?}", key.as_str())))),
        ("Position", text(position.map(|position| position.to_string()))),
        ("Blocked by", blockers(&prospect.blockers, at)),
        ("On arrival", blockers(&prospect.first_blockers, at)),
        ("Attempts", count(attempts)),
        ("Failures", count(failures)),
        ("Last error", text(prospect.last_error.filter(|_| error.is_none()))),
        ("Starts", moment(eta, estimate, at)),
        ("Expires", moment(expires_at, false, at)),
        ("Ended", text(ended_at.map(|time| time.to_string()))),
        ("Result", text(describe_result(&result))),
        ("Cause", text(error)),
    ]);
    format!("{subject} {}.\n\n{facts}", state(prospect.state))
}
