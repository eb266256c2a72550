//! OpenTelemetry spans for a run's wait and for each of its attempts.
//!
//! A span is made only once it has ended, from the times in the records. So a waiting run holds
//! nothing for it, and its wait is whole even if it began on another node.

mod export;
mod ids;
mod queue;

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use lru::LruCache;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{Span, SpanBuilder, SpanKind, Status, TracerProvider};
use opentelemetry::{Array, Context, KeyValue, StringValue, Value};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

use self::ids::TraceOfRun;
use super::loss_count::LossCount;
use super::shard::{Delivery, Sent};
use crate::model::{FunctionName, Headers, RunId, Time};
use crate::protocol::{Entry, Fate};
use crate::shard::Record;
use crate::throttle::{AttemptId, AttemptOutcome, Destination, RunInfo, RunKey};

/// A hundred times the default `max_in_flight`, in about 50 MB. Attempts whose shard has moved to
/// another node never end here, and are the first to be forgotten.
const MAX_UNDER_WAY: usize = 100_000;

pub struct Traces {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
    losses: Arc<LossCount>,
    /// Each with its number, and with its run's 429s so far.
    under_way: Mutex<LruCache<AttemptId, (Traced, u32, u32)>>,
}

/// What all spans of one run share.
struct Traced {
    id: RunId,
    run: RunInfo,
    function: FunctionName,
    parent: Context,
    attributes: Vec<KeyValue>,
}

impl Traces {
    /// `None` unless the `OTEL_*` variables ask for traces. The error says why they cannot be had.
    pub fn from_env() -> Result<Option<Self>, String> {
        Ok(export::provider_from_env()?.map(|(provider, losses)| {
            let under_way = Mutex::new(LruCache::unbounded());
            Self { tracer: provider.tracer("weir"), provider, losses, under_way }
        }))
    }

    /// Sends the last spans. It blocks its thread for up to 5 s.
    pub fn shut_down(&self) {
        if let Err(error) = self.provider.shutdown() {
            tracing::warn!(%error, "the last spans were not exported");
        }
    }

    /// The spans that the receiver has not taken.
    pub fn lost_spans(&self) -> u64 {
        self.losses.count()
    }

    pub fn warning(&self) -> Option<String> {
        self.losses.warning()
    }

    pub(super) fn observe(&self, record: &Record, sent: &Sent) {
        // An attempt and the one that follows it may be in one record, so ends come first.
        for line in &record.lines {
            for ended in &line.notes.ended_attempts {
                let id = AttemptId {
                    run: RunKey::new(&line.id.function, ended.run),
                    since: ended.since,
                };
                let known = self.under_way.lock().unwrap().pop(&id);
                if let Some((traced, attempt, deferrals)) = known {
                    self.attempt(
                        &traced,
                        (attempt, deferrals),
                        ended.since..record.at,
                        ended.outcome,
                    );
                }
            }
        }
        for ((line, departure), entry) in record.departures().zip(&sent.entries) {
            let Some(entry) = entry.as_ref().filter(|it| matches!(it.fate, Fate::Run { .. }))
            else {
                continue;
            };
            let traced = || Traced::new(departure.run, entry);
            match departure.to {
                Destination::Runs if !sent.returned.contains(&departure.run.body) => {
                    self.wait(&traced(), departure.at, Status::Unset);
                }
                Destination::Dead { reason, attempts: 0, .. } => {
                    self.wait(&traced(), departure.at, Status::error(reason.as_str()));
                }
                Destination::Worker { attempt, deferrals }
                    if sent.deliveries.get(&line.function) != Some(&Delivery::NoWorkers) =>
                {
                    let (started, under_way) =
                        ((traced(), attempt, deferrals), &mut self.under_way.lock().unwrap());
                    if under_way.len() == MAX_UNDER_WAY {
                        under_way.pop_lru();
                    }
                    under_way.put(departure.attempt_id(&line.function), started);
                }
                _ => {}
            }
        }
    }

    fn wait(&self, traced: &Traced, until: Time, status: Status) {
        let blockers =
            traced.run.first_blockers.iter().map(|code| StringValue::from(code.as_str()));
        let blockers =
            KeyValue::new("weir.blockers", Value::Array(Array::String(blockers.collect())));
        self.span(
            traced,
            ("wait", SpanKind::Internal),
            traced.run.enqueued..until,
            vec![blockers],
            status,
        );
    }

    fn attempt(
        &self,
        traced: &Traced,
        (attempt, deferrals): (u32, u32),
        time: Range<Time>,
        outcome: AttemptOutcome,
    ) {
        use AttemptOutcome::*;
        let word: &'static str = outcome.into();
        let status = match outcome {
            NoWorkers => return,
            Failed | TimedOut => Status::error(word),
            Done | RateLimited | Requeued | NotAccepted | Lost => Status::Unset,
        };
        // After the other outcomes the first attempt is made again, so the run still waits.
        if (attempt, deferrals) == (1, 0)
            && matches!(outcome, Done | Failed | TimedOut | RateLimited)
        {
            self.wait(traced, time.start, Status::Unset);
        }
        let own = vec![
            KeyValue::new("weir.attempt", i64::from(attempt)),
            KeyValue::new("weir.outcome", word),
        ];
        self.span(traced, ("attempt", SpanKind::Client), time, own, status);
    }

    fn span(
        &self,
        traced: &Traced,
        (name, kind): (&str, SpanKind),
        time: Range<Time>,
        own: Vec<KeyValue>,
        status: Status,
    ) {
        TraceOfRun::set(traced.id);
        let mut span = SpanBuilder::from_name(format!("{name} {}", traced.function))
            .with_kind(kind)
            .with_start_time(SystemTime::from(time.start))
            .with_attributes(traced.attributes.iter().cloned().chain(own))
            .start_with_context(&self.tracer, &traced.parent);
        span.set_status(status);
        span.end_with_timestamp(time.end.max(time.start).into());
    }
}

impl Traced {
    fn new(run: RunInfo, entry: &Entry) -> Self {
        let attributes = [
            ("weir.function", Some(entry.function.to_string())),
            ("weir.run_id", Some(entry.run_id().to_string())),
            ("weir.key", Some(entry.key.as_str().into())),
            ("weir.label", entry.label().map(|label| label.as_str().into())),
        ];
        let attributes =
            attributes.into_iter().filter_map(|(name, value)| Some(KeyValue::new(name, value?)));
        let parent = TraceContextPropagator::new()
            .extract_with_context(&Context::new(), &Carrier(&entry.payload.headers));
        Self {
            id: entry.run_id(),
            run,
            function: entry.function.clone(),
            parent,
            attributes: attributes.collect(),
        }
    }
}

struct Carrier<'a>(&'a Headers);

impl Extractor for Carrier<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name)
    }

    fn keys(&self) -> Vec<&str> {
        self.0.iter().map(|(name, _)| name).collect()
    }
}
