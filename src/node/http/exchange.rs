//! One attempt as an HTTP request, and its response as a worker's reply.

use std::error::Error;
use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue, USER_AGENT};
use hyper::http::response::Parts;
use hyper::{HeaderMap, Method, Request, Uri};
use hyper_util::client::legacy::connect::CaptureConnection;
use tokio::time::{Instant, timeout_at};

use super::client::CONNECT_TIMEOUT;
use super::{HttpCall, HttpClient, SigningSecret, causes, signature};
use crate::model::{Headers, Time, spell_duration};
use crate::node::loss_count::LossCount;
use crate::protocol::{ReplyKind, header, max_result_bytes};

/// A longer response fails its attempt, so that an endless one does not use the node's link until
/// its time is up.
const MAX_RESPONSE_BYTES: usize = 32 << 20;
/// The body of a failure is read only to keep its connection, and must not hold up a 429.
const FAILURE_BODY_TIME: Duration = Duration::from_millis(50);
/// What a reply keeps of a response's headers.
const MAX_HEADER_BYTES: usize = 16 << 10;
/// Room for a run's own headers, the signature and a few of its event's.
const USUAL_HEADERS: usize = 24;
/// Nearly every response has these, and a reply without headers is cheaper to send and to read.
const UNREAD: [&str; 3] = ["content-length", "date", "server"];
/// These speak of one connection or are the node's to set, so an event's are left out.
const NOT_FORWARDED: [&str; 14] = [
    "accept-encoding",
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    signature::ID,
    signature::TIMESTAMP,
    signature::SIGNATURE,
];

pub struct Bounds {
    /// For the whole exchange.
    pub time: Duration,
    pub max_payload: usize,
    pub keeps_body: bool,
}

pub enum Answer {
    Reply(Headers, Bytes),
    /// The request was not sent, for this reason.
    Unreachable(String),
    /// There is no response to pass on, for this reason.
    Fault(ReplyKind, String),
}

pub fn request(
    uri: Uri,
    call: &HttpCall,
    secrets: &[SigningSecret],
    now: Time,
    left_out: &LossCount,
) -> Request<Full<Bytes>> {
    let body = &call.entry.payload.body;
    let mut request = Request::new(Full::new(body.clone()));
    *request.method_mut() = Method::POST;
    *request.uri_mut() = uri;
    let signed = signature::headers(secrets, call.entry.run_id(), now, body);
    let forwarded = call
        .headers
        .iter()
        .filter(|(name, _)| !NOT_FORWARDED.iter().any(|it| name.eq_ignore_ascii_case(it)));
    let headers = request.headers_mut();
    *headers = HeaderMap::with_capacity(USUAL_HEADERS);
    // An event may have more headers than the map holds, so the node's own go in first.
    let (own, others): (Vec<_>, Vec<_>) =
        forwarded.partition(|(name, _)| header::is_reserved(name));
    for (name, value) in signed.iter().chain(own).chain(others) {
        let header =
            HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        if header.is_none_or(|(name, value)| headers.try_append(name, value).is_err()) {
            left_out.add(1);
            left_out.warn(|| {
                let (name, count) = (header::words(name), left_out.count());
                format!("HTTP cannot carry an event's header {name:?}, so it is left out ({count} so far)")
            });
        }
    }
    let program = concat!("weir/", env!("CARGO_PKG_VERSION"));
    for (name, default) in [(CONTENT_TYPE, "application/json"), (USER_AGENT, program)] {
        if !headers.contains_key(&name) {
            let _ = headers.try_insert(name, HeaderValue::from_static(default));
        }
    }
    request
}

pub async fn post(
    client: &HttpClient,
    request: Request<Full<Bytes>>,
    connection: CaptureConnection,
    bounds: Bounds,
) -> Answer {
    let (began, mut response) = (Instant::now(), pin!(client.request(request)));
    let deadline = began + bounds.time;
    let too_slow = |kind| {
        Answer::Fault(kind, format!("no whole response within {}", spell_duration(bounds.time)))
    };
    // The client's own limit on connecting covers neither the lookup of a name nor TLS.
    let response = match timeout_at(deadline.min(began + CONNECT_TIMEOUT), &mut response).await {
        Err(_) if connection.connection_metadata().is_none() => {
            return Answer::Unreachable("it took no connection in time".into());
        }
        Err(_) => timeout_at(deadline, response).await,
        early => early,
    };
    let (head, body) = match response {
        Ok(Ok(response)) => response.into_parts(),
        Ok(Err(error)) if error.is_connect() => return Answer::Unreachable(causes(&error)),
        Ok(Err(error)) => return fault(&error),
        Err(_) => return too_slow(ReplyKind::TimedOut),
    };
    let headers = reply_headers(&head, MAX_HEADER_BYTES.min(bounds.max_payload / 4));
    if !head.status.is_success() {
        let _ = timeout_at(Instant::now() + FAILURE_BODY_TIME, read(body, 0)).await;
        return Answer::Reply(headers, Bytes::new());
    }
    // One byte more than a result may have tells the shard that it is cut.
    let room = if bounds.keeps_body { max_result_bytes(bounds.max_payload) + 1 } else { 0 };
    match timeout_at(deadline, read(body, room)).await {
        Ok(Ok(body)) => Answer::Reply(headers, body),
        Ok(Err(fault)) => fault,
        Err(_) => too_slow(ReplyKind::Faulty),
    }
}

/// Reads the whole body, and keeps as much as there is `room` for.
async fn read(mut body: Incoming, room: usize) -> Result<Bytes, Answer> {
    let (mut kept, mut bytes) = (Vec::new(), 0);
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|error| fault(&error))?.into_data().unwrap_or_default();
        kept.extend_from_slice(&data[..data.len().min(room - kept.len())]);
        bytes += data.len();
        if bytes > MAX_RESPONSE_BYTES {
            let why = format!("the response has more than {} MiB", MAX_RESPONSE_BYTES >> 20);
            return Err(Answer::Fault(ReplyKind::Faulty, why));
        }
    }
    Ok(kept.into())
}

/// A worker that sends nonsense is alive. One whose connection ends may have been crashed by
/// another run, so its runs get the benefit of the doubt.
fn fault(error: &(dyn Error + 'static)) -> Answer {
    let is_garbled = std::iter::successors(Some(error), |&it| it.source()).any(|cause| {
        let kind = cause.downcast_ref().map(io::Error::kind);
        matches!(kind, Some(io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData))
            || cause.downcast_ref().is_some_and(hyper::Error::is_parse)
    });
    match is_garbled {
        true => {
            Answer::Fault(ReplyKind::Faulty, format!("the response is garbled: {}", causes(error)))
        }
        false => Answer::Fault(ReplyKind::Disconnected, causes(error)),
    }
}

fn reply_headers(Parts { status, headers: all, .. }: &Parts, room: usize) -> Headers {
    let mut headers = Headers::default();
    if !status.is_success() {
        headers.push(header::SERVICE_ERROR_CODE, status.as_str());
        headers.push(header::SERVICE_ERROR, status.canonical_reason().unwrap_or_default());
    }
    // Only the status says how the attempt went, and a response is never mere progress.
    let all = all.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let all = all.filter(|(name, _)| {
        !name.starts_with("nats-")
            && !name.eq_ignore_ascii_case(header::PROGRESS)
            && !UNREAD.contains(name)
    });
    let is_decisive =
        |name: &str| name.starts_with("weir-") || ["retry-after", "content-type"].contains(&name);
    let (decisive, others): (Vec<_>, Vec<_>) = all.partition(|(name, _)| is_decisive(name));
    for (name, value) in decisive.into_iter().chain(others) {
        let value = String::from_utf8_lossy(value);
        if headers.wire_bytes() + name.len() + value.len() <= room {
            headers.push(name, value);
        }
    }
    headers
}
