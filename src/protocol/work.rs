//! Where workers reply, and what their replies mean.

use super::header;
use super::limits::Weight;
use super::retry_after;
use crate::model::{EventPosition, Headers, Time};
use crate::throttle::{AttemptId, RunKey, WorkerReply};

/// The most items that are read from a list. A run takes at most 16 limits.
const MAX_LISTED: usize = 64;

/// What a reply is for. All kinds but the first have a token in front of the reply's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyKind {
    /// Only its headers count.
    Plain,
    /// Its body is the run's result, which the history or a caller wants.
    Result,
    /// From a node: the HTTP worker has taken a connection.
    Connected,
    /// From a node: the request could not be sent to the HTTP worker.
    Unreachable,
    /// From a node: the HTTP worker's response is garbled or endless. `Weir-Error` says how.
    Faulty,
    /// From a node: the HTTP worker's connection has ended before its response.
    Disconnected,
    /// From a node: the HTTP worker has not begun to respond in time.
    TimedOut,
}

impl ReplyKind {
    fn token(self) -> &'static str {
        match self {
            Self::Plain => "",
            Self::Result => "result.",
            Self::Connected => "connected.",
            Self::Unreachable => "unreachable.",
            Self::Faulty => "faulty.",
            Self::Disconnected => "disconnected.",
            Self::TimedOut => "timed-out.",
        }
    }

    pub fn of(subject: &str) -> Self {
        // The namespace, `replies` and the shard come first.
        let address = subject.splitn(4, '.').last().unwrap_or_default();
        let mut kinds = [
            Self::Result,
            Self::Connected,
            Self::Unreachable,
            Self::Faulty,
            Self::Disconnected,
            Self::TimedOut,
        ]
        .into_iter();
        kinds.find(|kind| address.starts_with(kind.token())).unwrap_or(Self::Plain)
    }
}

/// A larger result is cut. As base64, this much still fits a reply of the API.
pub fn max_result_bytes(max_payload: usize) -> usize {
    (max_payload / 2).min(512 << 10)
}

/// Where a reply of that kind goes, below its shard's subject for `replies`. Replies to a format 2
/// node's requests have the same last three tokens.
pub fn reply_subject(
    replies: &str,
    kind: ReplyKind,
    AttemptId { run, since }: AttemptId,
) -> String {
    let (kind, event) = (kind.token(), run.event.to_bits());
    format!("{replies}.{kind}{:x}.{event:x}.{:x}", run.function_tag, since.as_nanos())
}

/// The attempt that a reply on that subject answers.
pub fn read_reply_address(subject: &str) -> Option<AttemptId> {
    let mut tokens = subject.rsplit('.').map(|token| u64::from_str_radix(token, 16).ok());
    let (since, event) =
        (Time::from_nanos(tokens.next()??), EventPosition::from_bits(tokens.next()??));
    Some(AttemptId { run: RunKey { event, function_tag: tokens.next()??.try_into().ok()? }, since })
}

/// A value in a header of a reply that was left out or cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeaderFault {
    pub header: String,
    pub cause: String,
}

impl HeaderFault {
    pub fn new(header: &str, text: &str, fault: &str) -> Self {
        Self {
            header: header.into(),
            cause: format!("{:?} {fault}", &text[..text.floor_char_boundary(80)]),
        }
    }
}

pub fn read_reply(headers: &Headers, now: Time, faults: &mut Vec<HeaderFault>) -> WorkerReply {
    // A worker sends an error code beside this, for nodes that would take it for a success.
    if headers.get(header::REQUEUE).is_some() {
        return WorkerReply::Requeue;
    }
    let Some(code) = headers.get(header::SERVICE_ERROR_CODE).map(str::trim) else {
        let is_progress = headers.get(header::PROGRESS).is_some();
        return if is_progress { WorkerReply::Progress } else { WorkerReply::Done(None) };
    };
    let error = || {
        let cause = headers.get(header::SERVICE_ERROR).unwrap_or_default();
        header::words(format!("the worker answered {code} {cause}").trim_end())
    };
    let mut until = || read_retry_after(headers, now, faults);
    // A status line, as in "429 Too Many Requests", counts by its number.
    match code.split(|it: char| !it.is_ascii_digit()).next().and_then(|it| it.parse().ok()) {
        Some(429_u16) => WorkerReply::RateLimited { until: until() },
        Some(403) if headers.get(header::RETRY_AFTER).is_some() => {
            WorkerReply::RateLimited { until: until() }
        }
        Some(400..=407 | 409..=499) => WorkerReply::Fatal(error()),
        _ => WorkerReply::Failed { error: error(), not_before: until() },
    }
}

pub fn read_retry_after(
    headers: &Headers,
    now: Time,
    faults: &mut Vec<HeaderFault>,
) -> Option<Time> {
    retry_after::latest(&Vec::from_iter(values(headers, header::RETRY_AFTER)), now, faults)
}

/// The pairs of `Weir-Usage: openai-tpm=812, daily=812`. One that is no name and weight is left
/// out, so that its reservation stands.
pub fn read_usage<'a>(headers: &'a Headers, faults: &mut Vec<HeaderFault>) -> Vec<(&'a str, u64)> {
    let pair = |text: &'a str| {
        let (name, weight) = text.split_once('=')?;
        Some((name.trim(), Weight::parse(weight).ok()?.0))
    };
    let mut usage = Vec::new();
    for text in listed(headers, header::USAGE) {
        match pair(text) {
            Some(pair) => usage.push(pair),
            None => faults.push(HeaderFault::new(header::USAGE, text, "is not like tokens=812")),
        }
    }
    usage
}

/// The names in `Weir-Limit: rpm, tpm`.
pub fn read_limits(headers: &Headers) -> impl Iterator<Item = &str> {
    listed(headers, header::LIMIT)
}

fn values<'a>(headers: &'a Headers, name: &'static str) -> impl Iterator<Item = &'a str> {
    let named = headers.iter().filter(move |(it, _)| it.eq_ignore_ascii_case(name));
    named.map(|(_, value)| value).take(MAX_LISTED)
}

/// The items of a list, however many headers it is spread over.
fn listed<'a>(headers: &'a Headers, name: &'static str) -> impl Iterator<Item = &'a str> {
    let items = values(headers, name).flat_map(|value| value.split([',', ';'])).map(str::trim);
    items.filter(|item| !item.is_empty()).take(MAX_LISTED)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const CODE: &str = "nats-service-error-code";
    const NOW: Time = Time::from_nanos(1_893_456_000_000_000_000);

    fn read(headers: &[(&str, &str)]) -> WorkerReply {
        read_reply(&headers.iter().copied().collect(), NOW, &mut Vec::new())
    }

    #[test]
    fn the_code_decides_what_a_reply_means() {
        let code = |code| read(&[(CODE, code), ("Nats-Service-Error", "no")]);
        assert_eq!(read(&[]), WorkerReply::Done(None));
        assert_eq!(read(&[("weir-progress", "")]), WorkerReply::Progress);
        assert_eq!(code("403"), WorkerReply::Fatal("the worker answered 403 no".into()));
        for limited in [" 429", "429 Too Many Requests", "429, 429"] {
            assert_eq!(code(limited), WorkerReply::RateLimited { until: None });
        }
        for other in ["408", "500", "200", "oops", "", "-404"] {
            assert!(matches!(code(other), WorkerReply::Failed { .. }), "{other}");
        }
    }

    #[test]
    fn a_requeue_wins_over_everything_beside_it() {
        for beside in [("Other", ""), (CODE, "503"), (CODE, "404"), ("Weir-Progress", "1")] {
            assert_eq!(read(&[beside, ("weir-requeue", "")]), WorkerReply::Requeue);
        }
    }

    #[test]
    fn retry_after_counts_on_a_403_and_on_failures_that_are_tried_again() {
        let with = |code, text| read(&[(CODE, code), ("retry-after", text)]);
        let until = Some(NOW + Duration::from_secs(4));
        assert_eq!(with("403", "4"), WorkerReply::RateLimited { until });
        assert_eq!(with("403", "soon"), WorkerReply::RateLimited { until: None });
        assert!(
            matches!(with("503", "4"), WorkerReply::Failed { not_before, .. } if not_before == until)
        );
        assert!(matches!(with("404", "4"), WorkerReply::Fatal(_)));
    }

    #[test]
    fn lists_have_many_spellings_and_what_is_no_weight_is_reported() {
        let lines = [("weir-usage", " a = 1.5,b=0; c=-1, d, e=lots,"), ("Weir-Usage", "f=1e3")];
        let (headers, mut faults) = (Headers::from_iter(lines), Vec::new());
        assert_eq!(read_usage(&headers, &mut faults), [("a", 2), ("b", 0), ("f", 1000)]);
        assert_eq!(faults.len(), 3);
        let headers = Headers::from_iter([("Weir-Limit", "rpm, tpm,"), ("weir-limit", "daily")]);
        assert_eq!(Vec::from_iter(read_limits(&headers)), ["rpm", "tpm", "daily"]);
    }
}
