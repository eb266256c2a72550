//! The streams and subjects of one namespace.

use std::fmt;

use crate::cluster::{Incarnation, Role, ShardId};
use crate::model::{DeadReason, FunctionName, Namespace, Trigger};
use crate::throttle::BodyLog;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stream {
    Events,
    Runs,
    Dead,
    /// Chunks of runs on their way to the shards, and the bodies of those that wait.
    Intake,
    Journal,
    Audit,
    /// The KV bucket.
    Cluster,
    /// How runs have ended. It is created only once a function has `history`.
    History,
}

impl Stream {
    /// Those that every namespace has.
    pub const ALL: [Self; 7] = [
        Self::Cluster,
        Self::Journal,
        Self::Intake,
        Self::Runs,
        Self::Dead,
        Self::Audit,
        Self::Events,
    ];

    /// Whether its messages hold the bodies of events or results, and so may be as large as NATS allows.
    pub fn holds_bodies(self) -> bool {
        matches!(self, Self::Events | Self::Runs | Self::Dead | Self::Intake | Self::History)
    }
}

/// Makes the names. Where a method takes any printable value, `"*"` or `">"` gives the wildcard.
#[derive(Clone, Debug)]
pub struct Names {
    namespace: Namespace,
}

impl Names {
    pub fn new(namespace: Namespace) -> Self {
        Self { namespace }
    }

    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    pub fn stream(&self, stream: Stream) -> String {
        let upper = self.namespace.as_str().to_uppercase();
        match stream {
            Stream::Events => format!("{upper}_EVENTS"),
            Stream::Runs => format!("{upper}_RUNS"),
            Stream::Dead => format!("{upper}_DEAD"),
            Stream::Intake => format!("{upper}_INTAKE"),
            Stream::Journal => format!("{upper}_JOURNAL"),
            Stream::Audit => format!("{upper}_AUDIT"),
            Stream::History => format!("{upper}_HISTORY"),
            Stream::Cluster => format!("KV_{}", self.bucket()),
        }
    }

    pub fn bucket(&self) -> String {
        format!("{}_CLUSTER", self.namespace.as_str().to_uppercase())
    }

    pub fn event(&self, name: &str) -> String {
        self.subject("events", name)
    }

    pub fn start(&self, function: impl fmt::Display) -> String {
        self.subject("start", function)
    }

    /// The subject for many events of the kind that `subject` takes one of.
    pub fn in_bulk(&self, subject: &str) -> String {
        subject.replacen('.', ".bulk.", 1)
    }

    /// For messages that tell which permissions bulk needs.
    pub fn bulk_patterns(&self) -> String {
        format!("{} and {}", self.in_bulk(&self.event(">")), self.in_bulk(&self.start("*")))
    }

    /// Where a dead letter is stored in the events stream, to run again. Publishers may not use it.
    pub fn replay(&self, letter: impl fmt::Display) -> String {
        self.subject("internal.replay", letter)
    }

    /// What a publisher asks for on this subject. [`super::Incoming`] also knows replays.
    pub(super) fn trigger<'a>(&self, subject: &'a str) -> Option<Trigger<'a>> {
        let rest = subject.strip_prefix(self.namespace.as_str())?;
        let rest = rest.strip_prefix(".bulk").unwrap_or(rest);
        let event = rest.strip_prefix(".events.").map(Trigger::Event);
        event.or_else(|| rest.strip_prefix(".start.").map(Trigger::Start))
    }

    pub fn is_bulk(&self, subject: &str) -> bool {
        subject.strip_prefix(self.namespace.as_str()).is_some_and(|it| it.starts_with(".bulk."))
    }

    pub fn admitted(&self, function: &str) -> String {
        // This is called for every run, and `concat` is faster than `format!`.
        [self.namespace.as_str(), ".admitted.", function].concat()
    }

    /// Where JetStream repeats each run that it has stored.
    pub fn runs(&self, function: impl fmt::Display) -> String {
        self.subject("runs", function)
    }

    pub fn work(&self, function: &FunctionName) -> String {
        self.subject("work", function)
    }

    /// Workers reply below this subject, so that the reply reaches whichever node has the shard by
    /// then.
    pub fn replies(&self, shard: ShardId) -> String {
        self.subject("replies", shard)
    }

    pub fn dead(&self, reason: DeadReason) -> String {
        self.subject("dead", reason.as_str())
    }

    pub fn all_dead(&self) -> String {
        self.subject("dead", "*")
    }

    pub fn done(&self, function: &str) -> String {
        [self.namespace.as_str(), ".done.", function].concat()
    }

    pub fn history(&self, bucket: impl fmt::Display) -> String {
        self.subject("internal.history", bucket)
    }

    /// Where a shard tells all nodes the outcome of a run that a caller of `submit` may wait for.
    pub fn outcomes(&self, caller: impl fmt::Display) -> String {
        self.subject("internal.outcomes", caller)
    }

    pub fn api(&self, verb: &str) -> String {
        self.subject("api", verb)
    }

    pub fn signal(&self, kind: &str) -> String {
        self.subject("signals", kind)
    }

    pub fn audit(&self, what: &str) -> String {
        self.subject("internal.audit", what)
    }

    pub fn body_log(&self, body_log: BodyLog, shard: impl fmt::Display) -> String {
        match body_log {
            BodyLog::Intake => self.subject("internal.intake", shard),
            BodyLog::Kept => self.subject("internal.kept", shard),
        }
    }

    /// Where the router stores the chunks that one chunk of the intake then lists.
    pub fn attachments(&self, shard: ShardId) -> String {
        self.body_log(BodyLog::Intake, format_args!("{shard}-attached"))
    }

    /// Where JetStream repeats each chunk that it has stored on the intake body log.
    pub fn arrivals(&self, shard: impl fmt::Display) -> String {
        self.subject("internal.arrivals", shard)
    }

    pub fn journal(&self, shard: impl fmt::Display) -> String {
        self.subject("internal.journal", shard)
    }

    /// Where the holder of a role takes requests from other nodes.
    pub fn role(&self, role: Role) -> String {
        self.subject("internal.role", role)
    }

    /// Pools reply to the shards of one process below this subject.
    pub fn pool_replies(&self, incarnation: Incarnation) -> String {
        self.subject("internal.pool_replies", incarnation)
    }

    /// Where nodes tell each other of attempts that went silent.
    pub fn silences(&self) -> String {
        self.subject("internal", "silences")
    }

    /// Where one process answers the pings of its peers.
    pub fn node(&self, incarnation: Incarnation) -> String {
        self.subject("internal.node", incarnation)
    }

    /// A key of the KV bucket.
    pub fn key(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.bucket())
    }

    /// Where JetStream repeats each value that it has stored under that key.
    pub fn changes(&self, key: &str) -> String {
        self.subject("internal.changes", key)
    }

    fn subject(&self, kind: &str, rest: impl fmt::Display) -> String {
        format!("{}.{kind}.{rest}", self.namespace)
    }
}
