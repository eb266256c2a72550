use super::*;
use crate::model::WorkerPolicy;

fn two_shards(max_in_flight: u32) -> [Pass; 2] {
    let worker = Some(WorkerPolicy { max_in_flight, ..WorkerPolicy::default() });
    let gates = Gates::default();
    let passes = [(); 2].map(|()| gates.pass(&"f".parse().unwrap(), Arc::default()));
    passes[0].configure(&Policy { worker, ..Policy::default() });
    passes
}

fn settle(pass: &Pass, running: u64, wants: &[(i64, u64)]) {
    let wants = wants.iter().map(|&(priority, places)| Want { priority, places });
    pass.settle(running, wants, [].into_iter());
}

#[test]
fn freed_places_go_by_priority_across_shards_and_no_lower_run_takes_them() {
    let [first, second] = two_shards(4);
    settle(&first, 4, &[(9, 1), (0, 100)]);
    settle(&second, 0, &[(5, 2), (1, 100)]);
    settle(&first, 0, &[(9, 1), (0, 100)]);
    assert_eq!((first.claim(), second.claim()), (1, 3));
    let enter = |pass: &Pass, priority| pass.entrance().enter(priority).is_ok();
    assert_eq!([0, 9, 9].map(|priority| enter(&first, priority)), [false, true, false]);
    assert_eq!([1, 1, 5, 5].map(|priority| enter(&second, priority)), [true, false, true, true]);
}

#[test]
fn a_freed_place_goes_to_the_shard_that_waited() {
    let [busy, patient] = two_shards(1);
    assert_eq!(busy.entrance().enter(0), Ok(()));
    assert_eq!(patient.entrance().enter(0), Err(BlockerCode::Concurrency));
    settle(&patient, 0, &[(0, 1)]);
    settle(&busy, 0, &[(0, 1)]);
    assert_eq!(busy.entrance().enter(0), Err(BlockerCode::Concurrency));
    assert_eq!((busy.claim(), patient.claim()), (0, 1));
    assert_eq!(patient.entrance().enter(0), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn without_workers_one_run_asks_for_its_limits_and_its_grant_does_not_lapse() {
    let [first, second] = two_shards(10);
    first.found_workers(false);
    tokio::time::advance(PROBE_INTERVAL).await;
    assert_eq!(first.entrance().approach(0, 1), Ok(1));
    assert_eq!(second.entrance().approach(0, 1), Err(BlockerCode::NoWorkers));
    assert_eq!(first.entrance().enter_charged(0), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn an_old_verdict_holds_up_nobody() {
    let [first, second] = two_shards(10);
    first.found_workers(false);
    tokio::time::advance(3 * PROBE_INTERVAL).await;
    assert_eq!([&first, &second].map(|pass| pass.entrance().enter(0)), [Ok(()); 2]);
}

#[tokio::test(start_paused = true)]
async fn without_workers_one_run_tries_at_a_time() {
    let [first, second] = two_shards(10);
    first.found_workers(false);
    assert_eq!(second.entrance().enter(0), Err(BlockerCode::NoWorkers));
    tokio::time::advance(PROBE_INTERVAL).await;
    assert_eq!(second.entrance().enter(0), Ok(()));
    assert_eq!(first.entrance().enter(0), Err(BlockerCode::NoWorkers));
    second.found_workers(true);
    assert_eq!(first.entrance().enter(0), Ok(()));
}
