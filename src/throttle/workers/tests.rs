use super::permits::PROBE_INTERVAL;
use super::*;
use crate::model::BlockerCode::{Concurrency, NoWorkers};
use crate::model::{Policy, Time, WorkerPolicy};
use crate::throttle::testing::START;

fn two_shards(max_in_flight: u32) -> [PermitShare; 2] {
    let worker = Some(WorkerPolicy { max_in_flight, ..WorkerPolicy::default() });
    let node = NodeWorkers::default();
    let shares = [(); 2].map(|()| node.share(&"f".parse().unwrap(), Waker::noop().clone()));
    shares[0].configure(&Policy { worker, ..Policy::default() });
    shares
}

fn update(share: &PermitShare, running: u64, wanted: &[(i64, u64)]) {
    let wanted = wanted.iter().copied().collect();
    share.update(PermitDemand { running, wanted, ..PermitDemand::default() });
}

#[test]
fn freed_permits_go_by_priority_across_shards_and_no_lower_run_takes_them() {
    let [first, second] = two_shards(4);
    update(&first, 4, &[(9, 1), (0, 100)]);
    update(&second, 0, &[(5, 2), (1, 100)]);
    update(&first, 0, &[(9, 1), (0, 100)]);
    assert_eq!((first.accept_offers(START), second.accept_offers(START)), (1, 3));
    let take = |share: &PermitShare, priority| share.permits().take(priority, START).is_ok();
    assert_eq!([0, 9, 9].map(|priority| take(&first, priority)), [false, true, false]);
    assert_eq!([1, 1, 5, 5].map(|priority| take(&second, priority)), [true, false, true, true]);
}

#[test]
fn a_freed_permit_goes_to_the_shard_that_waited() {
    let [busy, waiting] = two_shards(1);
    assert_eq!(busy.permits().take(0, START), Ok(()));
    assert_eq!(waiting.permits().take(0, START), Err(Concurrency));
    update(&waiting, 0, &[(0, 1)]);
    update(&busy, 0, &[(0, 1)]);
    assert_eq!(busy.permits().take(0, START), Err(Concurrency));
    assert_eq!((busy.accept_offers(START), waiting.accept_offers(START)), (0, 1));
    assert_eq!(waiting.permits().take(0, START), Ok(()));
}

#[test]
fn a_shard_is_not_woken_for_a_probe_that_would_find_no_permit() {
    let [first, second] = two_shards(1);
    first.note_workers(false, START);
    let wait = || second.update(PermitDemand { wanted: [(0, 1)].into(), ..Default::default() });
    assert_eq!(wait(), START + PROBE_INTERVAL);
    update(&first, 1, &[]);
    let lapse = wait();
    assert_eq!(lapse, START + 2 * PROBE_INTERVAL);
    second.accept_offers(lapse);
    assert_eq!(wait(), Time::NEVER);
    update(&first, 0, &[]);
    assert_eq!(second.accept_offers(lapse), 1);
}

#[test]
fn without_workers_one_run_claims_its_limits_and_its_grant_does_not_expire() {
    let ([first, second], later) = (two_shards(10), START + PROBE_INTERVAL);
    first.note_workers(false, START);
    assert_eq!(first.permits().await_grants(0, 1, later), Ok(1));
    assert_eq!(second.permits().await_grants(0, 1, later), Err(NoWorkers));
    assert_eq!(first.permits().take_with_grant(0), Ok(()));
}

#[test]
fn old_news_of_absent_workers_holds_up_nobody() {
    let (shares, later) = (two_shards(10), START + 3 * PROBE_INTERVAL);
    shares[0].note_workers(false, START);
    assert_eq!(shares.each_ref().map(|share| share.permits().take(0, later)), [Ok(()); 2]);
}

#[test]
fn without_workers_one_run_tries_at_a_time() {
    let ([first, second], later) = (two_shards(10), START + PROBE_INTERVAL);
    first.note_workers(false, START);
    assert_eq!(second.permits().take(0, START), Err(NoWorkers));
    assert_eq!(second.permits().take(0, later), Ok(()));
    assert_eq!(first.permits().take(0, later), Err(NoWorkers));
    second.note_workers(true, later);
    assert_eq!(first.permits().take(0, later), Ok(()));
}
