//! An LLM gateway. Each call takes four limits of `examples/weir.toml` together: requests a minute,
//! tokens a minute, a concurrency slot and its tenant's daily budget.
//!
//! Start `weir dev --config examples/weir.toml`, then `cargo run --example llm_gateway`.

use std::time::Duration;

use weir::{Client, Limiter, Requirement, Reservation, Usage, Verdict};

const BYTES_PER_TOKEN: u64 = 4;
const MAX_ANSWER_TOKENS: u64 = 500;

struct Tenant {
    name: &'static str,
    plan: &'static str,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let url = std::env::var("NATS_URL").unwrap_or("localhost".into());
    let limiter = Client::new(weir::async_nats::connect(url).await?).limiter();
    let prompt = "Summarize this. ".repeat(100);
    for tenant in [Tenant { name: "ann", plan: "free" }, Tenant { name: "bob", plan: "pro" }] {
        for _ in 0..4 {
            println!("{}: {}", tenant.name, chat(&limiter, &tenant, &prompt).await?);
        }
    }
    Ok(())
}

async fn chat(limiter: &Limiter, tenant: &Tenant, prompt: &str) -> Result<String, weir::Error> {
    // The true cost is known only afterwards, so the reservation is for the most that it can be.
    let estimate = (prompt.len() as u64).div_ceil(BYTES_PER_TOKEN) + MAX_ANSWER_TOKENS;
    let daily = Requirement::new("tenant-daily").with_partition(tenant.name).with_tier(tenant.plan);
    let needs = Reservation::new([
        Requirement::new("llm-rpm"),
        Requirement::new("llm-tpm").with_weight(estimate),
        Requirement::new("llm-calls"),
        daily.with_weight(estimate),
    ]);
    let lease = match limiter.reserve(needs.with_wait(Duration::from_secs(1))).await? {
        Verdict::Granted(lease) => lease,
        Verdict::Denied(denial) => {
            return Ok(format!("over {}", Vec::from_iter(denial.limits()).join(" and ")));
        }
    };
    let used = ask_the_model(prompt).await;
    lease.complete(Usage::new().with("llm-tpm", used).with("tenant-daily", used)).await?;
    Ok(format!("reserved {estimate} tokens and used {used}"))
}

/// Stands in for the provider, and returns the tokens that it would bill.
async fn ask_the_model(prompt: &str) -> u64 {
    tokio::time::sleep(Duration::from_millis(20)).await;
    2 * prompt.split_whitespace().count() as u64 + 100
}
