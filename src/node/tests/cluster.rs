//! Nodes that share one NATS in memory, and that start and end as processes do.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::log;
use crate::api::Api;
use crate::model::Time;
use crate::node::{ApiContext, Halt, Node, Options, Proposal};
use crate::protocol::{Names, Stream};
use crate::store::memory::{MemoryNats, MemoryStore};
use crate::store::{Message, Store};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_mins(1);
const PATIENCE: Duration = Duration::from_secs(200);
const GLANCE: Duration = Duration::from_millis(10);

pub struct Cluster {
    pub nats: MemoryNats,
    /// A connection that only the server's own faults touch.
    pub client: MemoryStore,
    /// The node at `3` has the id `n3`. Removing a node kills it.
    pub nodes: BTreeMap<usize, Process>,
    /// What nodes are started with.
    pub file: Proposal,
    pub shards: u16,
    pub forgets_buckets: bool,
    processes_started: u64,
    history: Arc<Mutex<History>>,
}

#[derive(Clone, Default)]
pub struct History {
    /// Why nodes stopped by themselves.
    pub failures: Vec<Halt>,
    /// The most that a node's clock was behind the server's when it joined.
    pub clock_lag: Duration,
}

/// Dropping it is `kill -9`.
pub struct Process {
    pub store: MemoryStore,
    /// Cancelling it is SIGTERM.
    pub stop: CancellationToken,
    context: Arc<OnceLock<Arc<ApiContext>>>,
    task: AbortOnDropHandle<()>,
}

impl Cluster {
    /// Starts so many nodes on a healthy server, and returns once they serve all four shards.
    pub async fn ready(toml: &str, nodes: usize) -> Self {
        Self::on(MemoryNats::new(names(), 0), toml, 4).with_nodes(nodes).await
    }

    pub async fn with_nodes(mut self, count: usize) -> Self {
        (0..count).for_each(|number| self.start(number));
        self.settle().await;
        self
    }

    /// A cluster on that server, with no node yet.
    pub fn on(nats: MemoryNats, toml: &str, shards: u16) -> Self {
        log::start();
        let (client, file, (nodes, history)) = (nats.connect(), proposal(toml), Default::default());
        let (forgets_buckets, processes_started) = (false, 0);
        Self { nats, client, nodes, file, shards, forgets_buckets, processes_started, history }
    }

    /// Kills the node with that number first, if there is one.
    pub fn start(&mut self, number: usize) {
        self.nodes.remove(&number);
        self.processes_started += 1;
        let options = Options {
            has_joined_before: false,
            http: Default::default(),
            traces: None,
            id: format!("n{number}").parse().unwrap(),
            incarnation: self.processes_started,
            shards: Some(self.shards),
            file: Some(self.file.clone()),
        };
        let (store, stop) = (self.nats.connect(), CancellationToken::new());
        let context = Arc::<OnceLock<_>>::default();
        let serve = {
            let (store, stop, context) = (Arc::new(store.clone()), stop.clone(), context.clone());
            let (nats, history) = (self.nats.clone(), self.history.clone());
            let forgets_buckets = self.forgets_buckets;
            async move {
                let joined = stop.run_until_cancelled(Node::join(store, options)).await;
                let Some(node) = joined.transpose()? else { return Ok(()) };
                let context = context.get_or_init(|| node.context());
                context.sabotage.forgets_buckets.store(forgets_buckets, Relaxed);
                history.lock().unwrap().note_lag(nats.now().since(context.now()));
                node.run(stop).await
            }
        };
        let (connection, history) = (store.clone(), self.history.clone());
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let outcome = serve.await;
            history.lock().unwrap().failures.extend(outcome.err());
            connection.kill();
        }));
        self.nodes.insert(number, Process { store, stop, context, task });
    }

    pub async fn start_and_settle(&mut self, number: usize) {
        self.start(number);
        self.settle().await;
    }

    /// Starts the node with a new file, which later nodes get too.
    pub fn deploy(&mut self, number: usize, toml: &str) {
        self.file = proposal(toml);
        self.start(number);
    }

    /// Sends SIGTERM and waits for the end.
    pub async fn stop(&mut self, number: usize) {
        let mut process = self.nodes.remove(&number).expect("a node that was started");
        process.stop.cancel();
        (&mut process.task).await.unwrap();
    }

    /// Waits until every node is a member and serves its roles.
    pub async fn settle(&self) {
        let is_ready = |node: &Process| {
            let members = |it: &ApiContext| it.roster.borrow().value.members().len();
            node.context()
                .is_some_and(|it| it.readiness().is_ok() && members(it) == self.nodes.len())
        };
        let probe = async || self.nodes.values().all(is_ready).then_some(()).ok_or(());
        within(PATIENCE, GLANCE, probe).await.expect("the nodes to be ready");
    }

    pub fn context(&self, number: usize) -> &ApiContext {
        self.nodes[&number].context().expect("a node that has joined")
    }

    /// The reply to a verb, or the body of its error.
    pub async fn call(&self, verb: &str, request: Value) -> Value {
        let api = Api::new(self.nodes.values().next().unwrap().context().unwrap().clone());
        let reply = api.answer(verb, request.to_string().as_bytes()).await;
        serde_json::from_slice(&reply.unwrap_or_else(|error| error.body())).unwrap()
    }

    /// The reply to a verb that must succeed.
    pub async fn ok(&self, verb: &str, request: Value) -> Value {
        let reply = self.call(verb, request).await;
        assert!(!reply["error"].is_object(), "{reply}");
        reply
    }

    /// Checks the code of a verb's refusal, and a part of its message.
    pub async fn refuses(&self, verb: &str, request: Value, code: u16, cause: &str) {
        let error = self.call(verb, request.clone()).await["error"].take();
        let names_it = error["message"].as_str().is_some_and(|it| it.contains(cause));
        assert!(error["code"] == code && names_it, "{request}: {error}");
    }

    /// Kills every node, and starts so many.
    pub async fn restart(&mut self, nodes: usize) {
        self.nodes.clear();
        (0..nodes).for_each(|number| self.start(number));
        self.settle().await;
    }

    /// Starts a run for each `n`, with the body `{"key": key, "n": n}`.
    pub async fn send(&self, function: &str, key: &str, numbers: Range<usize>) {
        let body = |n| json!({ "key": key, "n": n }).to_string();
        self.publish(numbers.map(|n| Message::new(names().start(function), body(n)))).await;
    }

    /// Sends so many runs of `f` to each key in turn.
    pub async fn send_to_keys(&self, keys: impl IntoIterator<Item: ToString>, runs: usize) {
        for key in keys {
            self.send("f", &key.to_string(), 0..runs).await;
        }
    }

    /// Stores the events, which must all be accepted.
    pub async fn publish(&self, events: impl IntoIterator<Item = Message>) {
        assert!(self.client.append_all(Vec::from_iter(events)).await.iter().all(Result::is_ok));
    }

    pub fn count(&self, stream: Stream) -> usize {
        self.nats.contents(stream).len()
    }

    /// When the key's runs were stored, once there are `count`. They must be in order from 0.
    pub async fn starts(&self, key: &str, count: usize) -> Vec<Time> {
        let probe = async || {
            let runs = self.nats.contents(Stream::Runs).into_iter();
            let runs =
                runs.map(|run| (serde_json::from_slice::<Value>(&run.body).unwrap(), run.at));
            let runs = Vec::from_iter(runs.filter(|(body, _)| body["key"] == key));
            if runs.len() < count { Err(runs.len()) } else { Ok(runs) }
        };
        let runs = within(PATIENCE, SECOND, probe).await.expect("more runs");
        assert!(runs.iter().enumerate().all(|(n, (body, _))| body["n"] == n), "{runs:?}");
        runs.into_iter().map(|(_, at)| at).collect()
    }

    pub fn history(&self) -> History {
        self.history.lock().unwrap().clone()
    }
}

impl History {
    fn note_lag(&mut self, lag: Duration) {
        self.clock_lag = self.clock_lag.max(lag);
    }
}

impl Process {
    /// The node's context, once it has joined.
    pub fn context(&self) -> Option<&Arc<ApiContext>> {
        self.context.get()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.store.kill();
    }
}

pub fn names() -> Names {
    Names::new("weir".parse().unwrap())
}

pub fn proposal(toml: &str) -> Proposal {
    Proposal::parse(toml.into(), "weir.toml").unwrap_or_else(|error| panic!("{error}"))
}

/// Asks until the answer is `Ok`, or gives the last `Err` after `patience`.
pub async fn within<T, E>(
    patience: Duration,
    interval: Duration,
    mut probe: impl AsyncFnMut() -> Result<T, E>,
) -> Result<T, E> {
    let deadline = tokio::time::Instant::now() + patience;
    loop {
        match probe().await {
            Err(_) if tokio::time::Instant::now() < deadline => tokio::time::sleep(interval).await,
            outcome => return outcome,
        }
    }
}

pub fn gaps(starts: &[Time]) -> impl Iterator<Item = Duration> {
    starts.windows(2).map(|pair| pair[1].since(pair[0]))
}

/// Each start follows the last after `interval`, give or take the slack of G2.
#[track_caller]
pub fn assert_spaced(starts: &[Time], interval: Duration) {
    let is_even = gaps(starts).all(|gap| gap.abs_diff(interval) <= Duration::from_millis(25));
    assert!(is_even, "{:?}", Vec::from_iter(gaps(starts)));
}
