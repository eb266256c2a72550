//! `status` without a target: all functions and limits, in as many pages as they need.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::page::Room;
use super::status::summary;
use super::{Api, ApiError, Result, json, limits};
use crate::cluster::ShardId;
use crate::config::Config;
use crate::model::{FunctionName, LimitName};
use crate::node::Counted;
use crate::protocol::reports::Overview;

impl Api {
    /// Functions come first and then limits, each by name. `after` names the last of a page.
    pub(super) async fn overview(&self, after: Option<&str>) -> Result<Overview> {
        let (after_function, after_limit) = match after.map(|after| after.split_once('.')) {
            None => (Some(""), ""),
            Some(Some(("functions", name))) => (Some(name), ""),
            Some(Some(("limits", name))) => (None, name),
            Some(_) => return Err(ApiError::invalid("`after` is the `next` of an earlier reply")),
        };
        let (node, live, mut router_lag) = (&self.node, self.node.config(), 0);
        let count_all = async {
            let barrier = node.progress().await.barrier;
            if barrier.is_err() {
                router_lag = node.router_lag().await?;
            }
            let barrier = barrier.unwrap_or_default();
            Result::Ok(node.census(ShardId::all(node.shards), &barrier, None, 0).await)
        };
        let (counted, problems) = tokio::join!(count_all, node.problems(None));
        let Counted { mut findings, silent } = counted?;
        let mut page = Overview {
            at: node.now(),
            revision: live.stored.revision,
            complete: silent.is_none(),
            router_lag,
            problems,
            ..Overview::default()
        };
        let mut room = Room::new(usize::MAX, self.reply_room().saturating_sub(json(&page)?.len()));
        if let Some(last) = after_function {
            let rest = live.config.functions.range::<str, _>((Excluded(last), Unbounded));
            let mut finding = |name| findings.remove(name).unwrap_or_default();
            let summaries = rest.map(|(name, function)| summary(name, function, finding(name)));
            page.functions = summaries.take_while(|it| room.take(it)).collect();
        }
        let mut users = users(&live.config);
        let rest = live.config.limits.0.range::<str, _>((Excluded(after_limit), Unbounded));
        let mut users_of = |name| users.remove(name).unwrap_or_default();
        let summaries = rest.map(|(name, limit)| limits::summary(name, limit, users_of(name)));
        page.limits = summaries.take_while(|it| room.take(it)).collect();
        if room.is_full() {
            let function = page.functions.last().map(|it| format!("functions.{}", it.function));
            page.next = page.limits.last().map(|it| format!("limits.{}", it.limit)).or(function);
        }
        Ok(page)
    }
}

/// Returns the functions that take each limit.
fn users(config: &Config) -> BTreeMap<&LimitName, Vec<FunctionName>> {
    let mut users = BTreeMap::<_, Vec<_>>::new();
    for (name, function) in &config.functions {
        for limit in function.limit_names() {
            let names = users.entry(limit).or_default();
            // A function may take one limit twice, in two partitions.
            names.extend((names.last() != Some(name)).then(|| name.clone()));
        }
    }
    users
}
