//! The history beside the streams that runs need, where storage is limited.

use serde_json::json;
use weir::{Answer, Client};

use super::{FUNCTION, account, padded, server};
use crate::support::{Release, Rig, assert_contains, on_each_release};

const KEPT: &str = "[functions.f]\nhistory = '1d'\nworker = {}\n";

on_newer_releases!(a_history_that_overflows_its_share_takes_no_room_from_waiting_runs);
on_each_release!(a_small_server_gives_the_history_a_small_cap);

async fn cap_of_history(rig: &Rig) -> u64 {
    rig.stream_info("WEIR_HISTORY").await["config"]["max_bytes"].as_u64().unwrap()
}

async fn a_history_that_overflows_its_share_takes_no_room_from_waiting_runs(release: Release) {
    let mut rig = server(release, &account("max_file: 64MB, max_bytes_required: true")).await;
    rig.start_nodes(FUNCTION, 1).await;
    rig.api("apply", json!({ "toml": KEPT })).await.unwrap();
    let client = Client::new(rig.client.clone());
    let fill = async {
        for n in 0..200 {
            let reply =
                rig.api("submit", json!({ "function": "f", "id": n.to_string(), "wait": 4 })).await;
            assert_ne!(reply.unwrap()["state"], "dead");
        }
        rig.has_waiting(0).await;
    };
    client
        .worker("f")
        .unwrap()
        .run_until(fill, async |_| Ok(Answer::bytes(vec![b'x'; 400_000])))
        .await
        .unwrap();
    rig.warns_of("WEIR_HISTORY fills its cap").await;
    assert!(cap_of_history(&rig).await < 8 << 20);
    assert!(client.explain_event("0").await.unwrap().is_empty());
    assert_eq!(client.explain_event("199").await.unwrap().len(), 1);
    rig.send("weir.start.f", padded(40, 100_000)).await;
    rig.has_waiting(40).await;
}

async fn a_small_server_gives_the_history_a_small_cap(release: Release) {
    let mut rig = server(release, "jetstream { max_file_store: 100MB }\n").await;
    rig.start_nodes(KEPT, 1).await;
    assert_eq!(cap_of_history(&rig).await, 16 << 20);
}

#[tokio::test]
async fn an_account_without_an_eighth_stream_refuses_history_and_goes_on() {
    let mut rig = server(Release::Default, &account("max_streams: 7")).await;
    rig.start_nodes(FUNCTION, 1).await;
    let refusal = rig.api("apply", json!({ "toml": KEPT })).await.unwrap_err().to_string();
    assert_contains(&refusal, "`history` needs the stream WEIR_HISTORY");
    assert_contains(&refusal, "max_streams to 8");
    rig.send("weir.start.f", padded(1, 1)).await;
    rig.stored("WEIR_RUNS", 1).await;
}
