//! Faults of old servers that show only where storage is limited.
//!
//! - When NATS 2.9 refuses a write for the account's sake, it forgets the last message on that
//!   subject until the next write there. A compare-and-set then expects 0, and a new owner would take
//!   its journal for empty.
//! - Before 2.10.5, a full stream that should refuse a small message may drop its oldest instead.
//! - Before 2.9.15, the purge of one subject is never credited to the account.

use async_nats::ServerInfo;

use super::NatsStore;
use super::streams::version_of;
use crate::config::Storage;
use crate::protocol::Stream;
use crate::store::layout::Layout;
use crate::store::{Message, Result, Select, Store, StoreError, Stored};

const WITH_COMPARE_AND_SET: [Stream; 3] = [Stream::Cluster, Stream::Journal, Stream::Intake];
const REMEMBERS_LAST_FROM: [u32; 3] = [2, 10, 0];
const HOLDS_CAPS_FROM: [u32; 3] = [2, 10, 5];

/// Whether a stream at its cap loses nothing.
pub fn holds_caps(server: &ServerInfo) -> bool {
    version_of(server) >= HOLDS_CAPS_FROM
}

impl NatsStore {
    fn version(&self) -> [u32; 3] {
        version_of(&self.links().internal.latest().socket.server_info())
    }

    /// The last message on a subject for which the server has just named none.
    pub(super) async fn forgotten_last(
        &self,
        stream: Stream,
        subject: &str,
    ) -> Result<Option<Stored>> {
        if !WITH_COMPARE_AND_SET.contains(&stream) || self.version() >= REMEMBERS_LAST_FROM {
            return Ok(None);
        }
        let next = |from| self.jetstream.get(stream, Select::Next(subject, from), None);
        let Some(mut last) = next(1).await? else { return Ok(None) };
        let mut most = self.info(stream).await?.last_seq;
        while last.seq < most {
            let middle = last.seq.midpoint(most) + 1;
            match next(middle).await? {
                Some(later) => last = later,
                None => most = middle - 1,
            }
        }
        Ok(Some(last))
    }

    /// After a conflict: stores the message if the server has only forgotten the expected one.
    pub(super) async fn append_after_forgotten(
        &self,
        message: Message,
        expected: u64,
    ) -> Result<u64> {
        let (subject, names) = (&message.subject, self.names());
        let takes = |stream: &Stream| {
            let patterns = Layout::of(*stream, names, &Storage::default(), 0).subjects;
            patterns.iter().any(|it| subject.starts_with(it.trim_end_matches(['*', '>'])))
        };
        if self.version() < REMEMBERS_LAST_FROM
            && let Some(stream) = WITH_COMPARE_AND_SET.into_iter().find(takes)
            && self.jetstream.get(stream, Select::Last(subject), None).await?.is_none()
            && self.forgotten_last(stream, subject).await?.is_some_and(|it| it.seq == expected)
        {
            return Ok(self.append_all(vec![message.expecting(0)]).await.remove(0)?.seq);
        }
        Err(StoreError::Conflict)
    }

    /// For a namespace whose account, or whose events stream, has a limit.
    pub(super) fn limit_warning(&self) -> Option<String> {
        (self.version() < HOLDS_CAPS_FROM).then(|| {
            "this NATS is not safe near a limit of storage: a stream at its cap can drop its oldest \
             messages, and a full account stops all runs. Upgrade to 2.10.5 or newer."
                .into()
        })
    }
}
