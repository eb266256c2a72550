//! A provider that meters requests and tokens, and runs whose estimates are far off.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};

use super::cluster::{Cluster, names};
use super::function::CODE;
use crate::store::{Message, Store};

const PERIOD: Duration = Duration::from_secs(4);
const PERIODS: u32 = 15;
const REQUESTS_A_PERIOD: f64 = 60.0;
const TOKENS_A_PERIOD: f64 = 6000.0;
const CONCURRENCY: u32 = 4;
const MOST_TOKENS: u64 = 300;

/// One of the provider's quotas: a bucket that holds a period's worth. It learns a request's cost
/// only from answering it, and so refuses a request only while the bucket is empty.
struct Quota {
    a_period: f64,
    level: f64,
    at: Instant,
    used: f64,
}

impl Quota {
    fn new(a_period: f64) -> Self {
        Self { a_period, level: a_period, at: Instant::now(), used: 0.0 }
    }

    fn is_empty(&mut self) -> bool {
        let earned = self.at.elapsed().div_duration_f64(PERIOD) * self.a_period;
        (self.level, self.at) = (self.a_period.min(self.level + earned), Instant::now());
        self.level <= 0.0
    }

    fn spend(&mut self, units: f64) {
        (self.level, self.used) = (self.level - units, self.used + units);
    }

    /// As a part of what its rate allows in the whole test.
    fn share(&self) -> f64 {
        self.used / (self.a_period * f64::from(PERIODS))
    }
}

struct Bill {
    requests: f64,
    tokens: f64,
    refusals: u32,
}

/// Ten tenants with a backlog. A run uses up to `most_tokens`, and its estimate is that use times
/// one of `errors`.
async fn bill(tokens: &str, most_tokens: u64, errors: &[f64]) -> Bill {
    let period = PERIOD.as_secs();
    let toml = format!(
        "[functions.f]
         throttle = {{ limit = 100, period = 1, key = 'event.data.key' }}
         worker = {{}}
         limits = ['calls', 'rpm', {{ name = 'tpm', weight = 'event.data.estimate' }}]
         [limits]
         calls = {{ algorithm = 'concurrency', limit = {CONCURRENCY} }}
         rpm = {{ limit = {REQUESTS_A_PERIOD}, period = {period} }}
         tpm = {{ limit = {TOKENS_A_PERIOD}, period = {period}, {tokens} }}"
    );
    let (cluster, mut random) = (Cluster::ready(&toml, 1).await, fastrand::Rng::with_seed(12));
    let mut worker = cluster.worker().await;
    let event = |n| {
        let real = random.u64(most_tokens / 3..=most_tokens);
        let estimate = real as f64 * random.choice(errors).unwrap();
        let body = json!({ "key": n % 10, "real": real, "estimate": estimate });
        Message::new(names().start("f"), body.to_string())
    };
    cluster.client.append_all((0..1000).map(event).collect()).await;

    let (mut requests, mut tokens) = (Quota::new(REQUESTS_A_PERIOD), Quota::new(TOKENS_A_PERIOD));
    let (mut calls, mut refusals) = (FuturesUnordered::new(), 0);
    let end = Instant::now() + PERIODS * PERIOD;
    loop {
        tokio::select! {
            biased;
            () = sleep_until(end) => break,
            Some((request, real)) = calls.next() => {
                cluster.reply(&request, &[("Weir-Usage", &format!("tpm={real}"))]).await;
            }
            Some(request) = worker.next() => {
                if requests.is_empty() | tokens.is_empty() {
                    refusals += 1;
                    cluster.reply(&request, &[(CODE, "429"), ("Retry-After", "0.1")]).await;
                    continue;
                }
                let real = serde_json::from_slice::<Value>(&request.body).unwrap()["real"].as_f64().unwrap();
                requests.spend(1.0);
                tokens.spend(real);
                let takes = PERIOD.mul_f64(random.f64() / 20.0);
                calls.push(async move { sleep(takes).await; (request, real) });
            }
        }
    }
    Bill { requests: requests.share(), tokens: tokens.share(), refusals }
}

#[tokio::test(start_paused = true)]
async fn real_use_stays_within_the_quota_however_wrong_the_estimates_are() {
    // The burst leaves room for what the calls under way may use above their estimates.
    let (burst, unseen) = (3000.0, f64::from(CONCURRENCY) * MOST_TOKENS as f64);
    let most = 1.0 + (burst + unseen) / (TOKENS_A_PERIOD * f64::from(PERIODS));
    let mixed = &[0.1, 0.3, 1.0, 3.0, 10.0][..];
    // The last runs are so light that the provider's quota of requests is the one that binds.
    for (size, errors) in
        [(MOST_TOKENS, &[0.1][..]), (MOST_TOKENS, mixed), (MOST_TOKENS, &[10.0]), (30, mixed)]
    {
        let Bill { requests, tokens, refusals } =
            bill(&format!("burst = {burst}"), size, errors).await;
        let bill = format!(
            "estimates × {errors:?}: {requests:.3} of the requests, {tokens:.3} of the tokens"
        );
        println!("{bill}");
        assert_eq!(refusals, 0, "{bill}");
        assert!(requests <= 1.002 && tokens <= most && requests.max(tokens) >= 0.9, "{bill}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_provider_refuses_runs_whose_overage_is_forgiven() {
    assert!(bill("burst = 3000, overage = 'forgive'", MOST_TOKENS, &[0.1]).await.refusals > 100);
}
