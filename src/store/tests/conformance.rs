//! One set of cases, run on two nodes' stores in memory and on each kind of real server.

use futures_util::future::{FutureExt, join_all};

use super::*;
use crate::model::{DeadReason, Headers};
use crate::protocol::Stream;
use crate::store::memory::MemoryNats;
use crate::store::{Ack, MESSAGE_ID, Select};
use crate::throttle::BodyLog;

#[tokio::test(start_paused = true)]
async fn in_memory() {
    for seed in 0..3 {
        let nats = MemoryNats::new(names(), seed);
        nats.connect().provision(&Storage::default()).await.unwrap();
        all_cases(&nats.connect(), &nats.connect()).await;
    }
}

async fn on_a_single_server(release: Release) {
    on_servers(Servers::single(release, "").await).await;
}

on_each_release!(on_a_single_server);

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10 and the newest NATS"]
async fn on_a_cluster() {
    for release in [Release::Stable, Release::Newest] {
        on_servers(Servers::cluster(release).await).await;
    }
}

#[tokio::test]
async fn in_a_jetstream_domain() {
    let servers = Servers::single(Release::Default, "jetstream { domain: hub }").await;
    let mut settings = servers.settings(0);
    settings.jetstream_domain = Some("hub".into());
    settings.inbox_prefix = Some("_OWN.inbox".into());
    all_cases(&provisioned(settings, 1).await, &servers.store(0).await).await;
}

async fn on_servers(servers: Servers) {
    // Both stores are on one server, because a subscription takes a moment to reach the others.
    let (a, b) = tokio::join!(servers.store(0), servers.store(0));
    all_cases(&a, &b).await;
}

async fn all_cases(a: &dyn Store, b: &dyn Store) {
    a_write_needs_the_last_sequence_of_its_subject(a, b).await;
    one_of_many_racing_writers_wins(a, b).await;
    messages_are_found_by_sequence_and_subject(a).await;
    a_repeated_id_is_stored_once(a).await;
    stored_messages_are_republished(a, b).await;
    a_key_keeps_a_bounded_history(a, b).await;
    a_reader_gets_the_backlog_and_then_what_follows(a, b).await;
    a_reader_of_one_subject_sees_no_other(a).await;
    a_reader_copes_with_the_largest_messages(a).await;
    a_purge_removes_only_what_it_names(a).await;
    what_cannot_be_sent_is_refused(a).await;
    a_queue_group_shares_what_plain_listeners_all_hear(a, b).await;
    a_request_is_answered_or_known_to_be_unheard(a, b).await;
    caps_refuse_new_events_and_drop_old_dead_letters(a).await;
}

async fn store_all(store: &dyn Store, messages: impl IntoIterator<Item = Message>) -> Vec<u64> {
    let acks = store.append_all(messages.into_iter().collect()).await;
    acks.into_iter().map(|ack| ack.unwrap().seq).collect()
}

/// For a moment after its answer, a cluster can still count a write as in flight and refuse the
/// next.
async fn append_next(store: &dyn Store, message: Message, expected: u64) -> Result<u64> {
    eventually(async || match store.append(message.clone(), expected).await {
        Err(StoreError::Conflict) => Err(StoreError::Unavailable("a conflict".into())),
        outcome => outcome,
    })
    .await
}

async fn seq_of(store: &dyn Store, stream: Stream, select: Select<'_>) -> Option<u64> {
    store.get(stream, select).await.unwrap().map(|found| found.seq)
}

async fn a_write_needs_the_last_sequence_of_its_subject(a: &dyn Store, b: &dyn Store) {
    let record = |shard| message(&names().journal(shard), "record");
    let first = a.append(record(0), 0).await.unwrap();
    let elsewhere = b.append(record(1), 0).await.unwrap();
    for stale in [0, elsewhere, first + 100] {
        assert_eq!(b.append(record(0), stale).await, Err(StoreError::Conflict));
    }
    assert_eq!(append_next(b, record(0), first).await, Ok(elsewhere + 1));
    assert_eq!(a.append(record(0), first).await, Err(StoreError::Conflict));
}

async fn one_of_many_racing_writers_wins(a: &dyn Store, b: &dyn Store) {
    let (mut last, mut winners, deadline) = (0, 0, Instant::now() + DEADLINE);
    while winners < 10 {
        assert!(Instant::now() < deadline, "only {winners} rounds had a winner");
        let write = |store| Store::append(store, message(&names().key("lease"), "mine"), last);
        let outcomes = join_all([a, b, a, b].map(write)).await;
        let (won, lost): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
        assert!(lost.iter().all(|it| *it == Err(StoreError::Conflict)), "{lost:?}");
        match won[..] {
            // As in `append_next`, the last round's write may still be in the way.
            [] => {}
            [Ok(seq)] => (last, winners) = (seq, winners + 1),
            _ => panic!("several won: {won:?}"),
        }
    }
}

async fn messages_are_found_by_sequence_and_subject(store: &dyn Store) {
    let (ours, other) = (names().journal(2), names().journal(3));
    let headers = Headers::from_iter([("b", "2"), ("a", " é\r\nx "), ("b", "1"), ("c", "")]);
    let first = Message { headers, ..message(&ours, "first") };
    let at = store_all(store, [first, message(&other, ""), message(&ours, "last")]).await;

    let found = store.get(Stream::Journal, Select::At(at[0])).await.unwrap().unwrap();
    assert_eq!((&found.subject, &found.body[..]), (&ours, &b"first"[..]));
    let by_name = [("a", "é  x"), ("b", "2"), ("b", "1"), ("c", "")];
    assert_eq!(found.headers, Headers::from_iter(by_name));
    let mut reader = store.read(Stream::Journal, None, at[0]).await.unwrap();
    let read = take(&mut reader, 3).await;
    assert_eq!(read[0], found);
    assert!(read.is_sorted_by_key(|message| message.at) && found.at.as_nanos() > 0);

    for (select, expected) in [
        (Select::Last(&ours), Some(at[2])),
        (Select::Last(&names().journal(99)), None),
        (Select::Next(&ours, 0), Some(at[0])),
        (Select::Next(&ours, at[0]), Some(at[0])),
        (Select::Next(&ours, at[1]), Some(at[2])),
        (Select::Next(&names().journal("*"), at[1]), Some(at[1])),
        (Select::Next(&other, at[2]), None),
        (Select::Next(&ours, at[2] + 9), None),
        (Select::At(at[2] + 1), None),
        (Select::At(0), None),
    ] {
        assert_eq!(seq_of(store, Stream::Journal, select).await, expected, "{select:?}");
    }
}

async fn a_repeated_id_is_stored_once(store: &dyn Store) {
    for id in 0..10 {
        let run = with_header(message(&names().admitted("f"), ""), "Note", "see Nats-Msg-Id");
        let run = with_header(run, MESSAGE_ID, &id.to_string());
        let seq = store_all(store, [run.clone()]).await[0];
        assert_eq!(store.append_all(vec![run]).await, [Ok(Ack { seq, duplicate: true })]);
    }
    assert_eq!(store.info(Stream::Runs).await.unwrap().messages, 10);

    let run = |id| with_header(message(&names().admitted("f"), "run"), MESSAGE_ID, id);
    assert_eq!(store.send_new(&mut [run("a"), run("b")].into_iter()).await.await, Ok(12));
    assert!(is_unavailable(
        &store.send_new(&mut [run("c"), run("b"), run("d")].into_iter()).await.await
    ));
    assert_eq!(store.info(Stream::Runs).await.unwrap().messages, 14);
}

async fn stored_messages_are_republished(a: &dyn Store, b: &dyn Store) {
    let mut arrivals = b.listen(&names().arrivals("*"), None).await.unwrap();
    let (intake, kept) = (names().body_log(BodyLog::Intake, 4), names().body_log(BodyLog::Kept, 4));
    let first = a.append(message(&intake, "one"), 0).await.unwrap();
    a.append(message(&kept, "kept"), 0).await.unwrap();
    a.append(message(&intake, "refused"), 0).await.unwrap_err();
    let second = append_next(a, message(&intake, "two"), first).await.unwrap();

    for (body, seq, last) in [("one", first, 0), ("two", second, first)] {
        let Message { subject, headers, body: heard, .. } = receive(&mut arrivals).await;
        assert_eq!((subject, heard), (names().arrivals(4), body.into()));
        assert_eq!(headers.get("Nats-Sequence"), Some(&*seq.to_string()));
        assert_eq!(headers.get("Nats-Last-Sequence"), Some(&*last.to_string()));
        assert_eq!(headers.get("Nats-Stream"), Some("WEIR_INTAKE"));
        assert_eq!(headers.get("Nats-Subject"), Some(&*intake));
    }

    let mut runs = b.listen(&names().runs("g"), None).await.unwrap();
    store_all(a, [with_header(message(&names().admitted("g"), "run"), "Weir-Key", "k")]).await;
    assert_eq!(receive(&mut runs).await.headers.get("Weir-Key"), Some("k"));
}

async fn a_key_keeps_a_bounded_history(a: &dyn Store, b: &dyn Store) {
    let mut changes = b.listen(&names().changes("nodes.>"), None).await.unwrap();
    let key = names().key("nodes.one");
    let at = store_all(a, (0..70).map(|_| message(&key, "alive"))).await;
    assert_eq!(receive(&mut changes).await.subject, names().changes("nodes.one"));
    assert_eq!(seq_of(b, Stream::Cluster, Select::Next(&key, 1)).await, Some(at[70 - 64]));
}

async fn a_reader_gets_the_backlog_and_then_what_follows(a: &dyn Store, b: &dyn Store) {
    let events = |count| (0..count).map(|_| message(&names().event("a.b/c"), "{}"));
    let backlog = store_all(a, events(4500)).await;
    assert!(backlog.is_sorted());
    let mut reader = b.read(Stream::Events, None, backlog[10]).await.unwrap();
    let mut early = b.read(Stream::Events, None, backlog[4499] + 3).await.unwrap();
    assert_eq!(seqs(&take(&mut reader, 4490).await), backlog[10..]);

    assert!(reader.next().now_or_never().is_none());
    let mut later = store_all(a, events(2)).await;
    a.publish(vec![message(&names().start("f"), "plain")]).await.unwrap();
    later.push(later[1] + 1);
    assert_eq!(seqs(&take(&mut reader, 3).await), later);
    assert_eq!(seqs(&take(&mut early, 1).await), later[2..]);
}

async fn a_reader_of_one_subject_sees_no_other(store: &dyn Store) {
    let records = || (0..40).map(|index| message(&names().journal(10 + index % 2), ""));
    let mut at = store_all(store, records()).await;
    let mut reader = store.read(Stream::Journal, Some(&names().journal(10)), 0).await.unwrap();
    store.purge(Stream::Journal, Some(&names().journal(11)), at[39] + 1).await.unwrap();
    at.extend(store_all(store, records()).await);
    assert_eq!(seqs(&take(&mut reader, 40).await), Vec::from_iter(at.into_iter().step_by(2)));
}

async fn a_reader_copes_with_the_largest_messages(store: &dyn Store) {
    let largest = Message::new(names().journal(20), vec![7; store.max_payload()]);
    let mut at = Vec::new();
    for _ in 0..6 {
        at.extend(store_all(store, [largest.clone(), message(&largest.subject, "small")]).await);
    }
    let mut reader = store.read(Stream::Journal, Some(&largest.subject), at[0]).await.unwrap();
    let read = take(&mut reader, at.len()).await;
    assert_eq!(seqs(&read), at);
    let found = store.get(Stream::Journal, Select::At(at[0])).await.unwrap().unwrap();
    assert!(found.body == largest.body && read[10].body == largest.body);
}

async fn a_purge_removes_only_what_it_names(store: &dyn Store) {
    let (ours, other) = (names().body_log(BodyLog::Kept, 5), names().body_log(BodyLog::Kept, 6));
    let at = store_all(store, [&ours, &other, &ours, &ours].map(|it| message(it, ""))).await;
    let before = store.info(Stream::Intake).await.unwrap();
    for (subject, nothing) in [(None, 0), (None, 1), (Some(&*ours), 0), (Some(&*ours), 1)] {
        store.purge(Stream::Intake, subject, nothing).await.unwrap();
    }
    assert_eq!(store.info(Stream::Intake).await, Ok(before));

    store.purge(Stream::Intake, Some(&ours), at[3]).await.unwrap();
    let mut reader = store.read(Stream::Intake, None, at[0]).await.unwrap();
    assert_eq!(seqs(&take(&mut reader, 2).await), [at[1], at[3]]);
    store.purge(Stream::Intake, None, at[3]).await.unwrap();
    let info = store.info(Stream::Intake).await.unwrap();
    assert_eq!((info.first_seq, info.last_seq, info.messages), (at[3], at[3], 1));
    assert_eq!(info.bytes, 30 + ours.len() as u64);

    store.purge(Stream::Intake, None, at[3] + 100).await.unwrap();
    let info = store.info(Stream::Intake).await.unwrap();
    assert_eq!((info.first_seq, info.last_seq, info.messages), (at[3] + 1, at[3], 0));
    assert_eq!(store.append(message(&ours, ""), 0).await, Ok(at[3] + 1));

    for _ in 0..2 {
        store.delete(Stream::Intake, at[3] + 1).await.unwrap();
        assert_eq!(store.info(Stream::Intake).await.unwrap().messages, 0);
    }
}

async fn what_cannot_be_sent_is_refused(store: &dyn Store) {
    let subject = names().event("e");
    let sized = |bytes| Message::new(subject.clone(), vec![0; bytes]);
    let too_large = |outcome: Option<&StoreError>| matches!(outcome, Some(StoreError::TooLarge(_)));
    for bad in [
        sized(store.max_payload() + 1),
        with_header(sized(store.max_payload()), "a", "b"),
        with_header(sized(0), "a", &"x".repeat(1 << 16)),
        with_header(sized(0), "two words", ""),
        message(&names().event(&"x".repeat(5000)), ""),
        message(&names().event("a\r\nb"), ""),
    ] {
        let acks = store.append_all(vec![bad.clone(), sized(0)]).await;
        assert!(too_large(acks[0].as_ref().err()) && acks[1].is_ok(), "{acks:?}");
        assert!(too_large(store.publish(vec![bad]).await.err().as_ref()));
    }
    let promised = store.max_payload() - 8 * 1024;
    let acks = store.append_all(vec![sized(promised + 2048), sized(promised)]).await;
    assert!(too_large(acks[0].as_ref().err()) && acks[1].is_ok(), "{acks:?}");
    assert!(is_unavailable(&store.append(message("weir.no.stream", ""), 0).await));
}

async fn a_queue_group_shares_what_plain_listeners_all_hear(a: &dyn Store, b: &dyn Store) {
    let subjects = names().api("*");
    let mut plain = a.listen(&subjects, None).await.unwrap();
    let first = a.listen(&subjects, Some("nodes")).await.unwrap();
    let second = b.listen(&subjects, Some("nodes")).await.unwrap();
    let sent: Vec<_> = (10..50).map(|n| message(&names().api("nodes"), &n.to_string())).collect();
    b.publish(sent.clone()).await.unwrap();

    let mut group = futures_util::stream::select(first, second).boxed();
    let mut shared = Vec::new();
    for message in &sent {
        assert_eq!(&receive(&mut plain).await, message);
        shared.push(receive(&mut group).await);
    }
    shared.sort_by(|a, b| a.body.cmp(&b.body));
    assert_eq!(shared, sent);
}

async fn a_request_is_answered_or_known_to_be_unheard(a: &dyn Store, b: &dyn Store) {
    let ping = message(&names().node(1), "ping");
    assert_eq!(a.request(ping.clone(), DEADLINE).await, Err(StoreError::NoResponders));
    let mut pings = b.listen(&ping.subject, None).await.unwrap();
    let answer = async {
        let reply = receive(&mut pings).await.reply.unwrap();
        b.publish(vec![message(&reply, "pong")]).await.unwrap();
    };
    assert_eq!(tokio::join!(a.request(ping.clone(), DEADLINE), answer).0.unwrap().body, "pong");
    assert!(is_unavailable(&a.request(ping.clone(), Duration::from_millis(50)).await));
    drop(pings);
    let unheard = eventually(async || a.request(ping.clone(), Duration::from_millis(50)).await);
    assert_eq!(unheard.await, Err(StoreError::NoResponders));

    let mut replies = a.listen("weir.replies.0.>", None).await.unwrap();
    let work = Message { reply: Some("weir.replies.0.run".into()), ..message("weir.work.f", "") };
    a.publish(vec![work]).await.unwrap();
    let notice = receive(&mut replies).await;
    assert!(notice.no_responders && notice.subject == "weir.replies.0.run");
}

async fn caps_refuse_new_events_and_drop_old_dead_letters(store: &dyn Store) {
    for stream in [Stream::Events, Stream::Dead] {
        store.purge(stream, None, u64::MAX).await.unwrap();
    }
    let cap = Some(10_000);
    let capped = Storage { events_max_bytes: cap, dead_max_bytes: cap, ..Storage::default() };
    eventually(async || store.reconfigure(&capped).await).await.unwrap();
    provision(store).await.unwrap();

    let large = |subject| Message::new(subject, vec![0; 4000]);
    let event = || large(names().event("e"));
    let kept = [store_all(store, [event()]).await[0], store_all(store, [event()]).await[0]];
    let refused = store.append_all(vec![event()]).await;
    assert!(matches!(refused[0], Err(StoreError::Full(_))), "{refused:?}");
    assert_eq!(store.info(Stream::Events).await.unwrap().first_seq, kept[0]);
    let dead = store_all(store, (0..3).map(|_| large(names().dead(DeadReason::Failed)))).await;
    assert_eq!(store.info(Stream::Dead).await.unwrap().first_seq, dead[1]);

    let lower = Storage { events_max_bytes: Some(5000), ..capped };
    assert!(!eventually(async || store.reconfigure(&lower).await).await.unwrap().are_set);
    assert_eq!(store.info(Stream::Events).await.unwrap().messages, 2);

    eventually(async || store.reconfigure(&Storage::default()).await).await.unwrap();
    assert_eq!(store_all(store, [event()]).await, [kept[1] + 1]);
}
