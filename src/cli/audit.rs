//! `weir audit`.

use clap::Args;
use serde::Serialize;

use super::output::{key_cell, table};
use super::status::blockers;
use crate::model::{FunctionName, LimitName};
use crate::protocol::records::{AuditEntry, AuditReply};

#[derive(Args, Serialize)]
pub struct Audit {
    /// Only entries since then: an age such as 2h, or a time such as 2030-01-31T12:00:00+01:00
    #[arg(long, value_name = "AGE|TIME")]
    since: Option<String>,

    /// Only entries about this function
    #[arg(long, value_name = "NAME")]
    function: Option<FunctionName>,

    /// Only entries about this named limit
    #[arg(long, value_name = "NAME")]
    limit: Option<LimitName>,

    /// The latest so many, up to 1000
    #[arg(long, value_name = "N", default_value_t = 100)]
    count: usize,
}

pub fn render(reply: AuditReply) -> String {
    let headings = ["WHEN", "WHAT", "OF", "KEY", "WHY", "DETAILS"];
    table(headings, reply.entries.into_iter().rev().map(row))
}

fn row(mut entry: AuditEntry) -> [String; 6] {
    if !entry.blockers.is_empty() {
        entry.details.push(blockers(&entry.blockers, entry.when));
    }
    let limit = entry.limit.map(|name| format!("limit {name}"));
    [
        humantime::format_rfc3339_seconds(entry.when.into()).to_string(),
        entry.what,
        entry.function.map(|it| it.to_string()).or(limit).unwrap_or_else(|| "-".into()),
        entry.key.or(entry.partition).map_or("-".into(), |key| key_cell(key.as_str())),
        entry.why.unwrap_or_else(|| "-".into()),
        entry.details.join("; "),
    ]
}
