//! Where a page of `list` begins.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::{EventPosition, Key, RunId};

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "`after` is a position or a run id, or the `next` of a reply")]
pub enum Cursor {
    Position(u64),
    Run(RunId),
    Bookmark(Bookmark),
}

/// A point among all of a function's runs. Its text is safe in a shell and in a URL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Bookmark {
    pub key: Key,
    /// The last position of that key's line that has been shown.
    pub position: u64,
    /// The first of the key's started runs to show, or `None` if all of them have been shown.
    pub started_from: Option<EventPosition>,
}

impl Bookmark {
    /// Makes the bookmark that a plain position stands for. Only a first page shows started runs.
    pub fn behind(key: Key, position: u64) -> Self {
        Self { key, position, started_from: (position == 0).then_some(EventPosition::FIRST) }
    }

    /// Returns a plain position if that means the same in a request that implies this key.
    pub fn into_cursor(self, implied: &Key) -> Cursor {
        match self == Self::behind(implied.clone(), self.position) {
            true => Cursor::Position(self.position),
            false => Cursor::Bookmark(self),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let [position, started_from, key] = Vec::from_iter(text.split('.'))[..] else {
            return None;
        };
        let started_from = if started_from == "-" {
            None
        } else {
            Some(EventPosition::from_bits(started_from.parse().ok()?))
        };
        let key = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(key).ok()?).ok()?;
        let key = (key.len() <= Key::MAX_BYTES).then(|| key.as_str().into())?;
        Some(Self { key, position: position.parse().ok()?, started_from })
    }
}

impl From<Bookmark> for String {
    fn from(Bookmark { key, position, started_from }: Bookmark) -> Self {
        let started_from = started_from.map_or("-".into(), |event| event.to_bits().to_string());
        format!("{position}.{started_from}.{}", BASE64_URL_SAFE_NO_PAD.encode(key.as_str()))
    }
}

impl TryFrom<String> for Bookmark {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("it is not the `next` of a reply")
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let position = text.trim().parse().ok().map(Self::Position);
        let cursor = position.or_else(|| text.parse().ok().map(Self::Run));
        let cursor = cursor.or_else(|| Bookmark::parse(text.trim()).map(Self::Bookmark));
        cursor.ok_or("give a position or a run id, or what the last page said")
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Position(position) => position.fmt(f),
            Self::Run(run) => run.fmt(f),
            Self::Bookmark(bookmark) => String::from(bookmark.clone()).fmt(f),
        }
    }
}
