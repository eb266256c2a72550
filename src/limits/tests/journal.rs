//! A pool's next owner knows what the last one knew.

use std::collections::BTreeMap;

use super::*;

const LIMITS: &str = r#"
    a = { limit = 40, period = "10s", burst = 50, overage = "debt", timeout = "20s" }
    b = { algorithm = "sliding-window", limit = 60, period = "20s", tiers.pro.limit = 90, timeout = "20s" }
    c = { algorithm = "fixed-window", limit = 50, period = "5s", timeout = "20s" }
    d = { algorithm = "concurrency", limit = 9, timeout = "3s" }
"#;
const PARTITIONS: u32 = 1500;

fn act(rig: &mut Rig, random: &mut fastrand::Rng, step: u32) {
    let limit = ["a", "b", "c", "d"][random.usize(..4)];
    let most = if random.bool() { 3 } else { PARTITIONS };
    let partition = random.u32(..most).to_string();
    let earlier = step.saturating_sub(random.u32(..40)).to_string();
    let demands = format!("{limit}/{partition}@pro=3 d/{partition}");
    match random.u8(..100) {
        0..60 => _ = rig.reserve(&step.to_string(), &demands),
        60..85 => _ = rig.complete(&earlier, &format!("{limit}={}", random.u8(..70))),
        85..97 => _ = rig.release(&earlier),
        _ => {
            let cooldown = Control::Cooldown { until: rig.now + Duration::from_millis(50) };
            let control =
                random.choice([Control::Reset, Control::Resume, Control::ResumeAll, cooldown]);
            rig.control(limit, random.bool().then_some(&partition), control.unwrap());
        }
    }
}

#[test]
fn replaying_from_the_last_snapshot_gives_a_pool_that_acts_the_same() {
    let (mut rig, mut random) = (Rig::new(LIMITS), fastrand::Rng::with_seed(6));
    rig.pool.open();
    let (mut journal, mut first_piece, mut snapshot, mut longest_snapshot) = (Vec::new(), 0, 0, 0);
    for step in 0..9000 {
        rig.go_to(rig.now + Duration::from_millis(random.u64(..4)));
        act(&mut rig, &mut random, step);
        if let Some(PoolCommit { record, piece }) = rig.pool.poll_commit() {
            first_piece = if piece.first { journal.len() } else { first_piece };
            journal.push(rmp_serde::to_vec(&record).unwrap());
            if piece.last {
                snapshot = first_piece;
                longest_snapshot = longest_snapshot.max(journal.len() - first_piece);
            }
        }
    }
    assert!(longest_snapshot > 1 && snapshot > 0, "{longest_snapshot} pieces, from {snapshot}");

    let mut next = Rig { pool: Pool::default(), now: rig.now, answers: Vec::new() };
    journal[snapshot..].iter().for_each(|it| next.pool.redo(rmp_serde::from_slice(it).unwrap()));
    next.configure(LIMITS);
    let mut same_random = random.clone();
    for step in 9000..9400 {
        for (rig, random) in [(&mut rig, &mut random), (&mut next, &mut same_random)] {
            rig.go_to(rig.now + Duration::from_millis(random.u64(..40)));
            act(rig, random, step);
        }
        let partitions = if step % 200 == 0 { PARTITIONS + 1 } else { 4 };
        let buckets = |partition| ["a", "b", "c", "d"].map(|limit| format!("{limit}/{partition}"));
        for bucket in (0..partitions).flat_map(buckets) {
            assert_eq!(next.status(&bucket), rig.status(&bucket), "{bucket} at step {step}");
        }
    }
}

#[test]
fn a_record_in_the_layout_of_format_2_keeps_its_units_holds_tiers_and_leases() {
    // 30 units are owed, times the nanoseconds of a period of 10 s.
    let drain = BTreeMap::from([("Drain", (300_000_000_000_u128, START, 1, [(1, 0_u128)]))]);
    let bucket = ("pro", 7, (false, at(1.0)), ("Gcra", 40, 50, (10, 0)), drain, false);
    let demands = [(("a", "ann"), "pro", 30)];
    let lease = ("x", "Caller", demands, 0, 1, false, START, 1, START, at(20.0));
    let holds = BTreeMap::from([("b", (true, 0))]);
    let record = (START, 1, holds, [(("a", "ann"), bucket)], [(1, lease)]);
    let mut rig = Rig::new(LIMITS);
    rig.pool.redo(rmp_serde::from_slice(&rmp_serde::to_vec(&record).unwrap()).unwrap());
    let PartitionStatus { tier, state, used, debt, .. } = rig.status("a/ann");
    assert_eq!((tier.as_str(), state, used, debt), ("pro", LimitState::Cooldown, 30, 7));
    assert_eq!(rig.status("b").state, LimitState::Paused);
    assert_eq!((rig.complete("x", "a=10"), rig.status("a/ann").used), (Settled::Completed, 10));
}

#[test]
fn a_denial_writes_nothing() {
    let mut rig = Rig::new(LIMITS);
    rig.pool.open();
    assert!(rig.reserve("1", "a=50") && rig.pool.poll_commit().is_some());
    assert!(!rig.reserve("2", "a b/new") && rig.pool.poll_commit().is_none());
}

#[test]
fn a_commit_that_stalls_is_not_made_up_afterwards() {
    for (algorithm, next) in COUNTERS.into_iter().zip([39.977, 40.0, 40.0]) {
        let mut rig =
            Rig::new(&format!("a = {{ algorithm = {algorithm:?}, limit = 2, period = 10 }}"));
        let before = rig.pool.charges();
        assert!(rig.reserve("1", "a") && rig.reserve("2", "a"));
        rig.pool.answered_late(before, at(30.0));
        rig.go_to(at(30.0));
        rig.wait("3", "a=2");
        assert_eq!(rig.granted_by(60.0), [("3", next)], "{algorithm}");
    }
}

#[test]
fn partitions_that_are_used_once_are_forgotten() {
    let mut rig = Rig::new(r#"a = { limit = 1, period = 1, timeout = 1 }"#);
    rig.pool.open();
    let mut largest = 0;
    for partition in 0..5000 {
        rig.go_to(rig.now + Duration::from_millis(10));
        assert!(rig.reserve(&partition.to_string(), &format!("a/{partition}")));
        if let Some(PoolCommit { record, .. }) = rig.pool.poll_commit().filter(|it| it.piece.first)
        {
            largest = largest.max(rmp_serde::to_vec(&record).unwrap().len());
        }
    }
    assert!((1..50_000).contains(&largest), "a snapshot of {largest} bytes");
}
