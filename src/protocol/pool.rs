//! What nodes ask of the holder of a pool's role. None of it is stored.

use serde::{Deserialize, Serialize};

use crate::limits::exchange::Exchange;
use crate::limits::{BucketId, Claim, ExportFrom, Settlement};
use crate::model::{Key, LeaseId, LimitName, Time};
use crate::throttle::Control;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolAsk {
    /// The pool answers by this configuration, or by a later one.
    pub config_seq: u64,
    pub question: PoolQuestion,
}

/// Each is answered once its effects are in the journal, with what its method of the pool returns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PoolQuestion {
    Exchange(Exchange),
    Reserve(Vec<Claim>),
    Evaluate(Vec<Claim>),
    /// Answered with the decision, when there is one.
    Wait {
        claim: Claim,
        deadline: Time,
    },
    Settle(Vec<(LeaseId, Settlement)>),
    Control {
        limit: LimitName,
        partition: Option<Key>,
        control: Control,
    },
    OpenGrants {
        limit: LimitName,
        partition: Option<Key>,
    },
    Status {
        bucket: BucketId,
        tier: Option<Key>,
    },
    Survey(LimitName),
    /// From the pool to which the limit has moved.
    Export {
        limit: LimitName,
        from: ExportFrom,
    },
}
