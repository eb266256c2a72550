//! Each fault of the store in memory does what it says.

use futures_util::FutureExt;

use super::*;
use crate::protocol::Stream;
use crate::store::memory::{Faults, MemoryNats, MemoryStore};
use crate::store::{Ack, MESSAGE_ID};

const SECOND: Duration = Duration::from_secs(1);

async fn start(seed: u64) -> (MemoryNats, MemoryStore, MemoryStore) {
    let nats = MemoryNats::new(names(), seed);
    let (a, b) = (nats.connect(), nats.connect());
    a.provision(&Storage::default()).await.unwrap();
    (nats, a, b)
}

fn ping() -> Message {
    message(&names().node(1), "")
}

fn bodies(nats: &MemoryNats) -> Vec<bytes::Bytes> {
    nats.contents(Stream::Events).into_iter().map(|stored| stored.body).collect()
}

async fn append_with_id(store: &MemoryStore, id: &str) -> Ack {
    store.append_all(vec![with_header(event(id), MESSAGE_ID, id)]).await.remove(0).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_killed_client_has_no_responders_and_never_returns() {
    let (_nats, a, b) = start(0).await;
    let _pings = a.listen(&ping().subject, None).await.unwrap();
    a.kill();
    a.heal();
    assert_eq!(b.request(ping(), SECOND).await, Err(StoreError::NoResponders));
    assert!(is_unavailable(&a.info(Stream::Events).await));
}

#[tokio::test(start_paused = true)]
async fn a_cut_loses_the_tail_of_a_batch_for_good() {
    let mut lengths = std::collections::BTreeSet::new();
    for seed in 0..20 {
        let (nats, a, _) = start(seed).await;
        let mut batch = a.append_all(["0", "1", "2"].map(event).into());
        assert!((&mut batch).now_or_never().is_none());
        a.cut_off();
        assert!(batch.await.iter().all(is_unavailable));
        let stored = bodies(&nats);
        assert_eq!(stored, ["0", "1", "2"][..stored.len()]);
        a.heal();
        sleep(SECOND).await;
        assert_eq!(bodies(&nats), stored);
        lengths.insert(stored.len());
    }
    assert_eq!(lengths.len(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_cut_fails_readers_and_spares_listeners() {
    let (_nats, a, b) = start(0).await;
    let mut pings = a.listen(&ping().subject, None).await.unwrap();
    let mut reader = a.read(Stream::Events, None, 1).await.unwrap();
    sleep(SECOND).await;
    a.cut_off();
    assert!(is_unavailable(&reader.next().await));
    assert!(is_unavailable(&b.request(ping(), SECOND).await));
    sleep(10 * SECOND).await;
    assert_eq!(b.request(ping(), SECOND).await, Err(StoreError::NoResponders));

    a.heal();
    b.publish(vec![message(&ping().subject, "after")]).await.unwrap();
    assert_eq!(receive(&mut pings).await.body, "after");
    assert!(is_unavailable(&reader.next().await));
}

#[tokio::test(start_paused = true)]
async fn a_frozen_client_sends_and_hears_everything_at_the_thaw() {
    let (nats, a, b) = start(0).await;
    let mut pings = a.listen(&ping().subject, None).await.unwrap();
    a.freeze();
    assert!(timeout(60 * SECOND, a.append_all(vec![event("stale")])).await.is_err());
    assert!(is_unavailable(&b.request(ping(), SECOND).await));
    b.append(event("fresh"), 0).await.unwrap();
    b.publish(vec![message(&ping().subject, "second")]).await.unwrap();
    assert!(pings.next().now_or_never().is_none());

    a.thaw();
    assert_eq!([receive(&mut pings).await.body, receive(&mut pings).await.body], ["", "second"]);
    assert_eq!(a.info(Stream::Events).await.unwrap().messages, 2);
    assert_eq!(bodies(&nats), ["fresh", "stale"]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_does_not_tell_whether_a_write_was_stored() {
    let (nats, a, _) = start(0).await;
    for (body, dropped_requests, lost_acks) in [("dropped", 1.0, 0.0), ("unheard", 0.0, 1.0)] {
        nats.set_faults(Faults { dropped_requests, lost_acks, ..Faults::default() });
        let began = nats.now();
        assert!(is_unavailable(&a.append(event(body), 0).await));
        assert!(nats.now() >= began + 2 * SECOND);
    }
    nats.set_faults(Faults::default());
    a.append(event("fine"), 1).await.unwrap();
    assert_eq!(bodies(&nats), ["unheard", "fine"]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_goes_on_past_a_write_that_is_dropped() {
    let (nats, a, _) = start(0).await;
    nats.set_faults(Faults { dropped_requests: 0.5, ..Faults::default() });
    let outcomes = a.append_all(vec![event("one"); 32]).await;
    assert!(outcomes.iter().skip_while(|it| !is_unavailable(it)).any(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn core_nats_works_while_a_stream_has_no_leader() {
    let (nats, a, b) = start(0).await;
    let mut pings = a.listen(&ping().subject, None).await.unwrap();
    let mut reader = a.read(Stream::Events, None, 1).await.unwrap();
    nats.lose_leader(&[Stream::Events], 5 * SECOND);
    assert!(is_unavailable(&reader.next().await) && is_unavailable(&a.append(event(""), 0).await));
    a.info(Stream::Journal).await.unwrap();
    b.publish(vec![event("lost"), ping()]).await.unwrap();
    assert_eq!(receive(&mut pings).await, ping());
    sleep(5 * SECOND).await;
    assert_eq!(a.append(event(""), 0).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn full_storage_refuses_writes() {
    let (nats, a, _) = start(0).await;
    nats.set_faults(Faults { storage_full: true, ..Faults::default() });
    assert!(matches!(a.append(event(""), 0).await, Err(StoreError::Full(_))));
    nats.set_faults(Faults::default());
    assert_eq!(a.append(event(""), 0).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn an_id_is_forgotten_by_time_by_a_restart_or_on_demand() {
    let (nats, a, _) = start(0).await;
    append_with_id(&a, "purged").await;
    append_with_id(&a, "kept").await;
    a.purge(Stream::Events, None, 2).await.unwrap();
    assert_eq!(append_with_id(&a, "purged").await, Ack { seq: 1, duplicate: true });

    nats.restart(SECOND);
    assert!(is_unavailable(&a.info(Stream::Events).await));
    sleep(SECOND).await;
    assert!(!append_with_id(&a, "purged").await.duplicate);
    assert!(append_with_id(&a, "kept").await.duplicate);
    sleep(Storage::default().duplicate_window).await;
    assert!(!append_with_id(&a, "kept").await.duplicate);
    nats.set_faults(Faults { detects_duplicates: false, ..Faults::default() });
    assert!(!append_with_id(&a, "kept").await.duplicate);
}

#[tokio::test(start_paused = true)]
async fn runs_go_when_they_are_old() {
    let (nats, a, _) = start(0).await;
    a.append(message(&names().admitted("f"), ""), 0).await.unwrap();
    sleep(Storage::default().runs_max_age - SECOND).await;
    assert_eq!(nats.contents(Stream::Runs).len(), 1);
    sleep(SECOND).await;
    assert_eq!(nats.contents(Stream::Runs), []);
}

#[tokio::test(start_paused = true)]
async fn a_seed_replays_a_faulty_run_in_which_each_client_keeps_its_order() {
    let run = async |seed| {
        let (nats, a, b) = start(seed).await;
        let (latency_ms, dropped_requests, lost_acks) = (0..=20, 0.1, 0.1);
        nats.set_faults(Faults { latency_ms, dropped_requests, lost_acks, ..Faults::default() });
        let write = async |store: &MemoryStore, name| {
            let events = (100..200).map(|n| message(&names().event(name), &n.to_string()));
            store.append_all(events.collect()).await
        };
        let (mut acks, more) = tokio::join!(biased; write(&a, "a"), write(&b, "b"));
        acks.extend(more);
        (acks, nats.contents(Stream::Events))
    };
    let (acks, stored) = run(1).await;
    let confirmed = acks.iter().flatten().count();
    assert!(confirmed < stored.len() && stored.len() < acks.len());
    for name in ["a", "b"] {
        let own = stored.iter().filter(|message| message.subject == names().event(name));
        assert!(own.is_sorted_by_key(|message| &message.body));
    }
    assert_ne!(run(2).await.1, stored);
    assert_eq!(run(1).await, (acks, stored));
}
