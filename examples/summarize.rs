//! The README's worker. Start `weir dev` with the README's `weir.toml`, then this.

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::var("NATS_URL").unwrap_or_else(|_| "nats://127.0.0.1:4222".into());
    let client = weir::Client::new(weir::async_nats::connect(url).await?);
    let work = async |run: weir::Run| {
        println!("summarizing for user {}", run.key());
        Ok(())
    };
    client.worker("summarize")?.run_until(tokio::signal::ctrl_c(), work).await?;
    Ok(())
}
