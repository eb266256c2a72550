//! `dead` and `replay`.

use serde_json::Value;

use super::history::Search;
use super::{Api, ApiError, ReplayError, Result, page_size, replay_letter};
use crate::client;
use crate::model::{Key, Time};
use crate::protocol::records::{DeadLetter, DeadReply, DeadRequest, ReplayReply, ReplayRequest};
use crate::protocol::{Stream, header};
use crate::store::Stored;

const PREVIEW_BYTES: usize = 300;

impl Api {
    pub(super) async fn dead(&self, request: DeadRequest) -> Result<DeadReply> {
        let DeadRequest { reason, function, key, before, count } = request;
        let (names, count) = (self.node.names(), page_size(count, 50)?);
        let pattern = reason.map_or(names.all_dead(), |reason| names.dead(reason));
        let keep = |stored: &Stored| {
            let is_wanted = function
                .as_deref()
                .is_none_or(|it| stored.headers.get(header::FUNCTION) == Some(it))
                && (key.is_none() || key == key_of(stored));
            is_wanted.then(|| letter(stored))
        };
        let search = Search { stream: Stream::Dead, pattern, before, since: Time::ZERO, count };
        let (letters, next) = search.page(&self.node.nats, self.reply_room(), keep).await;
        Ok(DeadReply { letters, next })
    }

    pub(super) async fn replay(
        &self,
        ReplayRequest { sequence, reason }: ReplayRequest,
    ) -> Result<ReplayReply> {
        tracing::info!(sequence, ?reason, "replaying a dead letter");
        let replayed = replay_letter(self.node.nats.once(), sequence).await;
        let letter = replayed.map_err(|error| match error {
            ReplayError::Missing(_) => ApiError::not_found(error.to_string()),
            ReplayError::Impossible(_) => ApiError::new(409, error.to_string()),
            ReplayError::Store(error) => error.into(),
        })?;
        Ok(ReplayReply {
            run_id: letter.headers.get(header::RUN_ID).and_then(|id| id.parse().ok()),
        })
    }
}

fn key_of(letter: &Stored) -> Option<Key> {
    letter.headers.get(header::FUNCTION)?;
    Some(header::decode_key(letter.headers.get(header::KEY)).as_ref().into())
}

fn letter(stored: &Stored) -> DeadLetter {
    let text = |name| stored.headers.get(name).map(String::from);
    DeadLetter {
        sequence: stored.seq,
        at: stored.at,
        reason: stored.subject.rsplit('.').next().unwrap_or_default().into(),
        error: text(header::ERROR),
        function: text(header::FUNCTION),
        key: key_of(stored),
        run_id: stored.headers.get(header::RUN_ID).and_then(|id| id.parse().ok()),
        event: text(header::EVENT),
        preview: preview(stored),
    }
}

fn preview(letter: &Stored) -> String {
    let content_type = letter.headers.get("Content-Type").unwrap_or_default().to_ascii_lowercase();
    let unpacked =
        content_type.contains("msgpack").then(|| client::from_msgpack::<Value>(&letter.body));
    let unpacked = unpacked.and_then(|data| Some(data.ok()?.to_string()));
    let body = unpacked.as_ref().map_or(&letter.body[..], String::as_bytes);
    let start = String::from_utf8_lossy(&body[..body.len().min(PREVIEW_BYTES)]);
    format!("{start}{}", if body.len() > PREVIEW_BYTES { "…" } else { "" })
}
