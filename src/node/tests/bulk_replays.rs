//! Many dead letters are replayed in few round trips, each once and in order.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::cluster::{Cluster, SECOND, names};
use super::replays::{MUCH_LATER, assert_each_ran_once, run_ids, with_letters};
use crate::api::{DeadFilter, Finished, Interrupted, replay_letters};
use crate::protocol::Stream;
use crate::store::memory::MemoryStore;
use crate::store::{Message, Store, StoreError, Stored};

const ROUND_TRIP: Duration = Duration::from_millis(10);

fn move_nats_away(cluster: &Cluster) {
    cluster.nats.change_faults(|faults| faults.latency_ms = 5..=5);
}

/// Replays letters that may have been read long ago, and returns how many it has reported.
async fn replay(store: &MemoryStore, letters: &[Stored]) -> Result<usize, Interrupted> {
    let mut count = 0;
    let report = |Finished { outcome, .. }| {
        count += usize::from(outcome.is_ok());
        Ok(())
    };
    replay_letters(store, stream::iter([Ok(letters.to_vec())]), report).await.map(|()| count)
}

#[tokio::test(start_paused = true)]
async fn a_whole_stream_costs_one_write_a_letter_and_few_round_trips() {
    let (cluster, letters) = with_letters(3000).await;
    move_nats_away(&cluster);
    let (store, began) = (cluster.nats.connect(), Instant::now());
    let read = DeadFilter::default();
    let read = read.oldest_first(Arc::new(store.clone()), 3000).map(Ok::<_, Interrupted>);
    replay_letters(&store, read, |_| Ok(())).await.unwrap();
    assert!(began.elapsed() <= 18 * ROUND_TRIP, "{:?}", began.elapsed());
    assert!(store.calls() <= 3000 + 30, "{}", store.calls());
    assert_each_ran_once(&cluster, &letters).await;
}

#[tokio::test(start_paused = true)]
async fn letters_that_are_not_chosen_stay_wherever_they_stand() {
    let choices: [fn(&Stored) -> bool; 3] =
        [|it| it.seq % 2 == 1, |it| it.seq > 1, |it| it.seq != 700 && it.seq < 1100];
    for is_chosen in choices {
        let (cluster, letters) = with_letters(1200).await;
        move_nats_away(&cluster);
        let (chosen, others): (Vec<_>, Vec<_>) = letters.into_iter().partition(is_chosen);
        let began = Instant::now();
        assert_eq!(replay(&cluster.client, &chosen).await.unwrap(), chosen.len());
        assert!(began.elapsed() <= 30 * ROUND_TRIP, "{:?}", began.elapsed());
        sleep(MUCH_LATER).await;
        assert_eq!(run_ids(&cluster.nats.contents(Stream::Runs)), run_ids(&chosen));
        assert_eq!(cluster.nats.contents(Stream::Dead), others);
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_that_is_cut_off_at_any_step_and_repeated_runs_each_letter_once() {
    for (step, pause) in (1..12).zip([SECOND, MUCH_LATER].into_iter().cycle()) {
        let (cluster, letters) = with_letters(600).await;
        move_nats_away(&cluster);
        let killed = cluster.nats.connect();
        let _ = timeout(step * ROUND_TRIP - ROUND_TRIP / 4 * 3, replay(&killed, &letters)).await;
        killed.kill();
        sleep(pause).await;
        replay(&cluster.client, &letters).await.unwrap();
        assert_each_ran_once(&cluster, &letters).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replayer_that_is_frozen_at_any_step_starts_no_run_again() {
    for step in 1..8 {
        let (cluster, letters) = with_letters(600).await;
        move_nats_away(&cluster);
        let store = cluster.nats.connect();
        let mut frozen = Box::pin(replay(&store, &letters));
        let _ = timeout(step * ROUND_TRIP - ROUND_TRIP / 2, &mut frozen).await;
        replay(&cluster.client, &letters).await.unwrap();
        sleep(MUCH_LATER).await;
        frozen.await.unwrap();
        assert_each_ran_once(&cluster, &letters).await;
    }
}

#[tokio::test(start_paused = true)]
async fn two_replayers_ride_out_lost_acknowledgements_and_an_election() {
    let (cluster, letters) = with_letters(600).await;
    let other = cluster.nats.connect();
    cluster.nats.change_faults(|faults| faults.lost_acks = 0.002);
    cluster.nats.lose_leader(&[Stream::Events, Stream::Dead], 3 * SECOND);
    let both = tokio::join!(biased; replay(&cluster.client, &letters), replay(&other, &letters));
    assert!(matches!(both, (Ok(_), Ok(_))), "{both:?}");
    cluster.nats.change_faults(|faults| faults.lost_acks = 0.0);
    assert_each_ran_once(&cluster, &letters).await;
}

#[tokio::test(start_paused = true)]
async fn no_small_replay_overtakes_a_large_one_that_storage_refuses() {
    let cluster = Cluster::ready("", 1).await;
    let event = |n| Message::new(names().start("f"), vec![b'x'; if n == 5 { 20_000 } else { 9 }]);
    cluster.publish((0..10).map(event)).await;
    sleep(SECOND).await;
    cluster.call("apply", json!({ "toml": "[functions.f]" })).await;
    let letters = cluster.nats.contents(Stream::Dead);
    cluster.nats.change_faults(|faults| faults.account_room = Some(10_000));
    let stop = replay(&cluster.client, &letters).await.unwrap_err();
    assert!(matches!(stop, Interrupted { sequence: 6, cause: StoreError::Full(_) }), "{stop}");
    assert_eq!(cluster.nats.contents(Stream::Dead), letters[5..]);

    cluster.nats.change_faults(|faults| faults.account_room = None);
    assert_eq!(replay(&cluster.client, &letters).await.unwrap(), 5);
    assert_each_ran_once(&cluster, &letters).await;
}

#[tokio::test(start_paused = true)]
async fn letters_of_a_stream_that_was_created_again_are_left_alone() {
    let (mut cluster, old) = with_letters(10).await;
    cluster.nats.delete(Stream::Dead);
    cluster.client.provision(&Default::default()).await.unwrap();
    cluster.stop(0).await;
    sleep(SECOND).await;
    cluster.publish(old.iter().map(|it| Message::new(it.subject.clone(), "new"))).await;
    assert_eq!(replay(&cluster.client, &old).await.unwrap(), 0);
    assert_eq!(cluster.count(Stream::Dead), 10);
}
