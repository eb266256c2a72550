//! How the core reaches the node's gates and its log of silences.

use std::sync::Arc;

use crate::cluster::ShardId;
use crate::model::{BlockerCode, Time};
use crate::node::Context;
use crate::node::gates::Entrance;
use crate::throttle::{Gate, Overlap, Silence, Silences};

/// What the actor of a key sees of the other keys on this node, and of other nodes.
pub struct NodeGate {
    pub entrance: Entrance,
    pub context: Arc<Context>,
    pub shard: ShardId,
}

impl Gate for NodeGate {
    fn enter(&mut self, priority: i64) -> Result<(), BlockerCode> {
        self.entrance.enter(priority)
    }

    fn look(&self, priority: i64) -> Result<(), BlockerCode> {
        self.entrance.look(priority)
    }

    fn approach(&mut self, priority: i64, runs: u32) -> Result<u32, BlockerCode> {
        self.entrance.approach(priority, runs)
    }

    fn enter_charged(&mut self, priority: i64) -> Result<(), BlockerCode> {
        self.entrance.enter_charged(priority)
    }
}

impl Silences for NodeGate {
    fn note_silence(&mut self, silence: Silence) {
        self.context.silences.note(silence);
    }

    fn overlap(&self, silence: Silence) -> Overlap {
        // An attempt is noted as silent before it stops counting as running, so in this order none
        // is missed. `running` still includes this attempt, hence the 1.
        let has_others = self.context.gates.running() > 1
            || self.context.roster.borrow().value.members().len() > 1;
        match self.context.silences.was_alone(silence) {
            true if has_others => Overlap::NotYet,
            true => Overlap::No,
            false => Overlap::Yes,
        }
    }

    fn take_turn_apart(&mut self, now: Time) -> bool {
        self.context.silences.take_turn_apart(self.shard, now)
    }
}
