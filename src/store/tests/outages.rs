//! The real store when servers die or fall silent.

use serde_json::Value;

use super::*;
use crate::protocol::Stream;

/// Skips the empty batches, which only mark an interruption.
async fn next_messages(reader: &mut dyn Reader) -> crate::store::Result<Vec<Stored>> {
    loop {
        let batch = reader.next().await?;
        if !batch.is_empty() {
            return Ok(batch);
        }
    }
}

#[tokio::test]
async fn nothing_is_sent_again_after_a_reconnect() {
    let (mut servers, store) = start_single(Release::Default).await;
    let mut heard = store.listen(&names().node(1), None).await.unwrap();
    store.append(event("before"), 0).await.unwrap();

    // More than the sockets hold, so that most of it is still queued in the client.
    servers.nats.freeze(0);
    let queued = vec![Message::new(names().event("e"), vec![0; 500_000]); 100];
    assert!(store.append_all(queued).await.iter().all(is_unavailable));
    servers.nats.kill(0);
    assert!(is_unavailable(&store.append(event("during"), 1).await));
    servers.nats.restart(0).await;

    assert_eq!(eventually(async || store.append(event("after"), 1).await).await, Ok(2));
    store.publish(vec![message(&names().node(1), "again")]).await.unwrap();
    assert_eq!(receive(&mut heard).await.body, "again");
    assert_eq!(store.info(Stream::Events).await.unwrap().messages, 2);
}

#[tokio::test]
async fn a_silent_server_ends_readers_and_requests() {
    let (servers, store) = start_single(Release::Default).await;
    let mut reader = store.read(Stream::Events, None, 1).await.unwrap();
    servers.nats.freeze(0);
    let for_ever = store.request(message(&names().node(1), ""), DEADLINE * 2);
    let both = timeout(DEADLINE, async { tokio::join!(next_messages(&mut *reader), for_ever) });
    let (read, answer) = both.await.unwrap();
    assert!(is_unavailable(&read), "{read:?}");
    assert!(is_unavailable(&answer), "{answer:?}");
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn a_store_moves_to_a_server_that_it_was_told_of() {
    let mut servers = Servers::cluster(Release::Replicating).await;
    let store = servers.store(0).await;
    let mut reader = eventually(async || store.read(Stream::Events, None, 1).await).await.unwrap();
    store.append(event("before"), 0).await.unwrap();
    assert_eq!(seqs(&take(&mut reader, 1).await), [1]);

    servers.nats.kill(0);
    // A conflict means that an earlier try was stored after all.
    let written = eventually(async || store.append(event("after"), 1).await).await;
    assert!(matches!(written, Ok(2) | Err(StoreError::Conflict)), "{written:?}");
    let resume = async || next_messages(&mut *store.read(Stream::Events, None, 2).await?).await;
    let read = match next_messages(&mut *reader).await {
        Ok(read) => read,
        Err(_) => eventually(resume).await.unwrap(),
    };
    assert_eq!(seqs(&read), [2]);
}

#[tokio::test]
async fn a_reader_outlives_its_consumer_and_leaves_none_behind() {
    let (_servers, store) = start_single(Release::Default).await;
    let api = async |verb: &str| -> Value {
        let reply = store.request(message(&format!("$JS.API.CONSUMER.{verb}"), ""), DEADLINE).await;
        serde_json::from_slice(&reply.unwrap().body).unwrap()
    };
    let mut reader = store.read(Stream::Events, None, 1).await.unwrap();
    let name = api("NAMES.WEIR_EVENTS").await["consumers"][0].take();
    api(&format!("DELETE.WEIR_EVENTS.{}", name.as_str().unwrap())).await;
    store.append(event(""), 0).await.unwrap();
    assert_eq!(seqs(&take(&mut reader, 1).await), [1]);

    drop((reader, store.read(Stream::Events, None, 1).await.unwrap()));
    // Well before the server would remove them by itself.
    let gone = async {
        while api("NAMES.WEIR_EVENTS").await["total"] != 0 {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(DEADLINE / 3, gone).await.unwrap();
}

async fn a_purge_of_one_subject_makes_no_reader_skip_another(release: Release) {
    let (_servers, store) = start_single(release).await;
    let records = |shard, count| vec![message(&names().journal(shard), ""); count];
    store.append_all([records(0, 3000), records(1, 2)].concat()).await;
    let mut reader = store.read(Stream::Journal, None, 1).await.unwrap();
    store.purge(Stream::Journal, Some(&names().journal(1)), 3002).await.unwrap();
    assert_eq!(seqs(&take(&mut reader, 3001).await), Vec::from_iter((1..=3000).chain([3002])));
}

on_each_release!(a_purge_of_one_subject_makes_no_reader_skip_another);
