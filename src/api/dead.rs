//! Finding dead letters, for the verbs `dead`, `explain` and `submit`, and for `weir dead`.

use std::sync::Arc;
use std::time::SystemTime;

use clap::builder::PossibleValuesParser;
use futures_util::{FutureExt, stream};
use serde_json::Value;

use super::page::page_size;
use super::search::{Found, Search};
use super::{Api, Result};
use crate::client;
use crate::model::{DeadReason, FunctionName, Headers, Key, RunId, Time, parse_since};
use crate::node::{RetryingStore, Scan};
use crate::protocol::records::{DeadLetter, DeadReply, DeadRequest};
use crate::protocol::{Names, Stream, header};
use crate::store::{Store, Stored};

/// With previews of this size, a page of 1,000 dead letters still fits a message of 1 MiB.
const PREVIEW_BYTES: usize = 300;

/// Which dead letters are wanted. The doc comments of the fields are the help of `weir dead`.
#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Filters")]
pub struct DeadFilter {
    /// Only letters that died for this reason
    #[arg(long, value_parser = PossibleValuesParser::new(DeadReason::ALL.map(DeadReason::as_str)))]
    reason: Option<String>,

    /// Only runs of this function
    #[arg(long, value_name = "NAME")]
    #[arg(value_parser = |text: &str| text.parse().map(|name: FunctionName| name.to_string()))]
    function: Option<String>,

    /// Only runs with this key; "" is the empty key
    #[arg(long, allow_hyphen_values = true)]
    key: Option<Key>,

    /// Only runs with this label
    #[arg(long, allow_hyphen_values = true)]
    label: Option<Key>,

    /// Only letters since then: an age such as 2h, or a time such as 2030-01-31T12:00:00+01:00
    #[arg(long, value_name = "AGE|TIME")]
    #[arg(value_parser = |text: &str| parse_since(text, SystemTime::now().into()))]
    since: Option<Time>,

    /// Only this run
    #[arg(long, value_name = "ID")]
    run_id: Option<RunId>,
}

impl DeadFilter {
    /// Reads the matching dead letters in chunks, which may be empty, and needs no node. It stops
    /// at the sequence `through`, or else a replay that dies again would be read again for ever.
    pub fn oldest_first(
        &self,
        store: Arc<dyn Store>,
        through: u64,
    ) -> impl futures_util::Stream<Item = Vec<Stored>> {
        let open = async move {
            let nats = RetryingStore::new(store);
            let after = match self.since {
                Some(since) => nats.first_since(Stream::Dead, since).await - 1,
                None => 0,
            };
            let scan =
                Scan::new(&nats, Stream::Dead, Some(self.pattern(nats.names())), after, through);
            stream::unfold(scan.eager(), move |mut scan| async move {
                let mut chunk = scan.next().await?;
                chunk.retain(|dead| self.matches(dead));
                Some((chunk, scan))
            })
        };
        open.flatten_stream()
    }

    fn pattern(&self, names: &Names) -> String {
        names.all_dead().replace('*', self.reason.as_deref().unwrap_or("*"))
    }

    /// Checks the headers. The reason and the time decide which messages are read at all.
    fn matches(&self, dead: &Stored) -> bool {
        self.function.as_deref().is_none_or(|it| dead.headers.get(header::FUNCTION) == Some(it))
            && (self.key.is_none() || self.key == key_of(dead))
            && (self.label.is_none() || self.label == header::label_of(&dead.headers))
            && (self.run_id.is_none() || self.run_id == run_of(dead))
    }
}

impl Api {
    pub(super) async fn dead(&self, request: DeadRequest) -> Result<DeadReply> {
        let DeadRequest { reason, function, key, label, before, count } = request;
        let reason = reason.map(|reason| reason.as_str().into());
        let filter = DeadFilter { reason, function, key, label, ..DeadFilter::default() };
        let found = self.find_dead(filter, before, page_size(count, 50)?).await;
        Ok(DeadReply { letters: found.items, next: found.next })
    }

    /// Searches for the latest dead letter of a run.
    pub(super) async fn dead_letter_of(&self, run: RunId) -> Found<DeadLetter> {
        let filter =
            DeadFilter { run_id: Some(run), since: Some(run.enqueued()), ..Default::default() };
        self.find_dead(filter, None, 1).await
    }

    async fn find_dead(
        &self,
        filter: DeadFilter,
        before: Option<u64>,
        count: usize,
    ) -> Found<DeadLetter> {
        let (pattern, since) = (filter.pattern(self.node.names()), filter.since);
        let search = Search { stream: Stream::Dead, pattern, before, since, count };
        self.search(search, |dead| filter.matches(dead).then(|| describe(dead))).await
    }
}

impl DeadLetter {
    pub(super) fn cause(&self) -> String {
        format!("{}: {}", self.reason, self.error.as_deref().unwrap_or_default())
    }
}

pub fn run_of(dead: &Stored) -> Option<RunId> {
    dead.headers.get(header::RUN_ID)?.parse().ok()
}

/// An event that reached no function has no key, which differs from the empty key.
pub fn key_of(dead: &Stored) -> Option<Key> {
    dead.headers.get(header::FUNCTION)?;
    Some(header::decode_key(dead.headers.get(header::KEY)).as_ref().into())
}

fn describe(dead: &Stored) -> DeadLetter {
    let text = |name| dead.headers.get(name).map(String::from);
    DeadLetter {
        sequence: dead.seq,
        at: dead.at,
        reason: dead.subject.rsplit('.').next().unwrap_or_default().into(),
        error: text(header::ERROR),
        function: text(header::FUNCTION),
        key: key_of(dead),
        run_id: run_of(dead),
        event: text(header::EVENT),
        event_id: text(header::EVENT_ID),
        label: header::label_of(&dead.headers),
        preview: preview(dead),
    }
}

fn preview(dead: &Stored) -> String {
    let is_msgpack = Headers::means_msgpack(dead.headers.get("Content-Type"));
    let unpacked = is_msgpack.then(|| client::from_msgpack::<Value>(&dead.body));
    let unpacked = unpacked.and_then(|data| Some(data.ok()?.to_string()));
    let body = unpacked.as_ref().map_or(&dead.body[..], String::as_bytes);
    let start = String::from_utf8_lossy(&body[..body.len().min(PREVIEW_BYTES)]);
    format!("{start}{}", if body.len() > PREVIEW_BYTES { "…" } else { "" })
}
