//! A shard's time, which never runs back past its journal, should the last owner's clock be ahead.

use std::sync::Arc;
use std::time::Duration;

use crate::model::Time;
use crate::node::ShardContext;
use crate::node::clock::Anchor;

pub struct ShardTime {
    context: Arc<ShardContext>,
    journal: Anchor,
}

impl ShardTime {
    pub fn after(last_record: Time, context: Arc<ShardContext>) -> Self {
        Self { context, journal: Anchor::fading(last_record) }
    }

    pub fn now(&self) -> Time {
        self.context.now().max(self.journal.now())
    }

    /// How far the shard's time is ahead of the node's clock.
    pub fn lead(&self) -> Duration {
        self.journal.now().since(self.context.now())
    }
}
