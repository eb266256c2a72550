//! `submit`: one run, and what became of it.

mod callers;
mod wait;

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

pub use self::callers::Callers;
use super::explain::CANCELLED;
use super::load::{Kind, Ticket};
use super::reservations::BYTES_PER_WAIT;
use super::verb::CALL_TIMEOUT;
use super::{Api, ApiError, Result};
use crate::cluster::ShardId;
use crate::config::Verdict;
use crate::model::{
    DeadReason, EventPosition, FunctionName, Headers, Key, LineId, OverLimit, RunId, Tag, Time,
};
use crate::node::Unanswered;
use crate::protocol::api::{RunState, SubmitReply, SubmitRequest};
use crate::protocol::limits::MAX_WAIT;
use crate::protocol::shard::{Arrival, GetArrival};
use crate::protocol::{Incoming, Payload, Stream, header};
use crate::store::{Ack, Message, is_header_name};

/// An id may be as long as a key.
const MAX_ID_BYTES: usize = 1024;
/// A pool usually decides within milliseconds, and gets about 2 seconds in all.
const POOL_PAUSES_MS: [u64; 8] = [1, 3, 10, 30, 100, 300, 500, 1000];

/// A run whose event is stored.
struct Submitted {
    id: RunId,
    line: LineId,
    event_id: Option<String>,
    /// An earlier call has stored the event.
    is_repeat: bool,
}

impl Submitted {
    fn reply(&self, state: RunState) -> SubmitReply {
        SubmitReply { run_id: self.id, state, blockers: Vec::new(), error: None, result: None }
    }
}

impl Api {
    pub(super) async fn submit(
        &self,
        request: SubmitRequest,
        ticket: &mut Ticket,
    ) -> Result<SubmitReply> {
        let (wait, began) = (request.wait.filter(|it| !it.is_zero()), Instant::now());
        if wait > Some(MAX_WAIT) {
            return Err(ApiError::invalid(
                "`wait` is at most 5 minutes; use `history` for longer runs",
            ));
        }
        let stored = async {
            let function = self.function(&request.function).await?;
            let (event, caller) = self.event_of(&function, request)?;
            let waiter = match (wait, caller) {
                (None, _) => None,
                (Some(_), None) => {
                    return Err(ApiError::invalid(format!(
                        "`{function}` has no `worker`, so its runs have no end to `wait` for"
                    )));
                }
                (Some(_), Some(caller)) => {
                    let permits = self
                        .waiting
                        .try_acquire_many(1 + (event.body.len() / BYTES_PER_WAIT) as u32);
                    let permits = permits.map_err(|_| self.load.refuse(Kind::Events))?;
                    Some((self.callers.add(&self.node.nats, caller).await, permits))
                }
            };
            let run = self.store(function, event).await?;
            let reply = self.reply_on_arrival(&run, wait.is_some()).await?;
            Ok((run, reply, waiter))
        };
        let late = |_| ApiError::unavailable("JetStream did not answer in time; try again");
        let (run, reply, waiter) = timeout(CALL_TIMEOUT, stored).await.map_err(late)??;
        let (Some((caller, _permits)), Some(wait), RunState::Waiting | RunState::Admitted) =
            (waiter, wait, reply.state)
        else {
            return Ok(reply);
        };
        // Waits have a bound of their own, and so keep out no call that is answered at once.
        ticket.give_back();
        self.wait_for_end(&run, caller, began + wait).await.unwrap_or(Ok(reply))
    }

    /// The event, and the tag under which its run's outcome will come if anybody may wait for it.
    fn event_of(
        &self,
        function: &FunctionName,
        request: SubmitRequest,
    ) -> Result<(Message, Option<Tag>)> {
        let subject = self.node.names().start(function);
        let mut headers = run_headers(request.headers.unwrap_or_default(), &self.trace)?;
        let id = request.id.map(|id| message_id(&subject, &id)).transpose()?;
        // A later call with the same id may wait, even if this one does not.
        let caller = match &id {
            _ if self.with_function(function, |it| it.policy.worker.is_none()) => None,
            Some(id) => Some(Tag::of(id).to_bits().to_string()),
            None => request.wait.map(|_| fastrand::u64(..).to_string()),
        };
        id.iter().for_each(|id| headers.push(header::MESSAGE_ID, id));
        caller.iter().for_each(|caller| headers.push(header::CALLER, caller));
        let body = request.data.as_deref().map_or("{}", |data| data.get()).to_owned();
        Ok((Message { headers, ..Message::new(subject, body) }, caller.as_deref().map(Tag::of)))
    }

    async fn store(&self, function: FunctionName, message: Message) -> Result<Submitted> {
        let (nats, subject) = (&self.node.nats, message.subject.clone());
        self.line_of(&function, &message.headers, &message.body, self.node.now()).await?;
        let bytes = message.headers.wire_bytes() + message.body.len();
        let unknown = || ApiError::unavailable("JetStream did not confirm the event; try again");
        let Ack { seq, duplicate: is_repeat } =
            nats.once().append_all(vec![message]).await.pop().ok_or_else(unknown)??;

        // The event is read back for its time, and because an earlier one may have had this id.
        let event = nats.get_sized(Stream::Events, seq, bytes).await.ok_or_else(|| {
            ApiError::new(409, "the event is stored and routed, but its run id is out of reach")
        })?;
        if event.subject != subject {
            return Err(ApiError::new(409, "an event for something else has that id"));
        }
        let position = EventPosition::of(self.node.number_of(&event).await?);
        let line = self.line_of(&function, &event.headers, &event.body, event.at).await?;
        let event_id =
            event.headers.get(header::MESSAGE_ID).and_then(|id| header::unscoped_id(&subject, id));
        Ok(Submitted {
            id: RunId::new(event.at, position, &function),
            line,
            event_id: event_id.map(Into::into),
            is_repeat,
        })
    }

    async fn arrival(&self, run: &Submitted) -> std::result::Result<Arrival, Unanswered> {
        let (shard, event) = (ShardId::of(&run.line, self.node.shards), run.id.event());
        let is_limited = self.node.config().config.pool_of(&run.line.function).is_some();
        let barrier = self.node.barrier_after(event.sequence()).await?;
        let mut pauses = POOL_PAUSES_MS.into_iter().filter(|_| is_limited);
        loop {
            let query = GetArrival { line: run.line.clone(), event };
            match (self.node.query(shard, &barrier, query).await, pauses.next()) {
                // If a run waits without a blocker, its pool has yet to decide.
                (Ok(Arrival::Waiting(blockers)), Some(pause)) if blockers.is_empty() => {
                    sleep(Duration::from_millis(pause)).await
                }
                (outcome, _) => return outcome,
            }
        }
    }

    /// A caller that `waits` is told `dead` of a run that had joined its line, and others `rejected`.
    async fn reply_on_arrival(&self, run: &Submitted, waits: bool) -> Result<SubmitReply> {
        let undecided = || {
            ApiError::unavailable(format!(
                "the run {} is stored, but its outcome is not known yet",
                run.id
            ))
        };
        let may_wait =
            self.with_function(&run.line.function, |it| it.policy.over_limit == OverLimit::Delay);
        let dead = |state, error| SubmitReply { error: Some(error), ..run.reply(state) };
        let in_line = if waits { RunState::Dead } else { RunState::Rejected };
        Ok(match self.arrival(run).await {
            Ok(Arrival::Admitted | Arrival::Started) => run.reply(RunState::Admitted),
            Ok(Arrival::Waiting(blockers)) => {
                SubmitReply { blockers, ..run.reply(RunState::Waiting) }
            }
            Ok(Arrival::Rejected(blocker)) => {
                SubmitReply { blockers: vec![blocker], ..run.reply(RunState::Rejected) }
            }
            Ok(Arrival::Cancelled) => dead(in_line, CANCELLED.into()),
            Ok(Arrival::Gone) => {
                let found = self.dead_letter_of(run.id).await;
                let is = |letter: &str, reason: DeadReason| letter == reason.as_str();
                match found.items.first() {
                    Some(it)
                        if is(&it.reason, DeadReason::Rejected)
                            || is(&it.reason, DeadReason::Overflow) =>
                    {
                        dead(RunState::Rejected, it.cause())
                    }
                    Some(it) if waits || !is(&it.reason, DeadReason::Failed) => {
                        dead(in_line, it.cause())
                    }
                    None if found.next.is_some() && !waits => return Err(undecided()),
                    _ => run.reply(RunState::Admitted),
                }
            }
            // The router or the shard is behind.
            Err(_) if may_wait || waits => run.reply(RunState::Waiting),
            Err(_) => return Err(undecided()),
        })
    }

    /// Returns the line that the router will choose, or refuses a run that could never start.
    async fn line_of(
        &self,
        function: &FunctionName,
        headers: &Headers,
        body: &[u8],
        at: Time,
    ) -> Result<LineId> {
        let subject = self.node.names().start(function);
        let incoming = Incoming::read(self.node.names(), &subject, headers);
        let event = incoming.event(body, at);
        if !Payload::of(&event, Default::default(), None)
            .fits(&Key::empty(), self.node.nats.once().max_payload())
        {
            return Err(ApiError::new(413, "`headers` leave no room for those of a run"));
        }
        let verdict = self.node.config().config.classify(&event).verdicts.pop();
        let unknown = || ApiError::not_found(format!("there is no function {function}"));
        match self.weigh(verdict.ok_or_else(unknown)?, &event).await? {
            Verdict::Run { line, .. } => Ok(line),
            Verdict::Filtered(_) => unreachable!("a direct start skips the `if`"),
            Verdict::Dead { reason, error, .. } => {
                Err(ApiError::invalid(format!("{}: {error}", reason.as_str())))
            }
        }
    }
}

/// The caller's headers, and the trace context of its call unless those have one.
fn run_headers(given: BTreeMap<String, String>, trace: &Headers) -> Result<Headers> {
    for (name, value) in &given {
        let flaw = match () {
            () if !is_header_name(name) => "a name is printable ASCII without spaces and colons",
            () if header::is_reserved(name) => "names that begin with Nats- or Weir- are reserved",
            () if value.contains(|it: char| it.is_control() && it != '\t') => {
                "a value is one line of text"
            }
            () => continue,
        };
        return Err(ApiError::invalid(format!("cannot send the header {name:?}: {flaw}")));
    }
    let has_trace = given.keys().any(|name| name.eq_ignore_ascii_case("traceparent"));
    let mut headers = if has_trace { Headers::default() } else { trace.clone() };
    given
        .iter()
        .for_each(|(name, value)| headers.push(header::defuse(name), header::defuse(value)));
    Ok(headers)
}

pub(super) fn message_id(subject: &str, id: &str) -> Result<String> {
    if id.trim().is_empty() || id.len() > MAX_ID_BYTES || id.contains(char::is_control) {
        return Err(ApiError::invalid(format!("an id is one line of 1 to {MAX_ID_BYTES} bytes")));
    }
    Ok(header::scoped_id(subject, id))
}
