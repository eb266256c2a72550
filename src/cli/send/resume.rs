//! Where an interrupted `weir send` goes on.

use std::fmt;
use std::str::FromStr;

use ulid::Ulid;

/// Written as `7`, or with a doubt as `7-1006.<ULID>`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Resume {
    /// The first line or row that is not known to be stored.
    pub first: u64,
    pub doubt: Option<Doubt>,
}

/// Events that may be stored. They are sent again in the same messages with the same ids, so
/// JetStream ignores those that it has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Doubt {
    /// The last line or row that was sent.
    pub last: u64,
    /// What the ids were made from.
    pub ids: Ulid,
}

impl fmt::Display for Resume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.first)?;
        self.doubt.map_or(Ok(()), |Doubt { last, ids }| write!(f, "-{last}.{ids}"))
    }
}

impl FromStr for Resume {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let doubt = |text: &str| {
            let (last, ids) = text.split_once('.')?;
            Some(Doubt { last: last.parse().ok()?, ids: ids.parse().ok()? })
        };
        let resume = || match text.trim().split_once('-') {
            None => Some(Self { first: text.trim().parse().ok()?, doubt: None }),
            Some((first, rest)) => {
                Some(Self { first: first.parse().ok()?, doubt: Some(doubt(rest)?) })
            }
        };
        resume().ok_or("give the number of a line or a row, or the value that `weir send` printed")
    }
}
