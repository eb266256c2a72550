//! Calls that hold an array of requests, and are answered with an array of replies.

use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::value::RawValue;

use super::{ApiError, Result, json, read};
use crate::protocol::limits::{ErrorBody, Item};

/// At about 300 bytes each, this many replies fit NATS's default `max_payload` of 1 MiB.
const MAX_REQUESTS: usize = 1000;

/// Reads each request by itself, so that a bad one fails alone. `None` if the body is no array.
pub fn read_requests<T: DeserializeOwned>(body: &[u8]) -> Result<Option<Vec<Result<T>>>> {
    let Some(length) = array_length(body)? else { return Ok(None) };
    if length > MAX_REQUESTS {
        return Err(ApiError::invalid(format!("an array holds at most {MAX_REQUESTS} requests")));
    }
    let items: Vec<Box<RawValue>> = read(body)?;
    Ok(Some(items.iter().map(|it| read(it.get().as_bytes())).collect()))
}

/// Counts an array's items without building them, since a body can hold millions of tiny ones.
/// Returns `None` if the body is not an array.
pub fn array_length(body: &[u8]) -> Result<Option<usize>> {
    let is_array = body.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'[');
    is_array.then(|| read::<Vec<IgnoredAny>>(body).map(|items| items.len())).transpose()
}

pub fn write_replies(replies: &[Result<impl Serialize>]) -> Result<Vec<u8>> {
    let items = replies.iter().map(|reply| match reply {
        Ok(reply) => Item::Reply(reply),
        Err(ApiError { code, message, .. }) => {
            Item::Failure { error: ErrorBody { code: *code, message: message.clone() } }
        }
    });
    json(Vec::from_iter(items))
}
