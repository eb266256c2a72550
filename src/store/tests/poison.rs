//! Events and requests with odd subjects and headers, on real servers.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::*;
use crate::model::Headers;
use crate::protocol::Stream;
use crate::store::Select;

const SUBJECT: &[u8] = b"weir.events.e";
const PLAIN: &[u8] = b"NATS/1.0\r\nGood: yes\r\n\r\n";

const UNREADABLE: [&[u8]; 6] = [
    b"NATS/1.0\r\nBad: \xff\xfe\r\nGood: yes\r\n\r\n",
    b"NATS/1.0\r\nGood: yes\r\nTwo Words: x\r\n\r\n",
    b"NATS/1.0\r\nno colon\r\nGood: yes\r\n\r\n",
    b"NATS/1.0\r\n folded: x\r\nGood: yes\r\n\r\n",
    b"\r\nGood: yes\r\n\r\n",
    b"HTTP/1.1\r\nGood: yes\r\n\r\n",
];

const ODD: [&[u8]; 9] = [
    b"NATS/1.0 404 No Messages\r\n\r\n",
    b"NATS/1.0 100 Idle Heartbeat\r\nNats-Last-Consumer: 99999\r\n\r\n",
    b"NATS/1.0 409 Consumer Deleted\r\n\r\n",
    b"NATS/1.0 503\r\n\r\n",
    b"NATS/1.0\r\nz:1\r\nA:   2  \r\nz: 0\r\n\r\n",
    b"NATS/1.0\r\nFolded: a\r\n  b\r\n\tc\r\n\r\n",
    b"NATS/1.0\r\nBare: a\rb\n\nLate: c",
    b"NATS/1.0\r\n: nameless\r\nEmpty:\r\n\r\n",
    b"NATS/1.0\r\n\r\n",
];

/// Publishes subjects and header blocks that no client library would. A reply subject may follow
/// a subject, after a space.
pub async fn publish_raw(servers: &Servers, messages: &[(&[u8], &[u8])]) {
    let mut bytes = b"CONNECT {\"headers\":true,\"verbose\":false,\"pedantic\":false}\r\n".to_vec();
    for (subject, block) in messages {
        let sizes = format!(" {} {}\r\n", block.len(), block.len() + 2);
        bytes.extend([b"HPUB ", *subject, sizes.as_bytes(), block, b"{}\r\n"].concat());
    }
    bytes.extend(b"PING\r\n");
    let mut socket = TcpStream::connect(("127.0.0.1", servers.nats.members[0].port)).await.unwrap();
    socket.write_all(&bytes).await.unwrap();
    let mut lines = BufReader::new(socket).lines();
    while lines.next_line().await.unwrap().expect("an open connection") != "PONG" {}
}

async fn no_stored_event_stalls_a_reader(release: Release) {
    let (servers, store) = start_single(release).await;
    let mut events = store.read(Stream::Events, None, 1).await.unwrap();
    let mut journal = store.read(Stream::Journal, Some(&names().journal(0)), 1).await.unwrap();

    let long = [b"weir.events.", &[b'x'; 4000][..]].concat();
    let mut sent = Vec::from_iter(UNREADABLE.repeat(50).into_iter().map(|it| (SUBJECT, it)));
    for subject in [&b"weir.events.\xff"[..], "weir.events.a\u{a0}b".as_bytes(), &long] {
        sent.push((subject, PLAIN));
        sent.push((SUBJECT, PLAIN));
    }
    publish_raw(&servers, &sent).await;
    store.append(message(&names().journal(0), ""), 0).await.unwrap();

    let mut read = Vec::new();
    while read.len() < sent.len() {
        let batch = timeout(DEADLINE, events.next()).await.unwrap().unwrap();
        assert!(!batch.is_empty(), "the reader lost its consumer");
        read.extend(batch);
    }
    assert_eq!(seqs(&read), Vec::from_iter(1..=sent.len() as u64));
    for (stored, (subject, block)) in read.iter().zip(sent) {
        assert_eq!(stored.subject, String::from_utf8_lossy(subject));
        assert_eq!(stored.headers, Headers::from_iter([("Good", "yes")]));
        assert_eq!(stored.unreadable_headers.as_deref(), (block != PLAIN).then_some(block));
    }
    assert_eq!(seqs(&take(&mut journal, 1).await), [1]);
}

async fn an_odd_event_is_the_same_however_it_is_read(release: Release) {
    let (servers, store) = start_single(release).await;
    let mut reader = store.read(Stream::Events, None, 1).await.unwrap();
    let mut sent = Vec::from(ODD.map(|block| (SUBJECT, block)));
    sent.push(("weir.events.e\u{a0}".as_bytes(), PLAIN));
    sent.push((b"weir.events.\xe2\x82.\xff", PLAIN));
    publish_raw(&servers, &sent).await;

    for read in take(&mut reader, sent.len()).await {
        assert_eq!(read.unreadable_headers, None);
        assert_eq!(store.get(Stream::Events, Select::At(read.seq)).await, Ok(Some(read)));
    }
}

async fn a_publisher_cannot_remove_events_with_a_header(release: Release) {
    let (_servers, store) = start_single(release).await;
    store.append(event(""), 0).await.unwrap();
    // A server before 2.11 stores `Nats-TTL` like any other header, and does not act on it.
    let knows_ttl = release.program().version >= [2, 11, 0];
    let rollups = [("Nats-Rollup", "all"), ("Nats-Rollup", "sub")];
    for (name, value) in rollups.into_iter().chain(knows_ttl.then_some(("Nats-TTL", "1s"))) {
        let acks = store.append_all(vec![with_header(event(""), name, value)]).await;
        assert!(acks[0].is_err(), "{name}");
    }
    let info = store.info(Stream::Events).await.unwrap();
    assert_eq!((info.first_seq, info.messages), (1, 1));
}

async fn an_odd_request_disturbs_no_other(release: Release) {
    let (servers, store) = start_single(release).await;
    let mut requests = store.requests(&names().api("*"), "nodes", <_>::default()).await.unwrap();
    let mut odd = Vec::from(UNREADABLE.map(|block| (&b"weir.api.odd"[..], block)));
    odd.extend([(&b"weir.api.\xff"[..], PLAIN), (b"weir.api.odd reply.\xff", PLAIN)]);
    odd.push(("weir.api.a\u{a0}b reply.a\u{2003}b".as_bytes(), PLAIN));
    let sent = odd.iter().flat_map(|&odd| [odd, (b"weir.api.good reply", PLAIN)]);
    publish_raw(&servers, &Vec::from_iter(sent)).await;

    let good = with_header(message("weir.api.good", "{}"), "Good", "yes");
    let good = Message { reply: Some("reply".into()), ..good };
    for _ in odd {
        let heard = receive(&mut requests).await;
        assert_eq!((&heard.headers, &heard.body), (&good.headers, &good.body));
        assert_eq!(receive(&mut requests).await, good);
    }
}

on_each_release!(
    no_stored_event_stalls_a_reader,
    an_odd_event_is_the_same_however_it_is_read,
    a_publisher_cannot_remove_events_with_a_header,
    an_odd_request_disturbs_no_other
);
