//! `apply`.

use super::{Api, ApiError, Result};
use crate::node::{NotApplied, Proposal};
use crate::protocol::records::{ApplyReply, ApplyRequest};

impl Api {
    pub(super) async fn apply(&self, request: ApplyRequest) -> Result<ApplyReply> {
        let ApplyRequest { toml, dry_run, force, reason } = request;
        let proposal = Proposal::parse(toml, "weir.toml", force == Some(true));
        let proposal = proposal.map_err(|error| ApiError::invalid(error.to_string()))?;
        self.node.apply(&proposal, dry_run == Some(true), reason).await.map_err(|error| match error
        {
            NotApplied::Refused(why) => ApiError::new(409, why),
            _ => ApiError::unavailable(error.to_string()),
        })
    }
}
