//! `weir purge`.

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{ArgGroup, Args};
use serde::Serialize;

use super::confirm::{ConfirmArgs, confirm};
use super::output::counted;
use super::verb::VerbArgs;
use crate::model::{DeadReason, FunctionName};
use crate::protocol::records::PurgeReply;

/// Erase dead letters and history for good; waiting runs stay
#[derive(Args, Serialize)]
#[command(group = ArgGroup::new("which").required(true).multiple(true).args(["function", "key", "reason", "before"]))]
pub struct Purge {
    /// Only runs of this function
    #[arg(long, value_name = "NAME")]
    function: Option<FunctionName>,

    /// Only runs with this key; "" is the empty key
    #[arg(long, allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,

    /// Only runs with this label
    #[arg(long, allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,

    /// Only runs that are dead for this reason
    #[arg(long, value_parser = PossibleValuesParser::new(DeadReason::ALL.map(DeadReason::as_str)))]
    reason: Option<String>,

    /// Only runs that ended before then: an age such as 30d, or a time
    #[arg(long, value_name = "AGE|TIME")]
    before: Option<String>,

    #[arg(skip)]
    after: Option<String>,

    #[command(flatten)]
    #[serde(skip)]
    confirmation: ConfirmArgs,

    #[command(flatten)]
    #[serde(skip)]
    verb: VerbArgs,
}

impl Purge {
    pub async fn run(mut self) -> Result<()> {
        if self.confirmation.is_interactive(&self.verb) {
            let question =
                "Erased dead letters cannot be replayed. Erase those letters and that history?";
            ensure!(confirm(question).await?, "nothing was erased");
        }
        let mut all = PurgeReply::default();
        loop {
            let PurgeReply { purged, letters, history, next } =
                self.verb.fetch("purge", &self).await?;
            (all.purged, all.letters, all.history) =
                (all.purged + purged, all.letters + letters, all.history + history);
            self.after = next;
            if self.after.is_none() {
                break;
            }
        }
        self.verb.print(
            "purge",
            &serde_json::to_vec(&all)?,
            |PurgeReply { letters, history, .. }| {
                format!(
                    "Erased {}, and the history of {}.",
                    counted(letters, "dead letter"),
                    counted(history, "run")
                )
            },
        )
    }
}
