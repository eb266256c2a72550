//! Message headers.

use std::borrow::Cow;
use std::fmt;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// About the size of a header that Weir adds.
const USUAL_BYTES: usize = 48;

/// Names and values in order. A name may repeat, and lookups ignore its letter case.
///
/// They share one buffer, because each run has half a dozen and an allocation for each is costly.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Headers {
    text: String,
    /// Where each header's name and its value end in `text`.
    ends: Vec<(usize, usize)>,
}

impl Headers {
    /// A copy that takes `more` without growing.
    pub fn with_room_for(&self, more: usize) -> Self {
        let mut text = String::with_capacity(self.text.len() + more * USUAL_BYTES);
        let mut ends = Vec::with_capacity(self.ends.len() + more);
        text.push_str(&self.text);
        ends.extend_from_slice(&self.ends);
        Self { text, ends }
    }

    pub fn push(&mut self, name: impl AsRef<str>, value: impl AsRef<str>) {
        let (name, value) = (name.as_ref(), value.as_ref());
        self.text.reserve(name.len() + value.len());
        self.text.extend([name, value]);
        self.ends.push((self.text.len() - value.len(), self.text.len()));
    }

    /// The first value under that name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter()
            .find(|(candidate, _)| candidate.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let mut start = 0;
        self.ends.iter().map(move |&(name_end, end)| {
            let name = std::mem::replace(&mut start, end)..name_end;
            (&self.text[name], &self.text[name_end..end])
        })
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
        "NATS/1.0\r\n\r\n".len() + self.bytes_with(": \r\n".len())
    }

    /// The size of the names and values, with `extra` bytes for each header.
    pub fn bytes_with(&self, extra: usize) -> usize {
        self.text.len() + extra * self.ends.len()
    }
}

impl<N: AsRef<str>, V: AsRef<str>> FromIterator<(N, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let mut headers = Self::default();
        pairs.into_iter().for_each(|(name, value)| headers.push(name, value));
        headers
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// As a list of pairs.
impl Serialize for Headers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Pair<'a>(#[serde(borrow)] Cow<'a, str>, #[serde(borrow)] Cow<'a, str>);

        struct Pairs;
        impl<'de> Visitor<'de> for Pairs {
            type Value = Headers;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list of names and values")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut pairs: A) -> Result<Headers, A::Error> {
                let mut headers = Headers::default();
                while let Some(Pair(name, value)) = pairs.next_element()? {
                    headers.push(name, value);
                }
                Ok(headers)
            }
        }
        deserializer.deserialize_seq(Pairs)
    }
}
