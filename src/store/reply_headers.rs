//! The headers of a worker's reply, read leniently and bounded in size.
//!
//! Workers put other people's error texts into headers, often unchecked. A reply without
//! `Nats-Service-Error-Code` counts as done, so no odd line may cost a reply the lines around it.

use std::borrow::Cow;

use super::sendable::is_header_name;
use crate::model::Headers;
use crate::protocol::header::{
    LIMIT, PROGRESS, REQUEUE, RETRY_AFTER, SERVICE_ERROR, SERVICE_ERROR_CODE, USAGE,
};

/// The headers that decide what becomes of a run.
const DECISIVE: [&str; 7] =
    [SERVICE_ERROR_CODE, SERVICE_ERROR, RETRY_AFTER, PROGRESS, REQUEUE, LIMIT, USAGE];
/// A quarter of a budget, so that a header which is repeated is kept at least three times.
const MAX_VALUE_BYTES: usize = 4 << 10;
/// Each name in `DECISIVE` has a budget of this size. The other names that begin with `Weir-` or
/// `Nats-Service-` share one more, and all other names share the last. So a reply keeps 144 KiB at
/// most.
const BUDGET_BYTES: usize = 16 << 10;
/// About what a header takes up beside its text.
const OVERHEAD_BYTES: usize = 48;

/// Reads whatever can be read of a header block.
pub fn parse(block: &[u8]) -> Headers {
    let text = String::from_utf8_lossy(block.strip_prefix(b"NATS/1.0").unwrap_or(block));
    let mut headers = Vec::<(&str, Cow<'_, str>)>::new();
    for line in lines(&text).filter(|line| !line.trim().is_empty()) {
        let header = line.split_once(':').and_then(|(name, value)| {
            let name = name.trim_matches(|it: char| !it.is_ascii_graphic());
            is_header_name(name).then(|| (name, value.trim()))
        });
        let is_indented = line.starts_with([' ', '\t']);
        match (header, headers.last_mut()) {
            (Some((name, value)), _) if !is_indented || decisive(name).is_some() => {
                headers.push((name, value.into()));
            }
            (_, Some((name, value))) if continues(name, value, is_indented) => {
                value.to_mut().extend([" ", line.trim()]);
            }
            _ => {}
        }
    }
    bounded(headers.iter().map(|(name, value)| (*name, value.trim_start())))
}

/// Splits at each CR and each LF. A block may be as large as a message, and `str::split` with two
/// characters would decode all of it on the task that reads every reply.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    let mut start = 0;
    let ends = memchr::memchr2_iter(b'\r', b'\n', text.as_bytes()).chain([text.len()]);
    ends.map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
}

/// Whether a line that is not a header continues this value. Any line continues an error text. Only
/// an indented line continues other values, and none continues a code: `429 junk` is no code.
fn continues(name: &str, value: &str, is_indented: bool) -> bool {
    let is_whole_code = name.eq_ignore_ascii_case(SERVICE_ERROR_CODE) && !value.is_empty();
    name.eq_ignore_ascii_case(SERVICE_ERROR) || (is_indented && !is_whole_code)
}

/// Keeps the headers that fit their budgets, sorted by name like those of any other message.
pub fn bounded<'a>(headers: impl Iterator<Item = (&'a str, &'a str)>) -> Headers {
    let mut remaining_bytes = [BUDGET_BYTES; DECISIVE.len() + 2];
    let (mut kept, mut was_cut) = (Vec::new(), false);
    for (name, whole) in headers {
        let (value, remaining) = (shortened(name, whole), &mut remaining_bytes[budget_of(name)]);
        let after = remaining.checked_sub(OVERHEAD_BYTES + name.len() + value.len());
        was_cut |= after.is_none() || value.len() < whole.len();
        if let Some(after) = after {
            *remaining = after;
            kept.push((name, value));
        }
    }
    if was_cut {
        tracing::debug!("the headers of a worker's reply are too large, and are kept in part");
    }
    kept.sort_by_key(|&(name, _)| name);
    Headers::from_iter(kept)
}

fn shortened<'a>(name: &str, value: &'a str) -> &'a str {
    let start = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
    let is_list = [USAGE, LIMIT].iter().any(|list| name.eq_ignore_ascii_case(list));
    match is_list && start.len() < value.len() {
        // A list loses whole items, since `tpm=812` must not become `tpm=8`.
        true => &start[..start.rfind([',', ';']).unwrap_or(0)],
        false => start,
    }
}

fn decisive(name: &str) -> Option<usize> {
    DECISIVE.iter().position(|it| name.eq_ignore_ascii_case(it))
}

fn budget_of(name: &str) -> usize {
    let begins = |it: &str| name.get(..it.len()).is_some_and(|own| own.eq_ignore_ascii_case(it));
    let shared = || DECISIVE.len() + usize::from(begins("Weir-") || begins("Nats-Service-"));
    decisive(name).unwrap_or_else(shared)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_is_no_header_continues_only_what_it_cannot_spoil() {
        let block = b"NATS/1.0\r\nNats-Service-Error: caf\xe9\r\nis shut\r\n  at: noon\r\n\
            Nats-Service-Error-Code: 429\r\n junk\r\nRetry-After: 5\r\njunk\r\n\
            Weir-Usage: a=1,\r\n\tb=2\r\n\r\n";
        let expected = [
            (SERVICE_ERROR, "caf\u{fffd} is shut at: noon"),
            (SERVICE_ERROR_CODE, "429"),
            (RETRY_AFTER, "5"),
            (USAGE, "a=1, b=2"),
        ];
        assert_eq!(parse(block), Headers::from_iter(expected));
    }

    #[test]
    fn no_flood_of_headers_pushes_out_those_of_another_kind() {
        for flood in ["Junk", "Weir-Junk", SERVICE_ERROR, USAGE] {
            let last = DECISIVE.iter().chain(&["Weir-New"]).filter(|&&name| name != flood);
            let last = last.filter(|&&name| (flood, name) != ("Weir-Junk", "Weir-New"));
            let lines = std::iter::repeat_n((flood, ""), 10_000);
            let kept = bounded(lines.chain(last.clone().map(|&name| (name, "1"))));
            assert!(kept.wire_bytes() < BUDGET_BYTES, "{flood}");
            last.for_each(|name| assert_eq!(kept.get(name), Some("1"), "{name} after {flood}"));
        }
    }

    #[test]
    fn a_long_value_is_cut_between_characters_and_a_list_between_items() {
        let (text, list) = ("€".repeat(5000), "tpm=81234,".repeat(1000));
        let kept = bounded([(SERVICE_ERROR, &*text), (USAGE, &*list)].into_iter());
        assert_eq!(kept.get(SERVICE_ERROR), Some(&text[..4095]));
        assert_eq!(kept.get(USAGE), Some(&list[..4089]));
    }
}
