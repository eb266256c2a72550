//! Requests to the node that holds a pool's role. None of them is stored.

use serde::{Deserialize, Serialize};

use crate::limits::exchange::Exchange;
use crate::limits::{BucketId, Claim, ExportFrom, Settlement};
use crate::model::{Key, LeaseId, LimitName, Time};
use crate::throttle::Control;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolRequest {
    /// The pool answers by this configuration, or by a later one.
    pub config_seq: u64,
    pub question: PoolQuestion,
}

/// The pool replies once a request's effects are in the journal. The reply is what the pool's
/// method of the same name returns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PoolQuestion {
    Exchange(Exchange),
    Reserve(Vec<Claim>),
    Evaluate(Vec<Claim>),
    /// The reply comes when the claim is granted, or at the deadline.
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
    /// Sent by the pool to which the limit has moved.
    Export {
        limit: LimitName,
        from: ExportFrom,
    },
}
