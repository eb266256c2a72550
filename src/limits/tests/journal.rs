//! A pool's next owner knows what the last one knew.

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
    let (partition, earlier) =
        (random.u32(..most).to_string(), step.saturating_sub(random.u32(..40)).to_string());
    match random.u8(..100) {
        0..60 => {
            _ = rig.reserve(&step.to_string(), &format!("{limit}/{partition}@pro=3 d/{partition}"))
        }
        60..85 => _ = rig.complete(&earlier, &format!("{limit}={}", random.u8(..70))),
        85..97 => _ = rig.release(&earlier),
        _ => {
            use crate::throttle::Control::*;
            let control = random.choice([
                Reset,
                Resume,
                ResumeAll,
                Cooldown { until: rig.now + Duration::from_millis(50) },
            ]);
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
        if let Some((record, piece)) = rig.pool.seal() {
            first_piece = if piece.first { journal.len() } else { first_piece };
            journal.push(rmp_serde::to_vec(&record).unwrap());
            if piece.last {
                (snapshot, longest_snapshot) =
                    (first_piece, longest_snapshot.max(journal.len() - first_piece));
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
        for bucket in
            (0..partitions).flat_map(|it| ["a", "b", "c", "d"].map(|limit| format!("{limit}/{it}")))
        {
            assert_eq!(next.status(&bucket), rig.status(&bucket), "{bucket} at step {step}");
        }
    }
}

#[test]
fn a_denial_writes_nothing() {
    let mut rig = Rig::new(LIMITS);
    rig.pool.open();
    assert!(rig.reserve("1", "a=50") && rig.pool.seal().is_some());
    assert!(!rig.reserve("2", "a b/new") && rig.pool.seal().is_none());
}

#[test]
fn a_commit_that_stalls_is_not_made_up_afterwards() {
    for (algorithm, next) in
        [("token-bucket", 39.977), ("sliding-window", 40.0), ("fixed-window", 40.0)]
    {
        let mut rig =
            Rig::new(&format!("a = {{ algorithm = {algorithm:?}, limit = 2, period = 10 }}"));
        let before = rig.pool.charges();
        assert!(rig.reserve("1", "a") && rig.reserve("2", "a"));
        rig.pool.answered_late(before, at(30.0));
        rig.go_to(at(30.0));
        rig.wait("3", "a=2");
        rig.go_to(at(60.0));
        assert_eq!(rig.granted(), [("3", next)], "{algorithm}");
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
        if let Some((record, _)) = rig.pool.seal().filter(|(_, piece)| piece.first) {
            largest = largest.max(rmp_serde::to_vec(&record).unwrap().len());
        }
    }
    assert!((1..50_000).contains(&largest), "a snapshot of {largest} bytes");
}
