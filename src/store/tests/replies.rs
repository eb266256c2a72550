//! Workers' replies, which are never lost to odd bytes or to their number.

use super::poison::publish_raw;
use super::*;
use crate::protocol::header::{SERVICE_ERROR, SERVICE_ERROR_CODE};
use crate::store::memory::MemoryNats;

const REPLIES: &str = "weir.replies.0.>";
const GOOD: (&[u8], &[u8]) = (b"weir.replies.0.good", b"NATS/1.0\r\nWeir-Progress: 1\r\n\r\n");

/// What comes before the line `Nats-Service-Error-Code: 422`, and the error text that it holds.
const ODD_STARTS: [(&[u8], Option<&str>); 11] = [
    (b"NATS/1.0\r\nNats-Service-Error: a wrong\r\namount\r\n", Some("a wrong amount")),
    (b"NATS/1.0\r\nNats-Service-Error: a\r\n\r\nb c: d\r\n", Some("a b c: d")),
    (b"NATS/1.0\r\nNats-Service-Error: caf\xe9\r\n", Some("caf\u{fffd}")),
    (b"NATS/1.0\r\nNats-Service-Error : spaced\r\n", Some("spaced")),
    (b"NATS/1.0\nNats-Service-Error: bare\n", Some("bare")),
    (b"NATS/1.0\rNats-Service-Error: bare\r", Some("bare")),
    (b"NATS/1.0\r\nNats-Service-Error: indented\r\n ", Some("indented")),
    (b"NATS/1.0\r\nTwo Words: x\r\n\xff\xfe: y\r\n", None),
    (b"NATS/1.0 soon\r\n", None),
    (b"HTTP/1.1 200 OK\r\n", None),
    (b"", None),
];

async fn an_odd_reply_keeps_its_code_and_disturbs_no_other(release: Release) {
    let (servers, store) = start_single(release).await;
    let mut replies = store.listen(REPLIES, None).await.unwrap();
    // The last two have a subject, and then a reply subject, that is not UTF-8.
    let subjects = [&b"weir.replies.0.odd"[..]; ODD_STARTS.len() - 2]
        .into_iter()
        .chain([&b"weir.replies.0.\xff"[..], b"weir.replies.0.odd \xff"]);
    let blocks = ODD_STARTS.map(|(it, _)| [it, b"Nats-Service-Error-Code: 422\r\n\r\n"].concat());
    let sent = subjects.zip(&blocks).flat_map(|(subject, block)| [(subject, &**block), GOOD]);
    publish_raw(&servers, &Vec::from_iter(sent)).await;

    for (start, text) in ODD_STARTS {
        let (odd, good) = (receive(&mut replies).await, receive(&mut replies).await);
        let read = (odd.headers.get(SERVICE_ERROR_CODE), odd.headers.get(SERVICE_ERROR));
        assert_eq!(read, (Some("422"), text), "{}", start.escape_ascii());
        assert_eq!(good, with_header(message("weir.replies.0.good", ""), "Weir-Progress", "1"));
    }
}

/// Sends 80 MB of bodies and then 80 MB of headers that are kept, and reads nothing meanwhile.
async fn a_burst_loses_no_reply(node: &dyn Store, worker: &dyn Store) {
    let mut replies = node.listen(REPLIES, None).await.unwrap();
    let (body, long) = (bytes::Bytes::from(vec![0; 800_000]), "x".repeat(5000));
    let (with_body, with_headers) = (100, 2200);
    for number in 0..with_body + with_headers {
        let mut reply = message(&format!("weir.replies.0.{number}"), "");
        if number < with_body {
            reply.body = body.clone();
        } else {
            for name in [SERVICE_ERROR, "Weir-Other", "Other"].repeat(3) {
                reply.headers.push(name, &long);
            }
        }
        worker.publish(vec![reply]).await.unwrap();
        // `listen` waits for the server, so the worker cannot end the burst with it still queued.
        if number % 20 == 19 {
            drop(worker.listen("weir.replies.1.unused", None).await.unwrap());
        }
    }
    for number in 0..with_body + with_headers {
        let reply = receive(&mut replies).await;
        assert_eq!(reply.subject, format!("weir.replies.0.{number}"));
        let kept = reply.headers.get(SERVICE_ERROR).map(str::len);
        assert_eq!((reply.body.len(), kept), (0, (number >= with_body).then_some(4096)));
    }
}

#[tokio::test]
async fn a_burst_loses_no_reply_on_a_real_server() {
    // However slow the machine is, this server does not cut the node off.
    let servers =
        Servers::single(Release::Default, "write_deadline: \"60s\", max_pending: 256MB").await;
    let (node, worker) =
        tokio::try_join!(connect(servers.settings(0), 1), connect(servers.settings(0), 1)).unwrap();
    a_burst_loses_no_reply(&node, &worker).await;
}

#[tokio::test(start_paused = true)]
async fn a_burst_loses_no_reply_in_memory() {
    let nats = MemoryNats::new(names(), 0);
    a_burst_loses_no_reply(&nats.connect(), &nats.connect()).await;
}

#[tokio::test]
async fn an_outage_is_marked_at_its_start_and_at_its_end() {
    let (mut servers, store) = start_single(Release::Default).await;
    let mut replies = store.listen(REPLIES, None).await.unwrap();
    servers.nats.kill(0);
    assert!(receive(&mut replies).await.is_gap());
    servers.nats.restart(0).await;
    assert!(receive(&mut replies).await.is_gap());
    let reply = message("weir.replies.0.run", "");
    store.publish(vec![reply.clone()]).await.unwrap();
    assert_eq!(receive(&mut replies).await, reply);
}

on_each_release!(an_odd_reply_keeps_its_code_and_disturbs_no_other);
