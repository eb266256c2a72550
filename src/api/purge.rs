//! `purge`: erasing dead letters and history.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::dead::key_of;
use super::{Api, ApiError, Result, history};
use crate::model::{FunctionName, Time, parse_since};
use crate::node::Scan;
use crate::protocol::records::{PurgeReply, PurgeRequest};
use crate::protocol::{End, Stream, header};
use crate::store::{Select, Stored};

/// A call then says where to go on, well within its time.
const WORK_TIME: Duration = Duration::from_secs(4);
/// With NATS 10 ms away, this many erase 12,000 messages a second.
const DELETES_AT_ONCE: usize = 128;
const STREAMS: [Stream; 2] = [Stream::Dead, Stream::History];

impl Api {
    pub(super) async fn purge(&self, request: PurgeRequest) -> Result<PurgeReply> {
        let PurgeRequest { function, key, label, reason, before, after } = request;
        if function.is_none() && key.is_none() && reason.is_none() && before.is_none() {
            return Err(ApiError::invalid(
                "give at least one of `function`, `key`, `reason` and `before`",
            ));
        }
        // A function that was removed may have left letters, so the name need not be known.
        let function = function.map(|it| it.parse::<FunctionName>()).transpose();
        let function = function.map_err(|error| ApiError::invalid(error.to_string()))?;
        let before = before.map(|text| self.read_before(&text)).transpose()?;
        let mut done = read_after(after.as_deref())?;

        let is_covered = |stream, stored: &Stored| {
            let (its_function, its_key, its_label, its_reason) = if stream == Stream::Dead {
                let function = stored.headers.get(header::FUNCTION).and_then(|it| it.parse().ok());
                (
                    function,
                    key_of(stored),
                    header::label_of(&stored.headers),
                    stored.subject.rsplit('.').next(),
                )
            } else {
                let run = history::decode(stored)?;
                let reason =
                    if let End::Dead(reason) = run.end { Some(reason.as_str()) } else { None };
                (
                    Some(run.function),
                    Some(run.key).filter(|_| run.end != End::Filtered),
                    run.label,
                    reason,
                )
            };
            Ok((function.is_none() || function == its_function)
                && (key.is_none() || key == its_key)
                && (label.is_none() || label == its_label)
                && reason.is_none_or(|it| Some(it.as_str()) == its_reason))
        };
        let (deadline, mut counts, mut is_complete) = (Instant::now() + WORK_TIME, [0; 2], true);
        for (index, stream) in STREAMS.into_iter().enumerate() {
            let Some(through) = self.last_before(stream, before).await else { continue };
            let is_covered = |stored: &Stored| is_covered(stream, stored);
            counts[index] =
                self.erase(stream, &mut done[index], through, deadline, is_covered).await?;
            is_complete &= done[index] >= through;
        }
        let ([letters, history], next) =
            (counts, (!is_complete).then(|| format!("{}.{}", done[0], done[1])));
        Ok(PurgeReply { purged: letters + history, letters, history, next })
    }

    /// In `dead` and `audit`, `before` is a sequence. Taken for an age, one would erase nearly all.
    fn read_before(&self, text: &str) -> Result<Time> {
        let time = match text.trim().parse::<f64>() {
            Ok(_) => Err("give a number its unit, as in 30d, or give a time"),
            Err(_) => parse_since(text, self.node.now()),
        };
        time.map_err(|hint| ApiError::invalid(format!("cannot read `before`: {hint}")))
    }

    /// `None` if there is no such stream.
    async fn last_before(&self, stream: Stream, before: Option<Time>) -> Option<u64> {
        let nats = &self.node.nats;
        // A history outlasts the last function that had one.
        if stream == Stream::History && self.node.config().config.storage.history_max_age.is_none()
        {
            nats.once().info(stream).await.ok()?;
        }
        Some(match before {
            Some(time) => nats.first_since(stream, time).await - 1,
            None => nats.info(stream).await.last_seq,
        })
    }

    /// Erases the covered messages after the sequence `done`, and moves that on. Returns their count.
    async fn erase(
        &self,
        stream: Stream,
        done: &mut u64,
        through: u64,
        deadline: Instant,
        is_covered: impl Fn(&Stored) -> Result<bool>,
    ) -> Result<u64> {
        let nats = &self.node.nats;
        // As long as all messages from the stream's start are covered, one request removes many.
        let first = nats.get(stream, Select::Next(">", 1)).await;
        let mut is_at_start = first.is_some_and(|first| first.seq > *done);
        let (mut scan, mut count) = (Scan::new(nats, stream, None, *done, through).eager(), 0);
        while Instant::now() < deadline {
            let Some(messages) = scan.next().await else {
                *done = through;
                break;
            };
            let (mut leading, mut scattered) = (None, Vec::new());
            for stored in &messages {
                let is_covered = is_covered(stored)?;
                is_at_start &= is_covered;
                count += u64::from(is_covered);
                match is_at_start {
                    true => leading = Some(stored.seq),
                    false => scattered.extend(is_covered.then_some(stored.seq)),
                }
            }
            if let Some(last) = leading {
                nats.retry(|| nats.once().purge(stream, None, last + 1)).await;
            }
            let delete = |seq| nats.retry(move || nats.once().delete(stream, seq));
            stream::iter(scattered).for_each_concurrent(DELETES_AT_ONCE, delete).await;
            *done = messages.last().map_or(*done, |last| last.seq);
        }
        Ok(count)
    }
}

/// The sequences up to which an earlier call has dealt with each of [`STREAMS`].
fn read_after(after: Option<&str>) -> Result<[u64; 2]> {
    let read = |after: &str| {
        let (dead, history) = after.split_once('.')?;
        Some([dead.parse().ok()?, history.parse().ok()?])
            .filter(|it: &[u64; 2]| it.iter().all(|&seq| i64::try_from(seq).is_ok()))
    };
    after
        .map_or(Some([0; 2]), read)
        .ok_or_else(|| ApiError::invalid("`after` is the `next` of a reply"))
}
