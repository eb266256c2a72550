//! `apply`.

use super::{Api, ApiError, Result};
use crate::node::{NotApplied, Proposal};
use crate::protocol::records::{ApplyReply, ApplyRequest};

impl Api {
    pub(super) async fn apply(&self, request: ApplyRequest) -> Result<ApplyReply> {
        let ApplyRequest { toml, dry_run, force, reason } = request;
        // A large file takes long enough to make the paced keys on this thread late.
        let parse = move || Proposal::parse(toml, "weir.toml", force == Some(true));
        let parsed = tokio::task::spawn_blocking(parse).await;
        let proposal = parsed.map_err(|panic| ApiError::new(500, panic.to_string()))?;
        let proposal = proposal.map_err(|error| ApiError::invalid(error.to_string()))?;
        let outcome = self.node.apply(&proposal, dry_run == Some(true), reason).await;
        outcome.map_err(|error| match error {
            NotApplied::WouldKill { objection, would_die } => {
                ApiError { would_die: Some(would_die), ..ApiError::new(409, objection) }
            }
            NotApplied::Refused(why) => ApiError::new(409, why),
            NotApplied::Halt(halt) => ApiError::unavailable(halt.to_string()),
        })
    }
}
