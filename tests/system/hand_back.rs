//! How the Rust worker hands runs back. The tests play the node, on a real server that gives the
//! worker only the permissions of `nats/permissions.conf`.

use std::future::pending;
use std::time::Duration;

use async_nats::{ConnectOptions, HeaderMap, Message, StatusCode, Subscriber};
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use weir::{Client, Failure, Run, Worker};

use crate::support::{DEADLINE, Folder, Nats, Path, Proxy, Release};

const USERS: &str = r#"authorization { users: [
    { user: node, password: hush }
    { user: worker, password: hush,
      permissions: { publish: ["weir.replies.>"], subscribe: ["weir.work.*"] } }
] }"#;

/// Sends requests to the worker, and reads its replies.
struct Node {
    client: async_nats::Client,
    replies: Subscriber,
    sent: usize,
    nats: Nats,
    /// Between the worker and the server.
    proxy: Proxy,
    workers_client: async_nats::Client,
    _folder: Folder,
}

impl Node {
    async fn with_worker() -> (Self, Worker) {
        let folder = Folder::new();
        let nats = Nats::configured(&folder, Release::Default, USERS).await;
        let proxy = Proxy::start(&nats).await;
        let connect = async |user: &str, url: &str| {
            let options = ConnectOptions::with_user_and_password(user.into(), "hush".into());
            options.connect(url).await.unwrap()
        };
        let (client, workers_client) =
            (connect("node", &nats.url()).await, connect("worker", &proxy.url).await);
        let replies = client.subscribe("weir.replies.0.>").await.unwrap();
        let worker = Client::new(workers_client.clone()).worker("f").unwrap();
        (Self { client, replies, sent: 0, nats, proxy, workers_client, _folder: folder }, worker)
    }

    async fn send(&mut self, body: &'static str) {
        let mut headers = HeaderMap::new();
        headers.insert("Weir-Timeout", "3600");
        headers.insert("Weir-Deferrals", "3");
        let (reply, body) = (format!("weir.replies.0.{}", self.sent), body.into());
        let sent = self.client.publish_with_reply_and_headers("weir.work.f", reply, headers, body);
        sent.await.unwrap();
        self.sent += 1;
    }

    /// Returns once the server has passed on what was sent before.
    async fn round_trip(&self) {
        self.client.request("nobody", "".into()).await.expect_err("no responders");
    }

    async fn reply(&mut self) -> Message {
        timeout(DEADLINE, self.replies.next()).await.expect("a reply in time").unwrap()
    }

    /// Repeats the request until the worker has subscribed, and gives its reply.
    async fn ask(&mut self, body: &'static str) -> Message {
        loop {
            self.send(body).await;
            let reply = self.reply().await;
            if reply.status != Some(StatusCode::NO_RESPONDERS) {
                return reply;
            }
        }
    }

    /// Returns once the worker has begun an attempt that never ends.
    async fn start_endless_attempt(&mut self) {
        self.ask("").await;
        self.send("endless").await;
        self.ask("").await;
    }
}

async fn work(run: Run) -> Result<(), Failure> {
    match run.body() {
        b"endless" => pending().await,
        b"requeue" => Err(Failure::requeue()),
        b"later" => Err(Failure::retry("busy").after(Duration::from_secs(run.deferrals().into()))),
        _ => Ok(()),
    }
}

fn header<'a>(reply: &'a Message, name: &str) -> Option<&'a str> {
    Some(reply.headers.as_ref()?.get(name)?.as_str())
}

/// A hand-back has an error too, or a node that does not know `Weir-Requeue` would take it for
/// done.
fn is_hand_back(reply: &Message) -> bool {
    header(reply, "Weir-Requeue") == Some("1")
        && header(reply, "Nats-Service-Error-Code") == Some("503")
        && header(reply, "Nats-Service-Error").is_some_and(|text| !text.is_empty())
}

#[tokio::test]
async fn a_closure_can_hand_its_run_back_or_put_its_retry_off() {
    let (mut node, worker) = Node::with_worker().await;
    let asking = async {
        assert!(is_hand_back(&node.ask("requeue").await));
        let reply = node.ask("later").await;
        let read = ["Nats-Service-Error-Code", "Retry-After", "Weir-Requeue"];
        assert_eq!(read.map(|name| header(&reply, name)), [Some("500"), Some("3"), None]);
    };
    worker.run_until(asking, work).await.unwrap();
}

#[tokio::test]
async fn requests_that_are_on_the_wire_at_a_shutdown_are_handed_back() {
    let (mut node, worker) = Node::with_worker().await;
    let shutdown = Notify::new();
    let asking = async {
        node.ask("").await;
        node.proxy.set(Path::Stalled);
        for _ in 0..100 {
            node.send("").await;
        }
        node.round_trip().await;
        shutdown.notify_one();
        // If the worker only drained its subscription, async-nats would forget it at this flush.
        sleep(Duration::from_millis(20)).await;
        node.workers_client.flush().await.unwrap();
        node.proxy.set(Path::Open);
    };
    tokio::join!(worker.run_until(shutdown.notified(), work), asking).0.unwrap();

    for _ in 0..100 {
        assert!(is_hand_back(&node.reply().await));
    }
    for log in node.nats.logs() {
        assert!(!log.contains("Violation"), "{log}");
    }
}

#[tokio::test]
async fn an_attempt_that_outlasts_the_grace_is_handed_back() {
    let (mut node, worker) = Node::with_worker().await;
    let worker = worker.with_grace(Duration::from_millis(20));
    let working = worker.run_until(node.start_endless_attempt(), work);
    timeout(DEADLINE, working).await.unwrap().unwrap();
    assert!(is_hand_back(&node.reply().await));
    node.send("").await;
    assert_eq!(node.reply().await.status, Some(StatusCode::NO_RESPONDERS));
}

#[tokio::test]
async fn a_dropped_worker_hands_back_what_it_has_begun_and_what_it_has_not_read() {
    let (mut node, worker) = Node::with_worker().await;
    let mut working = Box::pin(worker.run(work));
    tokio::select! {
        outcome = &mut working => panic!("{outcome:?}"),
        () = node.start_endless_attempt() => {}
    }
    node.send("").await;
    node.round_trip().await;
    drop(working);
    assert!(is_hand_back(&node.reply().await) && is_hand_back(&node.reply().await));
}
