//! Requests that may come as an array, and replies that must fit one message.

use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::value::RawValue;

use super::{ApiError, Result, json, read};
use crate::model::Time;
use crate::protocol::limits::{ErrorBody, Item, MAX_BATCH, ReserveReply};

/// A reply to `reserve` without its names and blockers, or a short error.
const BARE_REPLY_BYTES: usize = 300;
const SHORT_ERROR_BYTES: usize = 100;

/// The requests of one call. A bad one in an array fails by itself.
pub struct Batch<T> {
    pub items: Vec<Result<T>>,
    pub is_array: bool,
}

impl<T: DeserializeOwned> Batch<T> {
    pub fn read(body: &[u8]) -> Result<Self> {
        let Some(length) = array_length(body)? else {
            return Ok(Self { items: vec![read(body)], is_array: false });
        };
        if length > MAX_BATCH {
            return Err(ApiError::invalid(format!("an array holds at most {MAX_BATCH} requests")));
        }
        let items: Vec<Box<RawValue>> = read(body)?;
        let items = items.iter().map(|it| read(it.get().as_bytes())).collect();
        Ok(Self { items, is_array: true })
    }
}

/// Counts an array's items without building them, since a body can hold millions of tiny ones.
/// Returns `None` if the body is not an array.
pub fn array_length(body: &[u8]) -> Result<Option<usize>> {
    let is_array = body.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'[');
    is_array.then(|| read::<Vec<IgnoredAny>>(body).map(|items| items.len())).transpose()
}

pub fn respond(replies: &[Result<impl Serialize>]) -> Result<Vec<u8>> {
    let items = replies.iter().map(|reply| match reply {
        Ok(reply) => Item::Reply(reply),
        Err(ApiError { code, message, .. }) => {
            Item::Failure { error: ErrorBody { code: *code, message: message.clone() } }
        }
    });
    json(Vec::from_iter(items))
}

/// Takes the bytes of the names in each reply to `reserve`.
pub fn check_room(names: impl Iterator<Item = usize>, room: usize) -> Result<()> {
    if names.map(|bytes| bytes + BARE_REPLY_BYTES).sum::<usize>() <= room {
        return Ok(());
    }
    Err(ApiError::new(413, format!("its replies may not fit {room} bytes: send a shorter array")))
}

/// If they do not fit, denials keep only their longest blocker, or else none.
pub fn respond_within(replies: &mut [Result<ReserveReply>], room: usize) -> Result<Vec<u8>> {
    let mut body = respond(replies)?;
    for most_blockers in [1, 0] {
        if body.len() <= room {
            break;
        }
        for reply in &mut *replies {
            match reply {
                Ok(ReserveReply { blockers, .. }) => {
                    blockers
                        .sort_by_key(|it| std::cmp::Reverse(it.retry_at.unwrap_or(Time::NEVER)));
                    blockers.truncate(most_blockers);
                }
                Err(ApiError { message, .. }) => {
                    message.truncate(message.floor_char_boundary(SHORT_ERROR_BYTES));
                }
            }
        }
        body = respond(replies)?;
    }
    Ok(body)
}

/// How many of a page's items fit: at least one, so that paging moves on.
pub fn fitting<'a, T: Serialize + 'a>(items: impl Iterator<Item = &'a T>, room: usize) -> usize {
    let mut room = Room::new(usize::MAX, room);
    items.take_while(|item| room.take(item)).count()
}

/// What a page can still take.
pub struct Room {
    items: usize,
    bytes: usize,
    is_empty: bool,
}

impl Room {
    pub fn new(items: usize, bytes: usize) -> Self {
        Self { items, bytes, is_empty: true }
    }

    /// Whether the item fits. The first always does, and none does after one that did not.
    pub fn take(&mut self, item: &impl Serialize) -> bool {
        let bytes = json(item).map_or(0, |it| it.len() + 1);
        let fits = self.items > 0 && (bytes <= self.bytes || self.is_empty);
        self.items = if fits { self.items - 1 } else { 0 };
        (self.bytes, self.is_empty) = (self.bytes.saturating_sub(bytes), false);
        fits
    }
}
