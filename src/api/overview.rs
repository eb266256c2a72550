//! `status` without a target: all functions and limits, in as many pages as they need.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::page::Room;
use super::status::summary;
use super::{Api, ApiError, Result, json, limits};
use crate::cluster::ShardId;
use crate::config::Config;
use crate::model::{FunctionName, LimitName};
use crate::node::{Barrier, Counted};
use crate::protocol::inquiry::Findings;
use crate::protocol::reports::Overview;

/// Functions come first and then limits, each by name. A page begins behind one of them.
enum Behind<'a> {
    Function(&'a str),
    Limit(&'a str),
}

impl<'a> Behind<'a> {
    fn parse(after: Option<&'a str>) -> Result<Self> {
        match after.map(|after| after.split_once('.')) {
            None => Ok(Self::Function("")),
            Some(Some(("functions", name))) => Ok(Self::Function(name)),
            Some(Some(("limits", name))) => Ok(Self::Limit(name)),
            Some(_) => Err(ApiError::invalid("`after` is the `next` of an earlier reply")),
        }
    }
}

impl Api {
    pub(super) async fn overview(&self, after: Option<&str>) -> Result<Overview> {
        let (node, live, behind) = (&self.node, self.node.config(), Behind::parse(after)?);
        let (counted, problems) = tokio::join!(self.count_all(), node.problems(None));
        let (Counted { findings, silent }, router_lag) = counted?;
        let mut page = Overview {
            at: node.now(),
            revision: live.stored.revision,
            complete: silent.is_none(),
            router_lag,
            functions: Vec::new(),
            limits: Vec::new(),
            problems,
            next: None,
        };
        let room = Room::new(usize::MAX, self.reply_room().saturating_sub(json(&page)?.len()));
        if !fill(&mut page, room, &live.config, findings, behind) {
            let limit = page.limits.last().map(|it| format!("limits.{}", it.limit));
            page.next =
                limit.or(page.functions.last().map(|it| format!("functions.{}", it.function)));
        }
        Ok(page)
    }

    /// Also returns how many stored events the router has not come to.
    async fn count_all(&self) -> Result<(Counted, u64)> {
        let node = &self.node;
        let (barrier, router_lag) = match node.barrier_after(node.last_event().await).await {
            Ok(barrier) => (barrier, 0),
            Err(_) => (Barrier::default(), node.router_lag().await?),
        };
        Ok((node.census(ShardId::all(node.shards), &barrier, None, 0).await, router_lag))
    }
}

/// Returns whether all the rest fitted.
fn fill(
    page: &mut Overview,
    mut room: Room,
    config: &Config,
    mut findings: Findings,
    behind: Behind,
) -> bool {
    if let Behind::Function(last) = behind {
        for (name, function) in config.functions.range::<str, _>((Excluded(last), Unbounded)) {
            let summary = summary(name, function, findings.remove(name).unwrap_or_default());
            if !room.take(&summary) {
                return false;
            }
            page.functions.push(summary);
        }
    }
    let (mut users, last) =
        (users(config), if let Behind::Limit(last) = behind { last } else { "" });
    for (name, limit) in config.limits.0.range::<str, _>((Excluded(last), Unbounded)) {
        let summary = limits::summary(name, limit, users.remove(name).unwrap_or_default());
        if !room.take(&summary) {
            return false;
        }
        page.limits.push(summary);
    }
    true
}

/// The functions that take each limit.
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
