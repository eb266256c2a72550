//! A dead letter runs once, whatever happens to those who replay it.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use serde_json::json;
use tokio::time::sleep;

use super::cluster::{Cluster, SECOND, names};
use crate::api::{ReplayError, replay_letter};
use crate::model::Headers;
use crate::protocol::{Document, Stream, Upgrade, header, replay};
use crate::store::{Message, Store, Stored};

/// Well past the duplicate window, when the router has removed what it has routed.
pub const MUCH_LATER: Duration = Duration::from_mins(10);
const RUN: &str = "01ARZ3NDEKTSV4RRFFQ69G5FAV";

/// So many dead letters of the function `f`, which exists only afterwards.
pub async fn with_letters(count: usize) -> (Cluster, Vec<Stored>) {
    let cluster = Cluster::ready("", 1).await;
    cluster.send("f", "a", 0..count).await;
    sleep(5 * SECOND).await;
    cluster.call("apply", json!({ "toml": "[functions.f]" })).await;
    let letters = cluster.nats.contents(Stream::Dead);
    assert_eq!(letters.len(), count);
    (cluster, letters)
}

/// What a replayer leaves behind if it is killed before it deletes the dead letter.
async fn store_replay_only(cluster: &Cluster, letter: &Stored) {
    let subject = replay::subject(&names(), letter.seq, letter.at);
    let headers = replay::headers(&letter.headers);
    let message = Message { headers, ..Message::new(subject, letter.body.clone()) };
    cluster.client.append(message, 0).await.unwrap();
}

pub fn run_ids<'a>(messages: impl IntoIterator<Item = &'a Stored>) -> Vec<String> {
    messages.into_iter().map(|it| it.headers.get(header::RUN_ID).unwrap().into()).collect()
}

pub async fn assert_each_ran_once(cluster: &Cluster, letters: &[Stored]) {
    sleep(10 * SECOND).await;
    assert_eq!(run_ids(&cluster.nats.contents(Stream::Runs)), run_ids(letters));
    assert_eq!(cluster.nats.contents(Stream::Dead), []);
}

#[tokio::test(start_paused = true)]
async fn an_interrupted_replay_runs_once_whenever_it_is_repeated() {
    for (pause, node_is_down) in [(SECOND, false), (MUCH_LATER, false), (MUCH_LATER, true)] {
        let (mut cluster, letters) = with_letters(1).await;
        if node_is_down {
            cluster.stop(0).await;
        }
        store_replay_only(&cluster, &letters[0]).await;
        sleep(pause).await;
        let is_removed = cluster.nats.contents(Stream::Events).is_empty();
        assert_eq!(is_removed, pause == MUCH_LATER && !node_is_down);
        match replay_letter(&cluster.client, letters[0].seq).await {
            Err(ReplayError::Missing(_)) => assert!(is_removed),
            outcome => assert_eq!(outcome.unwrap(), letters[0]),
        }
        if node_is_down {
            cluster.start(0);
        }
        assert_each_ran_once(&cluster, &letters).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_that_is_repeated_while_the_router_removes_the_first_runs_once() {
    let (cluster, letters) = with_letters(1).await;
    store_replay_only(&cluster, &letters[0]).await;
    while !cluster.nats.contents(Stream::Dead).is_empty() {
        sleep(Duration::from_millis(10)).await;
    }
    // Whoever read the dead letter at the last moment may still send a replay, and must meet the
    // first.
    sleep(replay::MAX_READ_AGE).await;
    assert_eq!(cluster.count(Stream::Events), 1);
    assert_each_ran_once(&cluster, &letters).await;
}

#[tokio::test(start_paused = true)]
async fn two_replayers_at_once_start_one_run() {
    let (cluster, letters) = with_letters(1).await;
    let (other, sequence) = (cluster.nats.connect(), letters[0].seq);
    let both = tokio::join!(biased; replay_letter(&cluster.client, sequence), replay_letter(&other, sequence));
    assert!(matches!(both, (Ok(_), Ok(_))), "{both:?}");
    assert_each_ran_once(&cluster, &letters).await;
}

#[tokio::test(start_paused = true)]
async fn a_replayer_that_wakes_with_an_old_letter_reads_it_again() {
    let (cluster, letters) = with_letters(1).await;
    let mut frozen = pin!(replay_letter(&cluster.client, letters[0].seq));
    assert!((&mut frozen).now_or_never().is_none());
    sleep(SECOND / 10).await;
    cluster.call("replay", json!({ "sequence": letters[0].seq })).await;
    sleep(MUCH_LATER).await;
    assert!(matches!(frozen.await, Err(ReplayError::Missing(_))));
    assert_each_ran_once(&cluster, &letters).await;
}

#[tokio::test(start_paused = true)]
async fn the_router_deletes_the_letters_of_replays_and_no_others() {
    let (cluster, letters) = with_letters(6).await;
    replay_letter(&cluster.client, letters[0].seq).await.unwrap();
    for index in [4, 1, 3] {
        store_replay_only(&cluster, &letters[index]).await;
    }
    // A dead letter of an earlier dead stream, which had the same sequence.
    store_replay_only(&cluster, &Stored { at: letters[5].at + SECOND, ..letters[5].clone() }).await;
    sleep(MUCH_LATER).await;
    assert_eq!(cluster.nats.contents(Stream::Events), []);
    assert_eq!(run_ids(&cluster.nats.contents(Stream::Dead)), run_ids([&letters[2], &letters[5]]));
}

#[tokio::test(start_paused = true)]
async fn headers_make_a_replay_only_of_an_event_that_format_2_stored() {
    let mut cluster = Cluster::ready("[functions.f]\non = 'go'", 1).await;
    let publish = async |cluster: &Cluster, subject: String, id: &str| {
        let headers = Headers::from_iter([
            (header::MESSAGE_ID, id),
            ("Weir-Replay-Of", RUN),
            ("Weir-Replay-Event", "go"),
            ("Weir-Replay-Event-Id", "7"),
            (header::RUN_ID, RUN),
        ]);
        cluster.publish([Message { headers, ..Message::new(subject, "{}") }]).await;
        sleep(SECOND).await;
    };
    publish(&cluster, names().start("f"), "replay-1-1").await;

    cluster.stop(0).await;
    let upgrade = names().key(Upgrade::KEY);
    cluster.client.purge(Stream::Cluster, Some(&upgrade), u64::MAX).await.unwrap();
    publish(&cluster, names().start("f"), "replay-2-1").await;
    publish(&cluster, names().event("go"), "replay-3-1").await;
    cluster.start_and_settle(0).await;
    publish(&cluster, names().event("go"), "replay-4-1").await;

    let runs = cluster.nats.contents(Stream::Runs);
    let seen = Vec::from_iter(runs.iter().map(|run| {
        let get = |name| run.headers.get(name).unwrap_or_default();
        (get(header::RUN_ID) == RUN, get(header::EVENT), get(header::EVENT_ID))
    }));
    let replayed = (true, "go", "7");
    assert_eq!(seen, [(false, "", "replay-1-1"), replayed, replayed, (false, "go", "replay-4-1")]);
}

#[tokio::test(start_paused = true)]
async fn a_letter_whose_if_failed_is_judged_by_the_present_one() {
    let toml = |condition| format!("functions.f = {{ on = 'go', if = '{condition}' }}");
    let cluster = Cluster::ready(&toml("event.data.n > 100"), 1).await;
    let bodies = [r#"{"n": "5"}"#, r#"{"n": "500"}"#, r#"{"n": "?"}"#, "no JSON"];
    cluster.client.append_all(bodies.map(|it| Message::new(names().event("go"), it)).into()).await;
    sleep(SECOND).await;
    cluster.call("apply", json!({ "toml": toml("int(event.data.n) > 100") })).await;
    for letter in cluster.nats.contents(Stream::Dead) {
        replay_letter(&cluster.client, letter.seq).await.unwrap();
    }
    sleep(SECOND).await;
    let bodies_in =
        |stream| Vec::from_iter(cluster.nats.contents(stream).into_iter().map(|it| it.body));
    assert_eq!(bodies_in(Stream::Runs), bodies[1..3]);
    assert_eq!(bodies_in(Stream::Dead), bodies[3..]);
}
