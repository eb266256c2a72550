//! Workers that are HTTP endpoints.
//!
//! The node stands in for a NATS worker: it posts the request, and publishes what the endpoint
//! answers as the reply. So a response reaches whichever node has the shard by then, and means
//! exactly what a worker's reply does.

mod client;
mod exchange;
mod hosts;
mod signature;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use hyper::Uri;
use hyper_util::client::legacy::connect::capture_connection;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Url;

pub use self::client::{HttpClient, causes, new_client};
use self::exchange::Answer;
pub use self::hosts::Host;
pub use self::signature::SigningSecret;
use super::ShardContext;
use super::loss_count::LossCount;
use crate::config::Config;
use crate::model::{FunctionName, Headers};
use crate::protocol::{Entry, ReplyKind, header, reply_subject};
use crate::store::Message;
use crate::throttle::AttemptId;

/// A node that stops gives its calls this long. The last node waits a second longer for replies, so
/// it still hears that the others were handed back.
const DRAIN: Duration = Duration::from_secs(4);
/// The time for the last replies to leave the process.
const FLUSH: Duration = Duration::from_millis(100);
/// A reply waits this long for a lost connection to NATS. After that its attempt is made again.
const REPLY_PATIENCE: Duration = Duration::from_secs(30);
const REPLIES_PER_PUBLISH: usize = 256;
const MAX_FUNCTIONS_NAMED: usize = 5;

/// What an operator allows a node, and gives it, for calling HTTP workers.
#[derive(Clone, Default)]
pub struct HttpSettings {
    pub hosts: Vec<Host>,
    pub secrets: Vec<SigningSecret>,
}

/// One attempt, with the headers that a NATS worker would get.
pub struct HttpCall {
    pub entry: Arc<Entry>,
    pub headers: Headers,
    pub attempt: AttemptId,
    /// That of the reply, if the endpoint answers.
    pub kind: ReplyKind,
}

struct Endpoint<'a> {
    url: &'a Url,
    uri: Uri,
    time_limit: Duration,
}

#[derive(Default)]
pub struct HttpWorkers {
    settings: HttpSettings,
    /// It reads the system's certificates, so only a node that needs it makes one.
    client: OnceLock<HttpClient>,
    tasks: TaskTracker,
    hand_back: CancellationToken,
    /// The functions whose last request reached nobody, and why.
    unreachable: Mutex<BTreeMap<FunctionName, String>>,
    headers_left_out: LossCount,
}

impl HttpWorkers {
    pub fn new(settings: HttpSettings) -> Self {
        let workers = Self { settings, ..Self::default() };
        if !workers.settings.hosts.is_empty() {
            workers.client();
        }
        workers
    }

    fn client(&self) -> &HttpClient {
        self.client.get_or_init(new_client)
    }

    /// Posts the requests in their order. Their replies go below the subject `replies`.
    pub fn call(&self, context: &Arc<ShardContext>, replies: &str, calls: Vec<HttpCall>) {
        if !calls.is_empty() {
            self.tasks.spawn(make_calls(context.clone(), replies.into(), calls));
        }
    }

    /// Hands back the runs that endpoints still have a while after the node has begun to stop.
    pub async fn hand_back_after(&self, stop: &CancellationToken) -> std::convert::Infallible {
        let _at_once_if_the_node_is_dropped = self.hand_back.clone().drop_guard();
        stop.cancelled().await;
        sleep(DRAIN).await;
        self.hand_back.cancel();
        std::future::pending().await
    }

    /// Waits for the calls that are under way, once the node has no shard any more.
    pub async fn finish(&self) {
        self.tasks.close();
        if !self.tasks.is_empty() {
            let _ = timeout(DRAIN + FLUSH, self.tasks.wait()).await;
            sleep(FLUSH).await;
        }
    }

    /// A line for each of the first few functions whose endpoint this node may not call.
    pub fn refusals(&self, config: &Config) -> Vec<String> {
        let refusals = config.functions.iter().filter_map(|(name, function)| {
            let why = self.check(function.url.as_ref()?).err()?;
            Some(format!("the runs of `{name}` wait as `no_workers`: {why}"))
        });
        refusals.take(MAX_FUNCTIONS_NAMED).collect()
    }

    /// The refusals, and the endpoints that this node's last requests have not reached.
    pub fn warnings(&self, config: &Config) -> Vec<String> {
        let mut unreachable = self.unreachable.lock().unwrap();
        let is_called = |url: &Url| self.check(url).is_ok();
        unreachable.retain(|name, _| {
            config.functions.get(name).and_then(|it| it.url.as_ref()).is_some_and(is_called)
        });
        let lines = unreachable.iter().map(|(name, why)| {
            format!("the last request to the worker of `{name}` reached nobody: {why}")
        });
        lines
            .take(MAX_FUNCTIONS_NAMED)
            .chain(self.refusals(config))
            .chain(self.headers_left_out.warning())
            .collect()
    }

    /// `None` if the function has none any more, or one that this node may not call.
    fn endpoint<'a>(&self, config: &'a Config, name: &FunctionName) -> Option<Endpoint<'a>> {
        let function = config.functions.get(name)?;
        let url = function.url.as_ref().filter(|url| self.check(url).is_ok())?;
        let worker = function.policy.worker?;
        Some(Endpoint {
            url,
            uri: url.as_str().parse().expect("the configuration has checked it"),
            time_limit: worker.max_duration.map_or(worker.timeout, |it| it.min(worker.timeout)),
        })
    }

    fn check(&self, url: &Url) -> Result<(), String> {
        match self.settings.hosts.iter().any(|host| host.covers(url)) {
            true => Ok(()),
            false => Err(format!("{} is not among a node's --worker-hosts", url.authority())),
        }
    }

    fn note_unreachable(&self, function: &FunctionName, why: String) {
        if self.unreachable.lock().unwrap().insert(function.clone(), why.clone()).is_none() {
            tracing::warn!(%function, why, "an HTTP worker cannot be reached");
        }
    }
}

async fn make_calls(context: Arc<ShardContext>, replies: String, calls: Vec<HttpCall>) {
    let (http, live, replies) = (&context.http, context.config(), &replies);
    let (messages, max_payload) = (FuturesUnordered::new(), context.nats.once().max_payload());
    let mut endpoints = BTreeMap::new();
    for call @ HttpCall { entry, attempt, kind, .. } in &calls {
        let name = &entry.function;
        let reply = move |kind| Message::new(reply_subject(replies, kind, *attempt), "");
        let is_first = !endpoints.contains_key(name);
        let endpoint = endpoints.entry(name).or_insert_with(|| http.endpoint(&live.config, name));
        let Some(Endpoint { url, ref uri, time_limit }) = *endpoint else {
            messages.push(std::future::ready(Some(reply(ReplyKind::Unreachable))).boxed());
            continue;
        };
        let mut request = exchange::request(
            uri.clone(),
            call,
            &http.settings.secrets,
            context.now(),
            &http.headers_left_out,
        );
        let connection = capture_connection(&mut request);
        // A response may take minutes. Until its shard knows that the endpoint is there, only one
        // run of the function tries at a time.
        if is_first {
            let mut connection = connection.clone();
            messages.push(
                async move {
                    connection.wait_for_connection_metadata().await.as_ref()?;
                    http.unreachable.lock().unwrap().remove(name);
                    Some(reply(ReplyKind::Connected))
                }
                .boxed(),
            );
        }
        let bounds = exchange::Bounds {
            time: time_limit,
            max_payload,
            keeps_body: *kind == ReplyKind::Result,
        };
        messages.push(
            async move {
                let posting = exchange::post(http.client(), request, connection, bounds);
                Some(match http.hand_back.run_until_cancelled(posting).await {
                    Some(Answer::Reply(headers, body)) => Message { headers, body, ..reply(*kind) },
                    Some(Answer::Unreachable(why)) => {
                        http.note_unreachable(name, format!("{}: {why}", url.authority()));
                        reply(ReplyKind::Unreachable)
                    }
                    Some(Answer::Fault(kind, why)) => Message {
                        headers: Headers::from_iter([(header::ERROR, header::words(&why))]),
                        ..reply(kind)
                    },
                    None => Message {
                        headers: Headers::from_iter([(header::REQUEUE, "1")]),
                        ..reply(*kind)
                    },
                })
            }
            .boxed(),
        );
    }
    let (nats, mut ready) = (&context.nats, messages.ready_chunks(REPLIES_PER_PUBLISH));
    while let Some(messages) = ready.next().await {
        let messages = Vec::from_iter(messages.into_iter().flatten());
        let _ = timeout(REPLY_PATIENCE, nats.retry(|| nats.once().publish(messages.clone()))).await;
    }
}
