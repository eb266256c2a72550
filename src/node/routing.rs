//! Which configuration decides what becomes of an event.
//!
//! The live configuration does. But an event that was stored under an earlier one, and is not yet
//! routed, also keeps the runs that it would have had then. So it makes no difference how far
//! behind the router was: the runs of a removed function still reach their shard, and become dead
//! letters.

use std::sync::Arc;

use super::documents::Versioned;
use super::retrying_store::StaleLeaderWait;
use super::{Halt, LiveConfig, RetryingStore, documents};
use crate::config::{Classification, Config, Verdict};
use crate::model::{DeadReason, Event, FunctionName, Trigger};
use crate::store::Select;

#[derive(Clone)]
pub struct Routing {
    pub live: Arc<LiveConfig>,
    /// The configuration that the next event was stored under, unless that is the live one.
    earlier: Option<Arc<Versioned<Config>>>,
}

impl Routing {
    pub fn new(live: Arc<LiveConfig>) -> Self {
        Self { live, earlier: None }
    }

    /// Whether the event with that number can be classified without another `prepare`.
    pub fn is_prepared_for(&self, number: u64) -> bool {
        self.earlier_seq(number) == self.earlier.as_ref().map(|it| it.seq)
    }

    /// Must be called before the event with that number is classified.
    pub async fn prepare(&mut self, nats: &RetryingStore, number: u64) -> Result<(), Halt> {
        if !self.is_prepared_for(number) {
            self.earlier = match self.earlier_seq(number) {
                Some(seq) => Some(Arc::new(Versioned { seq, value: read(nats, seq).await? })),
                None => None,
            };
        }
        Ok(())
    }

    fn earlier_seq(&self, number: u64) -> Option<u64> {
        self.live.stored.earlier.iter().find(|earlier| number <= earlier.through).map(|it| it.seq)
    }

    /// No event with this trigger gets more verdicts.
    pub fn most_verdicts(&self, trigger: Trigger) -> usize {
        let earlier = self.earlier.as_ref().map_or(0, |it| it.value.most_verdicts(trigger));
        self.live.config.most_verdicts(trigger) + earlier
    }

    pub fn classify(&self, event: &Event) -> Classification {
        let mut outcome = self.live.config.classify(event);
        // A letter for undecided functions stands for those of the earlier configuration too.
        let is_refused = matches!(
            outcome.verdicts.last(),
            Some(Verdict::Dead { function: None, reason: DeadReason::Malformed, .. })
        );
        let Some(earlier) = self.earlier.as_ref().filter(|_| !is_refused) else { return outcome };
        let has_run = |verdicts: &[Verdict], function: &FunctionName| {
            verdicts
                .iter()
                .any(|it| matches!(it, Verdict::Run { line, .. } if line.function == *function))
        };
        let mut kept = earlier.value.classify(event).verdicts;
        let is_forgotten = |function: &FunctionName| {
            let names_it = |it: &Verdict| matches!(it, Verdict::Dead { function: Some(it), .. } if it == function);
            !self.live.config.functions.contains_key(function)
                && !outcome.verdicts.iter().any(names_it)
        };
        kept.retain(|verdict| match verdict {
            Verdict::Run { line, .. } => !has_run(&outcome.verdicts, &line.function),
            // A run that could never have started gets its dead letter too.
            Verdict::Dead { function, .. } => function.as_ref().is_some_and(is_forgotten),
            Verdict::Filtered(_) => false,
        });
        outcome.verdicts.retain(|verdict| match verdict {
            Verdict::Run { .. } => true,
            Verdict::Dead { function: None, .. } => kept.is_empty(),
            Verdict::Dead { function: Some(function), .. } | Verdict::Filtered(function) => {
                !has_run(&kept, function)
            }
        });
        outcome.verdicts.append(&mut kept);
        outcome
    }
}

/// Gives an empty configuration if a forced `apply` has pushed the one at `seq` out of the KV
/// bucket.
async fn read(nats: &RetryingStore, seq: u64) -> Result<Config, Halt> {
    let mut stale_leader = StaleLeaderWait::new(nats);
    loop {
        match documents::select(nats, Select::At(seq)).await? {
            Some(stored) => return Ok(LiveConfig::read(stored)?.config),
            None if stale_leader.lasts().await => {}
            None => return Ok(Config::default()),
        }
    }
}
