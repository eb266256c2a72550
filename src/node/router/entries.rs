//! From a stored event to the runs and dead letters that it becomes.

use bytes::Bytes;

use super::decided;
use crate::config::{Classification, Notes, Verdict};
use crate::model::{DeadReason, Event, EventPosition, FunctionName, Key, RunId, Tag, Trigger};
use crate::node::RetryingStore;
use crate::node::routing::Routing;
use crate::protocol::{Entry, Fate, Incoming, Payload, bulk, header};
use crate::store::Stored;

/// The same bound as a key's. Each run carries the name in a header.
const MAX_EVENT_NAME_BYTES: usize = 1024;
const NO_ROOM: &str = "its headers leave no room for those of a run";

/// A stored message, whose `seq` is its number.
pub struct Source<'a> {
    stored: &'a Stored,
    incoming: Incoming<'a>,
    routing: &'a Routing,
    max_payload: usize,
}

/// Takes entries in order. Their positions have no index yet.
type Out<'a> = &'a mut dyn FnMut(Entry);

impl<'a> Source<'a> {
    pub fn new(stored: &'a Stored, routing: &'a Routing, nats: &RetryingStore) -> Self {
        let incoming = Incoming::read(nats.names(), &stored.subject, &stored.headers);
        Self { stored, incoming, routing, max_payload: nats.once().max_payload() }
    }

    pub fn most_verdicts(&self) -> usize {
        self.routing.most_verdicts(self.incoming.trigger())
    }

    /// Adds the entries of a message that holds one event.
    pub fn single(&self, out: Out) -> Notes {
        let event = self.whole();
        let Classification { verdicts, notes } =
            self.flaw().map_or_else(|| self.routing.classify(&event), malformed);
        self.add(&event, self.payload(&event, self.stored.body.clone()), verdicts, out);
        notes
    }

    /// Adds the entries of one line of a bulk message.
    pub fn line(&self, (number, body): (u32, Bytes), out: Out) -> Notes {
        let event =
            Event { headers: &self.incoming.headers_of_line(number), body: &body, ..self.whole() };
        let Classification { verdicts, notes } = self.routing.classify(&event);
        self.add(&event, self.payload(&event, body.clone()), verdicts, &mut |mut entry| {
            if let Fate::Dead { error, .. } = &mut entry.fate {
                let cause = bulk::within_line(error);
                *error = format!("{cause} (line {number} of its bulk message)");
            }
            out(entry);
        });
        notes
    }

    /// Adds the one dead letter of a bulk message that is refused as a whole.
    pub fn refuse(&self, error: String, out: Out) -> Notes {
        let (event, Classification { verdicts, notes }) = (self.whole(), malformed(error));
        let mut payload = self.payload(&event, self.stored.body.clone());
        payload.headers.push(header::BULK, "true");
        self.add(&event, payload, verdicts, out);
        notes
    }

    /// Why no line of this bulk message can be routed, as far as that shows without a look at them.
    pub fn bulk_flaw(&self) -> Option<String> {
        let Stored { headers, body, .. } = self.stored;
        let not_lines = |why| format!("a bulk message is JSON Lines in UTF-8, and {why}");
        let fits = self.payload(&self.whole(), Bytes::new()).fits(&Key::empty(), self.max_payload);
        let flaw = self.flaw().or_else(|| bulk::flaw(headers, body).map(not_lines));
        flaw.or_else(|| (!fits).then(|| NO_ROOM.into()))
    }

    /// Whether only [`Self::excess`] can tell that this bulk message is within its bound.
    pub fn may_exceed(&self) -> bool {
        self.most_lines().saturating_mul(self.most_verdicts()) > self.most_runs()
    }

    /// Says so if this bulk message gives more runs than it may. It classifies lines until the rest
    /// can make no difference.
    pub fn excess(&self) -> Option<String> {
        let (most, each, lines) = (self.most_runs(), self.most_verdicts(), self.most_lines());
        let mut runs = 0;
        for (number, body) in bulk::Lines::of(self.stored.body.clone()) {
            let headers = &self.incoming.headers_of_line(number);
            let event = Event { headers, body: &body, ..self.whole() };
            runs += self.routing.classify(&event).verdicts.len();
            if runs > most || runs + (lines - number as usize).saturating_mul(each) <= most {
                break;
            }
        }
        let with = if most < bulk::MAX_RUNS { " with such large headers" } else { "" };
        (runs > most).then(|| {
            format!("a bulk message{with} may start {most} runs at most: send fewer lines in each")
        })
    }

    fn most_lines(&self) -> usize {
        1 + memchr::memchr_iter(b'\n', &self.stored.body).count()
    }

    fn most_runs(&self) -> usize {
        bulk::MAX_RUNS.min(bulk::MAX_HEADER_COPIES_BYTES / self.stored.headers.wire_bytes())
    }

    fn whole(&self) -> Event<'_> {
        self.incoming.event(&self.stored.body, self.stored.at)
    }

    /// The name of the event or of the function, and whether it is a function's.
    fn name(&self) -> (&str, bool) {
        match self.incoming.trigger() {
            Trigger::Event(name) => (name, false),
            Trigger::Start(function) | Trigger::Replay { function, .. } => (function, true),
        }
    }

    fn flaw(&self) -> Option<String> {
        if self.stored.unreadable_headers.is_some() {
            Some("a header is not text, or has a name that NATS clients cannot send".into())
        } else {
            (self.name().0.len() > MAX_EVENT_NAME_BYTES)
                .then(|| format!("the event's name is longer than {MAX_EVENT_NAME_BYTES} bytes"))
        }
    }

    fn payload(&self, event: &Event, body: Bytes) -> Payload {
        let payload = Payload::of(event, body, self.incoming.replay_of);
        match &self.stored.unreadable_headers {
            Some(block) => payload.with_raw_headers(block),
            None => payload,
        }
    }

    fn add(&self, event: &Event, mut payload: Payload, mut verdicts: Vec<Verdict>, out: Out) {
        let decided = decided::settle(self.incoming.decided, &mut verdicts);
        // The dead letter names a function that does not exist yet, so it can be replayed once it does.
        if let (name, true) = self.name()
            && matches!(verdicts[..], [Verdict::Dead { function: None, .. }])
            && name.parse::<FunctionName>().is_ok()
        {
            payload.headers.push(header::FUNCTION, header::defuse(name));
        }
        let payloads = std::iter::repeat_n(payload, verdicts.len());
        let is_shared = verdicts.len() > 1;
        let entries = verdicts.into_iter().zip(payloads).map(|(verdict, mut payload)| {
            let (function, key, fate, label) = match verdict {
                Verdict::Run { line, rank, weight, mut extras, label } => {
                    if let Trigger::Start(_) = event.trigger {
                        extras.caller =
                            event.headers.get(header::CALLER).map_or(Tag::NONE, Tag::of);
                    }
                    (line.function, line.key, Fate::Run { rank, weight, extras }, label)
                }
                Verdict::Dead { function, key, reason, error } => {
                    let function = function.unwrap_or_else(FunctionName::none);
                    let label = self.routing.live.config.label(&function, event);
                    (function, key, Fate::Dead { reason, error }, label)
                }
                Verdict::Filtered(function) => {
                    payload.body = Bytes::new();
                    (function, Key::empty(), Fate::Filtered, None)
                }
            };
            if let Some(label) = label {
                payload.headers.push(header::LABEL, header::encode_key(label.as_str()));
            }
            // The replay of an event that reached no function may start several, whose runs need an
            // id each. The id of a line has too short a tag for that, so its runs get new ones.
            if is_shared {
                let single = payload.replay_of.filter(|id| id.event().index() == 0);
                payload.replay_of =
                    single.map(|id| RunId::new(id.enqueued(), id.event(), &function));
            }
            if let Some(decided) = decided.as_ref().filter(|_| function == FunctionName::none()) {
                payload.headers.push(header::DECIDED, decided);
            }
            let position = EventPosition::of(self.stored.seq);
            let entry = Entry { function, key, event: position, enqueued: event.at, fate, payload };
            if entry.payload.fits(&entry.key, self.max_payload) {
                return entry;
            }
            let fate = match entry.fate {
                ended @ (Fate::Dead { .. } | Fate::Filtered) => ended,
                Fate::Run { .. } => {
                    Fate::Dead { reason: DeadReason::Malformed, error: NO_ROOM.into() }
                }
            };
            let payload = Payload::folded(event, self.stored.unreadable_headers.as_deref());
            Entry { key: Key::empty(), fate, payload, ..entry }
        });
        entries.for_each(out);
    }
}

fn malformed(error: String) -> Classification {
    let verdict =
        Verdict::Dead { function: None, key: Key::empty(), reason: DeadReason::Malformed, error };
    Classification { verdicts: vec![verdict], notes: Notes::default() }
}
