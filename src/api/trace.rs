//! A caller's W3C trace context, which goes on to the runs that the caller starts.

use axum::http::HeaderMap;

use crate::model::Headers;
use crate::protocol::header;

/// The standard asks everyone to pass on this much of `tracestate`. A `traceparent` is far shorter.
const MAX_BYTES: usize = 512;

pub fn of_nats(request: &Headers) -> Headers {
    of(&Vec::from_iter(request.iter()))
}

pub fn of_http(request: &HeaderMap) -> Headers {
    let lines = request.iter().filter_map(|(name, it)| Some((name.as_str(), it.to_str().ok()?)));
    of(&Vec::from_iter(lines))
}

/// Returns the headers that an event of this caller begins with.
fn of(lines: &[(&str, &str)]) -> Headers {
    let values = |wanted: &'static str| {
        let named = lines.iter().filter(move |(name, _)| name.eq_ignore_ascii_case(wanted));
        named.map(|&(_, value)| value)
    };
    let parent = values("traceparent").next().unwrap_or_default();
    // The state is a list, which may come on several lines and may be cut after any member.
    let state = Vec::from_iter(values("tracestate")).join(",");
    let state = match state.len() {
        ..=MAX_BYTES => &state[..],
        _ => {
            let head = &state[..state.floor_char_boundary(MAX_BYTES + 1)];
            head.rsplit_once(',').map_or("", |(members, _)| members)
        }
    };
    let is_sendable = |it: &str| (1..=MAX_BYTES).contains(&it.len()) && !it.contains(['\r', '\n']);
    let both = [("traceparent", parent), ("tracestate", state)].into_iter();
    let sendable = both.filter(|(_, value)| is_sendable(value));
    sendable.map(|(name, value)| (name, header::defuse(value))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_trace_context_goes_on_and_a_long_state_loses_its_last_members() {
        let long = format!("c={}", "x".repeat(600));
        let trace = of(&[
            ("Authorization", "Bearer secret"),
            ("TraceParent", "00-ab-cd-01"),
            ("tracestate", "a=1"),
            ("tracestate", "b=Nats-Msg-Id"),
            ("tracestate", &long),
        ]);
        let expected = [("traceparent", "00-ab-cd-01"), ("tracestate", "a=1,b=Nats%2DMsg-Id")];
        assert_eq!(trace, Headers::from_iter(expected));
        assert_eq!(of(&[("traceparent", &long)]), Headers::default());
    }
}
