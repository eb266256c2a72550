//! `apply`.

use super::page::Room;
use super::{Api, ApiError, Result, json};
use crate::node::{NotApplied, Proposal};
use crate::protocol::records::{ApplyReply, ApplyRequest};

impl Api {
    pub(super) async fn apply(&self, request: ApplyRequest) -> Result<ApplyReply> {
        let ApplyRequest { toml, dry_run, force, reason } = request;
        // Parsing a large file here would delay the runs that this thread has to send on time.
        let parse = move || Proposal::parse(toml, "weir.toml", force == Some(true));
        let parsed = tokio::task::spawn_blocking(parse).await;
        let proposal = parsed.map_err(|panic| ApiError::new(500, panic.to_string()))?;
        let proposal = proposal.map_err(|error| ApiError::invalid(error.to_string()))?;
        let outcome = self.node.apply(&proposal, dry_run == Some(true), reason).await;
        outcome.map(|reply| within(reply, self.reply_room())).map_err(|error| match error {
            NotApplied::WouldKill { objection, would_die } => {
                ApiError { would_die: Some(would_die), ..ApiError::new(409, objection) }
            }
            NotApplied::Refused(why) => ApiError::new(409, why),
            NotApplied::Halt(halt) => halt.into(),
        })
    }
}

/// Cuts a reply to fit one message. The change has been made, so the reply must not fail.
fn within(mut reply: ApplyReply, room_bytes: usize) -> ApplyReply {
    // Removals come first, because a person who is asked to agree must see them.
    if !fits(&reply.changes, room_bytes / 2) {
        reply.changes.sort_by_key(|change| !change.ends_with(": removed"));
    }
    for lines in [&mut reply.changes, &mut reply.warnings] {
        if !fits(lines, room_bytes / 2) {
            lines.iter_mut().for_each(|it| it.truncate(it.floor_char_boundary(room_bytes / 16)));
            let mut room = Room::new(usize::MAX, room_bytes / 2);
            let more = lines.extract_if(.., |line| !room.take(line)).count();
            lines.extend((more > 0).then(|| format!("and {more} more")));
        }
    }
    reply
}

fn fits(lines: &[String], room_bytes: usize) -> bool {
    json(lines).is_ok_and(|json| json.len() <= room_bytes)
}
