//! The real store's subscription for requests, which drops none.

use std::collections::BTreeSet;

use async_nats::{Client, StatusCode, Subscriber};
use tokio_util::sync::CancellationToken;

use super::*;
use crate::store::SMALL_REQUEST_BYTES;

/// A store that takes requests, and a client that sends them.
struct Pair {
    requests: Listener,
    stop: CancellationToken,
    client: Client,
    replies: Subscriber,
    sent: usize,
    _kept: (NatsStore, Servers),
}

impl Pair {
    async fn on(release: Release) -> Self {
        let (servers, stop) = (Servers::single(release, "").await, CancellationToken::new());
        let store = connect(servers.settings(0), 1).await.unwrap();
        let requests = store.requests(&names().api("*"), "nodes", stop.clone()).await.unwrap();
        let client = async_nats::connect(&servers.settings(0).urls).await.unwrap();
        let replies = client.subscribe("reply.*").await.unwrap();
        Self { requests, stop, client, replies, sent: 0, _kept: (store, servers) }
    }

    async fn send(&mut self, count: usize, bytes: usize) {
        for _ in 0..count {
            let (reply, body) = (format!("reply.{}", self.sent), vec![b' '; bytes].into());
            self.client.publish_with_reply(names().api("submit"), reply, body).await.unwrap();
            self.sent += 1;
        }
    }

    /// The requests so far of which the server has said that nobody listens.
    async fn unheard(&mut self) -> Vec<String> {
        self.client.publish("reply.end", "".into()).await.unwrap();
        let is_notice = |it: &async_nats::Message| it.status == Some(StatusCode::NO_RESPONDERS);
        let notices = self.replies.by_ref().take_while(|it| std::future::ready(is_notice(it)));
        notices.map(|notice| notice.subject.to_string()).collect().await
    }
}

async fn a_request_that_is_on_its_way_at_a_stop_is_not_dropped(release: Release) {
    let mut pair = Pair::on(release).await;
    pair.send(10_000, 100).await;
    pair.stop.cancel();
    pair.send(10_000, 100).await;
    let heard = pair.requests.by_ref().count().await;
    pair.send(1, 100).await;
    let unheard = pair.unheard().await;
    assert_eq!(heard + unheard.len(), pair.sent);
    assert_eq!(unheard.last().unwrap(), "reply.20000");
}

#[tokio::test]
async fn a_listener_that_falls_behind_loses_large_bodies_and_no_request() {
    let mut pair = Pair::on(Release::Default).await;
    for _ in 0..10 {
        pair.send(10, 900_000).await;
        assert_eq!(pair.unheard().await, [""; 0]);
    }
    let mut answered = BTreeSet::new();
    while answered.is_empty() {
        pair.send(200, SMALL_REQUEST_BYTES / 2).await;
        answered.extend(pair.unheard().await);
    }
    let mut emptied = 0;
    while answered.len() < pair.sent {
        let request = receive(&mut pair.requests).await;
        assert_eq!(request.was_emptied, request.body.is_empty());
        emptied += usize::from(request.was_emptied);
        assert!(answered.insert(request.reply.unwrap()));
    }
    // Half of the queue holds 38 of the large ones.
    assert_eq!(emptied, 100 - 38);

    pair.send(1, 1).await;
    while !pair.unheard().await.is_empty() {
        pair.send(1, 1).await;
    }
    assert_eq!(receive(&mut pair.requests).await.body, " ");
}

on_each_release!(a_request_that_is_on_its_way_at_a_stop_is_not_dropped);
