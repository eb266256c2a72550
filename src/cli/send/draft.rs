//! An event that has been checked and is ready to publish.

use std::str::FromStr;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::{HeaderMap, HeaderName, HeaderValue};
use bytes::Bytes;

use crate::cli::Invalid;
use crate::model::FunctionName;

/// A server drops a connection whose protocol line, and so whose subject, nears 4 KiB.
const MAX_NAME_BYTES: usize = 1024;

/// Which of weir's two inputs a name belongs to.
#[derive(Clone, Copy)]
pub enum Input {
    Events,
    Start,
}

pub struct Draft {
    /// The subject, less the namespace.
    pub(super) route: String,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
}

impl Draft {
    pub(in crate::cli) fn new(input: Input, name: &str, data: &str) -> Result<Self, Invalid> {
        let route = match input {
            Input::Events => format!("events.{}", event_name(name)?),
            Input::Start => {
                format!("start.{}", name.parse::<FunctionName>().map_err(Invalid::because)?)
            }
        };
        Ok(Self { route, headers: HeaderMap::new(), body: data.to_owned().into() })
    }

    pub(super) fn with_headers(
        mut self,
        headers: &[Header],
        id: Option<&str>,
    ) -> Result<Self, Invalid> {
        for Header { name, value } in headers {
            self.headers.append(name.clone(), value.clone());
        }
        if let Some(id) = id.filter(|id| !id.is_empty()) {
            let refusal = |_| Invalid::because("an id cannot hold a line break");
            self.headers.insert(NATS_MESSAGE_ID, id.parse::<HeaderValue>().map_err(refusal)?);
        }
        Ok(self)
    }
}

fn event_name(name: &str) -> Result<&str, Invalid> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Invalid(format!("an event's name has at most {MAX_NAME_BYTES} bytes")));
    }
    let problem = if name.chars().any(|it| it.is_whitespace() || it.is_control()) {
        "it cannot hold spaces or control characters"
    } else if name.split('.').any(|token| matches!(token, "" | "*" | ">")) {
        "no part between dots can be empty, `*` or `>`"
    } else {
        return Ok(name);
    };
    Err(Invalid(format!("{name:?} is not a valid event name: {problem}")))
}

/// `NAME:VALUE` on the command line.
#[derive(Clone)]
pub struct Header {
    name: HeaderName,
    value: HeaderValue,
}

impl Header {
    pub fn names_a_type_other_than_json(&self) -> bool {
        self.name.to_string().eq_ignore_ascii_case("Content-Type")
            && !self.value.as_str().contains("json")
    }
}

impl FromStr for Header {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once(':').ok_or("write it as NAME:VALUE")?;
        let name = name.trim();
        // One such publish can wedge a replicated stream for good.
        if name.eq_ignore_ascii_case("Nats-Expected-Last-Msg-Id") {
            return Err("this header can leave a replicated stream unable to store anything");
        }
        let name = name.parse().ok().filter(|_| !name.is_empty());
        Ok(Self {
            name: name.ok_or("a header's name is printable ASCII without spaces")?,
            value: value.trim().parse().map_err(|_| "a header's value is a single line")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_would_break_a_subject_are_refused() {
        for name in ["", "a b", "a..b", "a.", "a.*", ">", "a\r\nPUB", &"x".repeat(5000)] {
            assert!(event_name(name).is_err(), "{name}");
        }
        assert!(event_name("ai/résumé.requested").is_ok());
    }

    #[test]
    fn headers_that_would_break_a_connection_or_a_stream_are_refused() {
        for text in ["plain", ":v", "a b:v", "a:one\ntwo", "nats-expected-last-msg-id:1"] {
            assert!(text.parse::<Header>().is_err(), "{text}");
        }
        assert_eq!("Link: a:b".parse::<Header>().unwrap().value.as_str(), "a:b");
    }
}
