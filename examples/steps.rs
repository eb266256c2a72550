//! A job of three steps, of which only the second calls a third party and is limited.
//!
//! Start `weir dev --config examples/weir.toml`, then `cargo run --example steps`. All addresses
//! are parsed at once, and then geocoded five a second.

use tokio::sync::mpsc;
use weir::{Client, Event, Run};

const ADDRESSES: [&str; 3] = ["1 High St", "2 Mill Lane", "3 Quay Road"];

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let url = std::env::var("NATS_URL").unwrap_or("localhost".into());
    let client = Client::new(weir::async_nats::connect(url).await?);
    for address in ADDRESSES {
        client.start("import", Event::json(&address)?).await?;
    }

    let (limiter, (finished, mut finishes)) = (client.limiter(), mpsc::channel(ADDRESSES.len()));
    let import = async |run: Run| {
        let address = run.data::<String>()?.to_uppercase();
        println!("parsed {address}");
        // The worker reports progress meanwhile, so a long wait does not time the run out.
        let lease = limiter.acquire("geocoder").await?;
        println!("geocoded {address}");
        drop(lease);
        println!("stored {address}");
        Ok(finished.send(()).await?)
    };
    let all_finished = async {
        for _ in ADDRESSES {
            finishes.recv().await;
        }
    };
    Ok(client.worker("import")?.run_until(all_finished, import).await?)
}
