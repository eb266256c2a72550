//! What a new configuration would kill or erase.

mod deaths;
mod erasures;
mod expiries;
mod partitions;

use std::collections::BTreeMap;

use super::backlog::Backlog;
use super::configure::is_in_history;
use super::{Halt, LiveConfig, RetryingStore, events};
use crate::config::Config;
use crate::model::FunctionName;
use crate::protocol::Stream;

const MAX_FUNCTIONS_NAMED: usize = 10;

#[derive(Debug, Default)]
pub struct Impact {
    pub total: u64,
    /// A sentence for each kind.
    pub kinds: Vec<String>,
}

impl Impact {
    /// Reads only the runs and dead letters that the change puts at risk, so most changes read
    /// none.
    pub(super) async fn count(backlog: Backlog<'_>, next: &Config) -> Result<Self, Halt> {
        let (mut impact, Backlog { nats, live, now, .. }) = (Self::default(), backlog);
        let deaths = deaths::count(backlog, next).await?;
        let (killed, removed) =
            deaths.into_iter().partition(|(name, _)| next.functions.contains_key(name));
        impact.add_runs("remove functions that have waiting runs", removed);
        impact.add_runs("kill waiting runs", killed);
        let (old, new) = (live.config.storage, next.storage);
        for (stream, what, count) in [
            (Stream::Runs, "admitted runs", erasures::runs(nats, old, new, now).await),
            (Stream::Dead, "dead letters", erasures::letters(nats, old, new, now).await),
            (Stream::History, "outcomes", erasures::history(nats, old, new, now).await),
        ] {
            impact
                .add(count, format!("erase {what} from {} ({count})", nats.names().stream(stream)));
        }
        let count = outlived(nats, live).await?;
        impact.add(
            count,
            format!("forget the configuration of events that are not yet routed ({count})"),
        );
        Ok(impact)
    }

    /// Why the change needs force, if it does.
    pub fn objection(&self) -> Option<String> {
        let advice =
            "Let them go first, or use --force. Each run that it kills leaves a dead letter.";
        (self.total > 0).then(|| format!("{}\n{advice}", self.kinds.join("\n")))
    }

    fn add(&mut self, count: u64, act: String) {
        self.total += count;
        self.kinds.extend((count > 0).then(|| format!("this would {act}")));
    }

    fn add_runs(&mut self, act: &str, runs: BTreeMap<FunctionName, u64>) {
        let named =
            runs.iter().take(MAX_FUNCTIONS_NAMED).map(|(name, runs)| format!("{name} ({runs})"));
        let others = (runs.len() > MAX_FUNCTIONS_NAMED).then(|| "and others".into());
        let list = Vec::from_iter(named.chain(others)).join(", ");
        self.add(runs.values().sum(), format!("{act}: {list}"));
    }
}

/// The events whose configuration one more revision pushes out of the KV bucket, while they wait
/// for the router. They would lose the runs that only that configuration gives them.
async fn outlived(nats: &RetryingStore, live: &LiveConfig) -> Result<u64, Halt> {
    let newest = live.stored.revision + 1;
    match live.stored.earlier.iter().rfind(|earlier| !is_in_history(earlier.revision, newest)) {
        Some(earlier) => Ok(earlier.through.saturating_sub(events::checkpoint(nats).await?.routed)),
        None => Ok(0),
    }
}
