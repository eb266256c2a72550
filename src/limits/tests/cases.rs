//! Faults that users of other limiters have met, each with its right outcome.

use super::*;

fn budget(algorithm: &str, limit: u64, more: &str) -> String {
    format!(r#"a = {{ algorithm = "{algorithm}", limit = {limit}, period = "60s" {more} }}"#)
}

#[test]
fn a_fixed_window_turns_over_at_midnight_or_a_period_after_its_first_use() {
    let mut rig = Rig::new(&budget("fixed-window", 1, ""));
    rig.go_to(at(86_370.0));
    assert!(rig.reserve("23:59:30", "a"));
    assert_eq!(rig.blockers("a"), [(BlockerCode::LimitReached, Some(at(86_400.0)))]);
    rig.go_to(at(86_460.0));
    assert!(rig.reserve("00:01:00", "a"));

    let mut rig = Rig::new(&budget("fixed-window", 1, r#", align = "first-use""#));
    rig.go_to(at(45.0));
    assert!(rig.reserve("1", "a"));
    assert_eq!(rig.status("a").reset_at, Some(at(105.0)));
}

#[test]
fn a_sliding_window_has_no_edge() {
    let mut rig = Rig::new(&budget("sliding-window", 5, ""));
    rig.go_to(at(59.999));
    (0..10).for_each(|n| rig.wait(&n.to_string(), "a"));
    let times = Vec::from_iter(rig.granted_by(200.0).iter().map(|grant| grant.1));
    assert_eq!(times, [[59.999; 5], [119.999; 5]].concat());
}

#[test]
fn a_leaky_bucket_leaves_a_gap_after_each_grant_by_its_weight() {
    let mut rig = Rig::new(&budget("leaky-bucket", 10, ""));
    [("1", "a=5"), ("2", "a"), ("3", "a=10")].iter().for_each(|(id, it)| rig.wait(id, it));
    assert_eq!(rig.granted_by(100.0), [("1", 0.0), ("2", 30.0), ("3", 36.0)]);
}

#[test]
fn a_denial_is_not_charged() {
    let mut rig = Rig::new(
        r#"rate = { limit = 2, period = "60s", burst = 2 }
           slot = { algorithm = "concurrency", limit = 1 }"#,
    );
    assert!(rig.reserve("A", "rate slot") && !rig.reserve("B", "rate slot"));
    rig.complete("A", "");
    assert!(rig.reserve("C", "rate slot"));
}

#[test]
fn slots_are_freed_by_completing_and_by_their_timeout() {
    let mut rig = Rig::new(r#"a = { algorithm = "concurrency", limit = 2, timeout = "5s" }"#);
    assert_eq!(["1", "2", "3"].map(|id| rig.reserve(id, "a")), [true, true, false]);
    assert_eq!([rig.complete("1", ""), rig.complete("1", "")], [Settled::Completed; 2]);
    assert_eq!(["4", "5"].map(|id| rig.reserve(id, "a")), [true, false]);
    rig.wait("6", "a=2");
    assert_eq!(rig.granted_by(6.0), [("6", 5.0)]);
    assert_eq!((rig.complete("2", ""), rig.remaining("a")), (Settled::Unknown, 0));
}

#[test]
fn a_lease_whose_slot_timed_out_stays_charged_and_can_still_be_settled() {
    let slot = r#"slot = { algorithm = "concurrency", limit = 1, timeout = "5s" }"#;
    let mut rig = Rig::new(&format!("{slot}\n{}", budget("sliding-window", 100, "")));
    assert!(rig.reserve("1", "slot a=80"));
    rig.go_to(at(5.0));
    assert!(rig.reserve("2", "slot"));
    assert_eq!(rig.remaining("a"), 20);
    rig.complete("1", "a=60");
    assert_eq!((rig.remaining("a"), rig.remaining("slot")), (40, 0));
}

#[test]
fn use_below_the_reservation_is_given_back_once() {
    for algorithm in COUNTERS {
        let mut rig = Rig::new(&budget(algorithm, 100, ""));
        assert!(rig.reserve("1", "a=80"));
        rig.complete("1", "a=60");
        assert_eq!([rig.complete("1", "a=0"), rig.release("1")], [Settled::Completed; 2]);
        assert_eq!(rig.remaining("a"), 40, "{algorithm}");
    }
}

#[test]
fn use_above_the_reservation_is_charged_and_what_does_not_fit_is_debt_until_reset() {
    for (algorithm, reserved) in COUNTERS.into_iter().zip(["a=100", "a=100", "a=70"]) {
        for (overage, debt) in [("debt", 40), ("forgive", 0)] {
            let mut rig = Rig::new(&budget(algorithm, 100, &format!(", overage = {overage:?}")));
            assert!(rig.reserve("1", reserved));
            rig.complete("1", "a=140");
            assert_eq!((rig.remaining("a"), rig.status("a").debt), (0, debt));
            rig.go_to(at(1e6));
            assert!((0..9).all(|n| rig.reserve(&format!("p{n}"), &format!("a/{n}"))));
            assert_eq!(rig.status("a").debt, debt);
            rig.control("a", None, Control::Reset);
            assert_eq!((rig.status("a").debt, rig.remaining("a/3")), (0, 100));
        }
    }
}

#[test]
fn a_late_refund_frees_nothing_that_others_have_taken() {
    for algorithm in COUNTERS {
        let mut rig = Rig::new(&budget(algorithm, 100, ""));
        assert!(rig.reserve("old", "a=80"));
        rig.go_to(at(61.0));
        assert!(rig.reserve("before reset", "a=100"));
        rig.release("old");
        assert_eq!(rig.remaining("a"), 0, "{algorithm}");
        rig.control("a", Some(""), Control::Reset);
        assert!(rig.reserve("new", "a=100"));
        rig.release("before reset");
        assert_eq!(rig.remaining("a"), 0, "{algorithm}");
    }
}

#[test]
fn a_busy_token_bucket_refunds_a_slow_call_in_full() {
    let mut rig = Rig::new(&budget("token-bucket", 600, ""));
    assert!(rig.reserve("filler", "a=500") && rig.reserve("slow", "a=100"));
    for second in 1..=50 {
        rig.go_to(at(second.into()));
        assert!(rig.reserve(&second.to_string(), "a=10"));
    }
    rig.complete("slow", "a=30");
    assert_eq!(rig.remaining("a"), 70);
}

#[test]
fn many_small_leases_are_each_given_back() {
    for algorithm in COUNTERS {
        let mut rig = Rig::new(&budget(algorithm, 100, ""));
        for n in 0..100 {
            rig.go_to(rig.now + Duration::from_micros(10));
            assert!(rig.reserve(&n.to_string(), "a"));
        }
        (0..50).for_each(|n| _ = rig.release(&n.to_string()));
        rig.go_to(at(0.1));
        assert_eq!(rig.remaining("a"), 50, "{algorithm}");
    }
}

#[test]
fn repeating_a_lease_id_charges_once() {
    let mut rig = Rig::new(&budget("sliding-window", 100, ""));
    assert!(rig.reserve("1", "a=60") && rig.reserve("1", "a=60"));
    assert_eq!(rig.remaining("a"), 40);
    assert!(matches!(rig.pool.reserve(&claim("1", "a=5")), Err(Refusal::LeaseInUse(_))));
    assert!(rig.reserve("2", "a=40") && rig.release("2") == Settled::Released);
    assert!(rig.reserve("2", "a=40"));
    assert_eq!(rig.remaining("a"), 0, "a released id is a new reservation");
}

#[test]
fn a_lowered_limit_is_decreasing_until_its_use_fits() {
    let mut rig = Rig::new(r#"a = { algorithm = "concurrency", limit = 100 }"#);
    assert!(rig.reserve("1", "a=29") && rig.reserve("2", "a=1") && rig.reserve("3", "a=60"));
    rig.configure(r#"a = { algorithm = "concurrency", limit = 60 }"#);
    rig.complete("1", "");
    assert_eq!(rig.status("a").state, LimitState::Decreasing);
    assert_eq!(rig.blockers("a=0"), [(BlockerCode::Decreasing, None)]);
    rig.complete("2", "");
    assert_eq!((rig.status("a").state, rig.remaining("a")), (LimitState::Active, 0));

    for algorithm in COUNTERS {
        let mut rig = Rig::new(&budget(algorithm, 100, ""));
        assert!(rig.reserve("1", "a=90"));
        rig.configure(&budget(algorithm, 60, ""));
        assert_eq!(rig.status("a").state, LimitState::Decreasing);
        rig.wait("2", "a");
        assert_eq!(
            rig.granted_by(100.0),
            [("2", if algorithm == "token-bucket" { 31.0 } else { 60.0 })]
        );
    }
}

#[test]
fn a_raise_acts_at_once_and_a_new_algorithm_keeps_what_is_spent() {
    let mut rig = Rig::new(r#"a = { limit = 1, period = "600s" }"#);
    ["1", "2"].iter().for_each(|id| rig.wait(id, "a"));
    rig.go_to(at(10.0));
    rig.configure(r#"a = { limit = 1, period = "120s" }"#);
    assert_eq!(rig.granted_by(128.0), [("1", 0.0), ("2", 128.0)]);
    for algorithm in COUNTERS.into_iter().rev() {
        rig.configure(&budget(algorithm, 10, ""));
        assert_eq!(rig.remaining("a"), 9, "{algorithm}");
    }
}

#[test]
fn tiers_exemptions_and_enabled_choose_the_numbers() {
    let tiers = r#", exempt = ["own", 7], tiers = { pro.limit = 5, all.unlimited = true }"#;
    let mut rig = Rig::new(&budget("fixed-window", 2, tiers));
    assert!(rig.reserve("1", "a/ann@free=2") && !rig.reserve("2", "a/ann"));
    assert!(rig.reserve("3", "a/ann@pro=2") && rig.remaining("a/ann") == 1);
    assert!(rig.reserve("4", "a/ann@all=999") && rig.reserve("5", "a/own=999 a/7=999"));
    assert_eq!((rig.status("a/own").remaining, rig.remaining("a/bob")), (None, 2));
    rig.wait("6", "a/ann@free");
    rig.configure(&budget("fixed-window", 2, ", enabled = false"));
    assert_eq!(rig.granted_by(1.0), [("6", 0.0)]);
}

#[test]
fn what_can_never_be_granted_is_refused_and_does_not_wait() {
    let mut rig = Rig::new(
        r#"a = { limit = 9, period = "1s", burst = 3 }
           b = { limit = 1, period = "1s", pool = "other" }"#,
    );
    let many = Vec::from_iter((0..17).map(|n| format!("a/{n}"))).join(" ");
    for (demands, cause) in [
        ("a nope", "there is no limit \"nope\""),
        ("a=2 a=2", "a weight of 4 can never fit the limit `a`, which holds 3"),
        ("a b", "one reservation uses one pool, but these limits are in `default` and `other`"),
        ("", "a reservation has 1 to 16 requirements"),
        (&many, "a reservation has 1 to 16 requirements"),
    ] {
        assert_eq!(rig.pool.reserve(&claim("1", demands)).unwrap_err().to_string(), cause);
    }
    assert!(rig.reserve("1", "a=3"));
    rig.wait("2", "a=3");
    rig.configure(r#"a = { limit = 9, period = "1s", burst = 2 }"#);
    assert!(matches!(rig.pool.poll_answers()[0].outcome, Err(Refusal::Overweight { .. })));
}

#[test]
fn pauses_and_cooldowns_hold_a_limit_or_one_partition() {
    let mut rig = Rig::new(&budget("token-bucket", 100, ""));
    let cooldown = |seconds| Control::Cooldown { until: at(seconds) };
    rig.control("a", Some("ann"), Control::Pause);
    assert_eq!([30.0, 10.0].map(|it| rig.control("a", None, cooldown(it))), [at(30.0); 2]);
    assert_eq!((rig.status("a/bob").state, rig.remaining("a/bob")), (LimitState::Cooldown, 0));
    ["ann", "bob"].iter().for_each(|who| rig.wait(who, &format!("a/{who}")));
    rig.go_to(at(50.0));
    rig.control("a", None, Control::Resume);
    rig.go_to(at(60.0));
    rig.control("a", None, Control::ResumeAll);
    assert_eq!(rig.granted_by(61.0), [("bob", 30.0), ("ann", 60.0)]);
}

#[test]
fn the_largest_numbers_do_not_overflow() {
    let most = BucketSpec::MAX_UNITS;
    for algorithm in COUNTERS {
        let limit =
            |limit, period| budget(algorithm, limit, ", overage = 'debt'").replace("60s", period);
        let mut rig = Rig::new(&limit(most, "366d"));
        assert!(rig.reserve("1", &format!("a={most}")));
        rig.complete("1", &format!("a={}", u64::MAX));
        rig.configure(&limit(1, "365d"));
        assert!(!rig.reserve("2", "a"));
        assert_eq!(rig.status("a").used, most);
    }
}
