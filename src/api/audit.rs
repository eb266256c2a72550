//! `audit`, and the entries that operators' actions leave.

use serde_json::Value;

use super::page::page_size;
use super::search::Search;
use super::{Api, ApiError, Result, Verb, read};
use crate::model::{RunId, parse_since};
use crate::node::audit;
use crate::protocol::records::{AuditEntry, AuditLimit, AuditReply, AuditRequest};
use crate::protocol::{Storable, StoredAuditEntry, Stream, api};
use crate::store::Stored;

impl Api {
    pub(super) async fn audit(&self, request: AuditRequest) -> Result<AuditReply> {
        let since = request.since.map(|since| parse_since(&since, self.node.now())).transpose();
        let since =
            since.map_err(|hint| ApiError::invalid(format!("cannot read `since`: {hint}")))?;
        let (limit, count) = match request.limit {
            Some(AuditLimit::Name(name)) => (Some(name), request.count),
            Some(AuditLimit::Count(count)) => (None, Some(count)),
            None => (None, request.count),
        };
        let (pattern, count) = (self.node.names().audit("*"), page_size(count, 100)?);
        let search =
            Search { stream: Stream::Audit, pattern, before: request.before, since, count };
        let keep = |stored: &Stored| {
            let entry = StoredAuditEntry::decode(&stored.body).ok()?.0;
            let is_wanted =
                request.function.as_deref().is_none_or(|it| is_about_function(&entry, it))
                    && limit.as_deref().is_none_or(|it| is_about_limit(&entry, it));
            is_wanted.then_some(entry)
        };
        let found = self.search(search, keep).await;
        Ok(AuditReply { entries: found.items, next: found.next })
    }

    /// Records an action that took effect, or that ended in a 503 and so may have taken effect.
    pub(super) async fn audit_call(&self, verb: &Verb, request: &[u8], outcome: &Result<Vec<u8>>) {
        let Some(fields) = verb.audited_fields else { return };
        if outcome.as_ref().is_err_and(|error| error.code != 503) {
            return;
        }
        let Ok(request) = read::<Value>(request) else { return };
        let reply: Value = read(outcome.as_deref().unwrap_or_default()).unwrap_or_default();
        let detail = |field: &str| {
            let value = [&request[field], &reply[field]].into_iter().find(|it| !it.is_null())?;
            Some(format!("{field}: {}", value.as_str().map_or(value.to_string(), Into::into)))
        };
        let doubt = outcome.as_ref().err().map(|error| format!("unconfirmed: {error}"));
        let entry = AuditEntry {
            why: request["reason"].as_str().filter(|it| !it.trim().is_empty()).map(String::from),
            function: request["function"].as_str().and_then(|name| name.parse().ok()),
            key: api::key(&request["key"]).unwrap_or_default(),
            limit: request["limit"].as_str().and_then(|name| name.parse().ok()),
            partition: api::key(&request["partition"]).unwrap_or_default(),
            details: fields.iter().copied().filter_map(detail).chain(doubt).collect(),
            ..AuditEntry::new(verb.name, self.node.now())
        };
        audit::record(&self.node.nats, vec![entry]).await;
    }
}

fn is_about_function(entry: &AuditEntry, name: &str) -> bool {
    let mut runs = entry.details.iter().filter_map(|it| it.strip_prefix("run_id: ")?.parse().ok());
    entry.function.as_ref().is_some_and(|function| function.as_str() == name)
        || name.parse().is_ok_and(|function| runs.any(|run: RunId| run.is_of(&function)))
        || changes(entry, &format!("functions.{name}"))
}

fn is_about_limit(entry: &AuditEntry, name: &str) -> bool {
    let mut limits = entry.limit.iter().chain(entry.blockers.iter().flat_map(|it| &it.name));
    limits.any(|limit| limit.as_str() == name) || changes(entry, &format!("limits.{name}"))
}

fn changes(entry: &AuditEntry, table: &str) -> bool {
    let mut rests = entry.details.iter().filter_map(|change| change.strip_prefix(table));
    rests.any(|rest| rest.starts_with(['.', ':']))
}
