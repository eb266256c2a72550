//! Reading a request's body, plain or gzipped, within the node's bounds.

use std::io::Read;
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::http::HeaderMap;
use axum::http::header::CONTENT_ENCODING;
use flate2::bufread::MultiGzDecoder;
use futures_util::StreamExt;
use tokio::task::block_in_place;
use tokio::time::timeout;

use crate::api::load::{Kind, Ticket};
use crate::api::{Api, ApiError, Result};
use crate::store::SMALL_REQUEST_BYTES;

/// The largest body, both as it is sent and unpacked. It is four times NATS's default limit.
const MAX_BYTES: usize = 4 << 20;
/// The largest body arrives within this time at about 1 Mbit/s.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Plain,
    Gzip,
}

struct Upload {
    chunks: BodyDataStream,
    received: Vec<u8>,
}

pub fn kind_for(kind: Kind, body: &Body) -> Kind {
    kind.for_size(declared_bytes(body).unwrap_or(0))
}

/// The body's size as `Content-Length` gives it.
fn declared_bytes(body: &Body) -> Option<usize> {
    body.size_hint().exact().map(|bytes| bytes.try_into().unwrap_or(usize::MAX))
}

pub async fn read(
    api: &Api,
    kind: Kind,
    headers: &HeaderMap,
    body: Body,
) -> Result<(Vec<u8>, Ticket)> {
    let reading = timeout(TIMEOUT, admit_and_read(api, kind, Encoding::of(headers)?, body));
    let outcome = api.stopping.run_until_cancelled(reading).await.ok_or_else(ApiError::stopping)?;
    outcome.map_err(|_| ApiError::new(408, "the body did not arrive in time"))?
}

async fn admit_and_read(
    api: &Api,
    kind: Kind,
    encoding: Encoding,
    body: Body,
) -> Result<(Vec<u8>, Ticket)> {
    let too_large = |what| ApiError::new(413, format!("{what} more than {} MiB", MAX_BYTES >> 20));
    let declared = declared_bytes(&body);
    if declared > Some(MAX_BYTES) {
        return Err(too_large("the body has"));
    }
    // The number of connections bounds small bodies, so a slow one holds nothing that others need.
    let mut upload = Upload { chunks: body.into_data_stream(), received: Vec::new() };
    if upload.ends_within(SMALL_REQUEST_BYTES).await?
        && let Some(small) = encoding.decode(upload.received.clone(), SMALL_REQUEST_BYTES)?
    {
        return api.load.admit(kind, small.len()).map(|ticket| (small, ticket));
    }

    let most = declared.filter(|_| encoding == Encoding::Plain).unwrap_or(MAX_BYTES);
    let mut ticket = api.load.admit_unread(kind, most).await?;
    upload.received.reserve_exact(declared.unwrap_or(0).saturating_sub(upload.received.len()));
    if !upload.ends_within(MAX_BYTES).await? {
        return Err(too_large("the body has"));
    }
    let large = match encoding {
        Encoding::Plain => upload.received,
        Encoding::Gzip => without_stalling(most, || encoding.decode(upload.received, MAX_BYTES))?
            .ok_or_else(|| too_large("the body unpacks to"))?,
    };
    ticket.shrink_to(large.len());
    Ok((large, ticket))
}

/// Work on a large body takes milliseconds, so this thread's other tasks move to another meanwhile.
pub fn without_stalling<T>(body_bytes: usize, work: impl FnOnce() -> T) -> T {
    if body_bytes > SMALL_REQUEST_BYTES { block_in_place(work) } else { work() }
}

impl Upload {
    /// Reads until the body ends or exceeds `bytes`, and returns whether it has ended.
    async fn ends_within(&mut self, bytes: usize) -> Result<bool> {
        while self.received.len() <= bytes {
            let Some(chunk) = self.chunks.next().await else { return Ok(true) };
            let cut = |error| ApiError::invalid(format!("the body is cut short: {error}"));
            self.received.extend_from_slice(&chunk.map_err(cut)?);
        }
        Ok(false)
    }
}

impl Encoding {
    fn of(headers: &HeaderMap) -> Result<Self> {
        let values = headers.get_all(CONTENT_ENCODING).iter();
        let list =
            Vec::from_iter(values.map(|it| String::from_utf8_lossy(it.as_bytes()))).join(",");
        let list = list.to_ascii_lowercase();
        let codings = list.split(',').map(str::trim).filter(|it| !["", "identity"].contains(it));
        match Vec::from_iter(codings)[..] {
            [] => Ok(Self::Plain),
            ["gzip" | "x-gzip"] => Ok(Self::Gzip),
            _ => {
                let cause = format!("cannot read the Content-Encoding {list:?}");
                Err(ApiError::new(415, cause + ": send the body plain, or as gzip"))
            }
        }
    }

    /// Returns `None` if the result would have more than `most_bytes`.
    fn decode(self, mut body: Vec<u8>, most_bytes: usize) -> Result<Option<Vec<u8>>> {
        if self == Self::Gzip {
            let packed = std::mem::take(&mut body);
            let mut unpacked = MultiGzDecoder::new(&packed[..]).take(most_bytes as u64 + 1);
            let broken = |error| format!("cannot unpack the body as gzip: {error}");
            unpacked.read_to_end(&mut body).map_err(broken).map_err(ApiError::invalid)?;
        }
        Ok(Some(body).filter(|body| body.len() <= most_bytes))
    }
}
