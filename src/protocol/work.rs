//! Where workers reply, and what their replies mean.

use std::fmt;
use std::time::Duration;

use super::header;
use super::limits::Weight;
use crate::limits::Settlement;
use crate::model::{Headers, LimitName, Time, parse_duration};
use crate::throttle::WorkerReply;

/// A mistaken `Retry-After`, such as a Unix time, must not stop a key for decades.
const MAX_RETRY_AFTER: Duration = Duration::from_hours(31 * 24);
const MAX_USAGES: usize = 64;

/// The end of a request's reply subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyAddress {
    pub function_tag: u32,
    pub seq: u64,
    /// When the attempt was admitted.
    pub request: Time,
}

impl ReplyAddress {
    pub fn parse(subject: &str) -> Option<Self> {
        let mut tokens = subject.rsplit('.').map(|token| u64::from_str_radix(token, 16).ok());
        let (request, seq) = (Time::from_nanos(tokens.next()??), tokens.next()??);
        Some(Self { function_tag: tokens.next()??.try_into().ok()?, seq, request })
    }
}

impl fmt::Display for ReplyAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}.{:x}", self.function_tag, self.seq, self.request.as_nanos())
    }
}

pub fn read_reply(headers: &Headers, now: Time) -> WorkerReply {
    let Some(code) = headers.get(header::SERVICE_ERROR_CODE).map(str::trim) else {
        let is_progress = headers.get(header::PROGRESS).is_some();
        return if is_progress { WorkerReply::Progress } else { WorkerReply::Done };
    };
    let error = || {
        let cause = headers.get(header::SERVICE_ERROR).unwrap_or_default();
        header::words(format!("the worker answered {code} {cause}").trim_end())
    };
    match code.parse::<u16>() {
        Ok(429) => {
            let until = headers.get(header::RETRY_AFTER).and_then(|text| retry_after(text, now));
            WorkerReply::Later { until }
        }
        Ok(400..=407 | 409..=499) => WorkerReply::Refused(error()),
        _ => WorkerReply::Failed(error()),
    }
}

/// What a worker's reply means for the named limits of its attempt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LimitNews {
    Progress,
    Ended { settlement: Option<Settlement>, cooldown: Option<(LimitName, Time)> },
}

/// The pairs of `Weir-Usage: openai-tpm=812, daily=812`, however many such headers there are. One
/// that is no name and weight is left out, so that its reservation stands.
pub fn read_usage(headers: &Headers) -> impl Iterator<Item = (&str, u64)> {
    let values = headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case(header::USAGE));
    let pairs = values.flat_map(|(_, value)| value.split([',', ';'])).take(MAX_USAGES);
    pairs.filter_map(|pair| {
        let (name, weight) = pair.split_once('=')?;
        Some((name.trim(), Weight::parse(weight).ok()?.0))
    })
}

fn retry_after(text: &str, now: Time) -> Option<Time> {
    let delay = parse_duration(text).ok().map(|delay| now + delay);
    let date = || httpdate::parse_http_date(text.trim()).ok().map(Time::from);
    let until = delay.or_else(date).or_else(|| Time::parse(text.trim()))?;
    Some(until.min(now + MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(headers: &[(&str, &str)]) -> WorkerReply {
        read_reply(&headers.iter().copied().collect(), Time::parse("2030-01-01T00:00:00Z").unwrap())
    }

    #[test]
    fn the_code_decides_what_a_reply_means() {
        let code = |code| read(&[("nats-service-error-code", code), ("Nats-Service-Error", "no")]);
        assert_eq!(read(&[]), WorkerReply::Done);
        assert_eq!(read(&[("weir-progress", "")]), WorkerReply::Progress);
        assert_eq!(code("404"), WorkerReply::Refused("the worker answered 404 no".into()));
        assert_eq!(code(" 429"), WorkerReply::Later { until: None });
        for other in ["408", "500", "200", "oops", ""] {
            assert!(matches!(code(other), WorkerReply::Failed(_)), "{other}");
        }
    }

    #[test]
    fn usage_has_many_spellings_and_ignores_what_is_no_weight() {
        let lines = [("weir-usage", " a = 1.5,b=0; c=-1, d, e=lots,"), ("Weir-Usage", "f=1e3")];
        let headers = Headers::from_iter(lines);
        assert_eq!(Vec::from_iter(read_usage(&headers)), [("a", 2), ("b", 0), ("f", 1000)]);
    }

    #[test]
    fn retry_after_has_many_spellings_and_a_bound() {
        let later = |text| read(&[("Nats-Service-Error-Code", "429"), ("retry-after", text)]);
        let until = |time| WorkerReply::Later { until: Time::parse(time) };
        for text in ["90", "90.0", "1m30s", "Tue, 01 Jan 2030 00:01:30 GMT"] {
            assert_eq!(later(text), until("2030-01-01T00:01:30Z"), "{text}");
        }
        assert_eq!(later("1893456090"), until("2030-02-01T00:00:00Z"));
        assert_eq!(later("soon"), WorkerReply::Later { until: None });
    }
}
