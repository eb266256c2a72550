//! Each algorithm against a model that keeps every grant and works everything out anew each time.

use super::*;

const PERIOD_MS: u64 = 10_000;

#[derive(Clone, Copy)]
struct Grant {
    id: usize,
    at_ms: u64,
    units: u64,
}

struct Model {
    spec: BucketSpec,
    grants: Vec<Grant>,
}

impl Model {
    fn fits(&self, weight: u64, now_ms: u64) -> bool {
        let BucketSpec { algorithm, limit, capacity, .. } = self.spec;
        let live = || self.grants.iter().filter(|grant| grant.units > 0);
        let since =
            |from_ms| live().filter(|it| it.at_ms >= from_ms).map(|it| it.units).sum::<u64>();
        // No span that ends now holds more than it earns, and `spare` units.
        let spans_hold = |more, spare| {
            live().all(|first| {
                (since(first.at_ms) + more) * PERIOD_MS
                    <= spare * PERIOD_MS + (now_ms - first.at_ms) * limit
            })
        };
        let window_start = match algorithm {
            Algorithm::Gcra | Algorithm::TokenBucket => return spans_hold(weight, capacity),
            Algorithm::LeakyBucket => return spans_hold(0, 0),
            Algorithm::SlidingWindow | Algorithm::Concurrency => {
                (now_ms + 1).saturating_sub(PERIOD_MS)
            }
            Algorithm::FixedWindow(Alignment::Utc) => now_ms / PERIOD_MS * PERIOD_MS,
            Algorithm::FixedWindow(Alignment::FirstUse) => {
                let next = |start: Option<u64>, at_ms| {
                    start.filter(|it| at_ms < it + PERIOD_MS).or(Some(at_ms))
                };
                live().map(|grant| grant.at_ms).chain([now_ms]).fold(None, next).unwrap()
            }
        };
        since(window_start) + weight <= capacity
    }
}

fn pair(algorithm: &str, limit: u64) -> (Rig, Model) {
    let numbers = match algorithm {
        "concurrency" => "timeout = 10",
        "gcra" => "period = 10, burst = 4",
        "first-use" => r#"period = 10, align = "first-use""#,
        _ => "period = 10",
    };
    let algorithm = algorithm.replace("first-use", "fixed-window");
    let text = format!("a = {{ algorithm = {algorithm:?}, limit = {limit}, {numbers} }}");
    let limits = parse_limits(&format!("limits.{text}"), "test").unwrap();
    (Rig::new(&text), Model { spec: limits.0["a"].spec, grants: Vec::new() })
}

/// Returns how many claims the pool denied and the model would have granted.
fn play(algorithm: &str, limit: u64, seed: u64, refunds: bool) -> usize {
    let (mut rig, mut model) = pair(algorithm, limit);
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut now_ms, mut open, mut needless_denials) = (0, Vec::new(), 0);
    for id in 0..200 {
        now_ms += [0, 1, PERIOD_MS / limit, random.u64(..3 * PERIOD_MS / limit)][random.usize(..4)];
        rig.go_to(START + Duration::from_millis(now_ms));
        let units = random.u64(1..=4);
        let remaining = rig.remaining("a");
        let decision = rig.pool.reserve(&claim(&id.to_string(), &format!("a={units}"))).unwrap();
        let context = format!("{algorithm}, limit {limit}, seed {seed}, claim {id}");
        let needed = if algorithm == "leaky-bucket" { 1 } else { units };
        assert_eq!(decision.is_allowed(), needed <= remaining, "status disagrees: {context}");
        if decision.is_allowed() {
            assert!(model.fits(units, now_ms), "over the limit: {context}");
            model.grants.push(Grant { id, at_ms: now_ms, units });
            open.push(model.grants.len() - 1);
        } else if model.fits(units, now_ms) {
            needless_denials += 1;
        } else if let Some(retry_at) = decision.blockers[0].retry_at {
            let retry_ms = Gauge::millis(START, retry_at);
            assert!(model.fits(units, retry_ms), "told to come too early: {context}");
            needless_denials += usize::from(model.fits(units, retry_ms - 1));
        }
        if refunds && !open.is_empty() && random.u8(..3) == 0 {
            let grant = &mut model.grants[open.swap_remove(random.usize(..open.len()))];
            grant.units = if algorithm == "concurrency" { 0 } else { random.u64(..=grant.units) };
            rig.complete(&grant.id.to_string(), &format!("a={}", grant.units));
        }
    }
    needless_denials
}

#[test]
fn each_algorithm_decides_exactly_as_its_model() {
    for algorithm in Algorithm::ALL.map(Algorithm::as_str).into_iter().chain(["first-use"]) {
        for seed in 0..20 {
            assert_eq!(play(algorithm, 4 + seed, seed, false), 0, "{algorithm}, seed {seed}");
        }
    }
}

#[test]
fn refunds_never_let_real_use_exceed_the_limit() {
    for algorithm in Algorithm::ALL.map(Algorithm::as_str) {
        for seed in 0..20 {
            let needless_denials = play(algorithm, 4 + seed, seed, true);
            if algorithm.ends_with("window") || algorithm == "concurrency" {
                assert_eq!(needless_denials, 0, "{algorithm}, seed {seed}");
            }
        }
    }
}

#[test]
fn a_large_sliding_window_is_never_exceeded_and_loses_under_one_percent() {
    let (mut rig, _) = pair("sliding-window", 2000);
    let mut granted_ms = Vec::new();
    for now_ms in (0..5 * PERIOD_MS).step_by(2) {
        rig.go_to(START + Duration::from_millis(now_ms));
        granted_ms.extend(rig.reserve(&now_ms.to_string(), "a").then_some(now_ms));
    }
    let spans = granted_ms.windows(2001).map(|grants| grants[2000] - grants[0]);
    assert!(spans.clone().min() >= Some(PERIOD_MS) && spans.max() <= Some(PERIOD_MS * 101 / 100));
    assert_eq!(granted_ms.len(), 10_000);
}
