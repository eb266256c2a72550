//! `weir list`.

use anyhow::Result;
use clap::Args;
use serde::Serialize;

use super::output::{key_cell, table};
use super::status::{age, blockers, eta, state};
use super::verb::VerbArgs;
use crate::model::FunctionName;
use crate::protocol::cursor::Cursor;
use crate::protocol::reports::{ListReply, RunReport};

/// Show the runs of a function or of one key, each key's in the order in which they will start
#[derive(Args, Serialize)]
pub struct List {
    /// The function's name
    function: FunctionName,

    /// Only this key; "" is the empty key [default: every key]
    #[arg(long, allow_hyphen_values = true)]
    key: Option<String>,

    /// Only the runs with this label, in all keys
    #[arg(long, allow_hyphen_values = true, conflicts_with = "key")]
    label: Option<String>,

    /// Begin behind this position or this run, or where the last page said
    #[arg(long, value_name = "PLACE")]
    after: Option<Cursor>,

    /// At most this many, up to 1000
    #[arg(long, value_name = "N", default_value_t = 50)]
    count: usize,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

impl List {
    pub async fn run(self) -> Result<()> {
        self.verb.show("list", &self, |reply| self.render(reply)).await
    }

    fn render(&self, ListReply { at, waiting, runs, started, next }: ListReply) -> String {
        if runs.is_empty() && started.is_empty() && waiting == 0 {
            return match self.key {
                Some(_) => "No runs wait in this key. Without --key, all keys are listed.".into(),
                None => "No runs wait.".into(),
            };
        }
        let row = |RunReport { run_id, key, enqueued_at, prospect, .. }: &RunReport| {
            [
                prospect.position.map_or(state(prospect.state).into(), |it| it.to_string()),
                run_id.to_string(),
                key_cell(key.as_str()),
                age(Some(*enqueued_at), at),
                eta(prospect.eta, prospect.estimate, at),
                blockers(&prospect.blockers, at),
            ]
        };
        let mut all = Vec::from_iter(started.iter().chain(&runs));
        all.sort_by_key(|run| &run.key);
        let headings = ["PLACE", "RUN", "KEY", "WAITED", "STARTS", "BLOCKED BY"];
        let table = table(headings, all.into_iter().map(row));
        match next {
            Some(after) => format!("{table}\n\n{waiting} are waiting; --after {after} shows more."),
            None => table,
        }
    }
}
