//! Message headers.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

/// Names and values in order. A name may repeat, and lookups ignore its letter case.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Headers(Vec<(Cow<'static, str>, String)>);

impl Headers {
    /// A copy that takes `more` without growing.
    pub fn with_room_for(&self, more: usize) -> Self {
        let mut lines = Vec::with_capacity(self.0.len() + more);
        lines.extend_from_slice(&self.0);
        Self(lines)
    }

    pub fn push(&mut self, name: impl Into<Cow<'static, str>>, value: impl Into<String>) {
        self.0.push((name.into(), value.into()));
    }

    /// The first value under that name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter()
            .find(|(candidate, _)| candidate.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// All headers but those under that name.
    pub fn without(&self, name: &str) -> impl Iterator<Item = (&str, &str)> {
        self.iter().filter(move |(candidate, _)| !candidate.eq_ignore_ascii_case(name))
    }

    /// Whether a body with this `Content-Type` is MessagePack. Every other body is read as JSON.
    pub fn means_msgpack(content_type: Option<&str>) -> bool {
        let media_type = content_type.and_then(|it| it.split(';').next()).unwrap_or_default();
        // The ending covers `x-msgpack`, `vnd.msgpack` and `+msgpack`.
        let ending = media_type.trim().as_bytes().last_chunk::<7>();
        ending.is_some_and(|ending| ending.eq_ignore_ascii_case(b"msgpack"))
    }

    /// The size on the wire, which counts against the server's `max_payload`.
    pub fn wire_bytes(&self) -> usize {
        let lines = self.iter().map(|(name, value)| name.len() + ": ".len() + value.len() + 2);
        "NATS/1.0\r\n\r\n".len() + lines.sum::<usize>()
    }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        Self(
            pairs
                .into_iter()
                .map(|(name, value)| (Cow::Owned(name.into()), value.into()))
                .collect(),
        )
    }
}

impl IntoIterator for Headers {
    type Item = (Cow<'static, str>, String);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
