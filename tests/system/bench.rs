//! `weir bench`, at sizes that show only that it works.

use futures_util::TryStreamExt;
use serde_json::Value;

use crate::support::{Folder, Rig, Weir};

#[tokio::test]
async fn every_kind_of_workload_reports_its_figures() {
    let folder = Folder::new();
    let workloads = [
        "quick",
        "workers",
        "limits",
        "reservations",
        "overload",
        "overviews",
        "long-line",
        "churn",
        "storage",
    ];
    let bench = Weir::new(&folder, &["bench", "--size", "0.0002", "--json"]).args(&workloads);
    let report: Value = serde_json::from_str(&bench.run().await.success()).unwrap();
    let figure = |workload: &str, name: &str| {
        let mut all = report["workloads"].as_array().unwrap().iter();
        all.find(|it| it["name"] == workload).unwrap()["figures"][name]["value"].as_f64().unwrap()
    };
    assert_eq!(figure("throughput", "events"), 20.0);
    assert!(figure("workers", "relay") > 0.0 && figure("latency", "weir_p50") > 0.0);
    assert_eq!(figure("long-line", "runs_waiting"), 2000.0);
    assert!(figure("overviews", "status_of_a_key_p50") > 0.0);
}

#[tokio::test]
async fn it_leaves_nothing_on_the_users_nats() {
    let rig = Rig::without_nodes().await;
    let text = rig.weir(&["bench", "throughput", "--size", "0.001"]).run().await.success();
    assert!(text.contains("share of the relay"), "{text}");
    let streams: Vec<_> = rig.jetstream.stream_names().try_collect().await.unwrap();
    assert_eq!(streams, [""; 0]);
}

#[tokio::test]
async fn a_wrong_workload_or_size_is_named() {
    let folder = Folder::new();
    let refusal = async |arguments| Weir::new(&folder, arguments).run().await.failure(2);
    assert!(refusal(&["bench", "thruput"]).await.contains("throughput"));
    assert!(refusal(&["bench", "--size", "NaN"]).await.contains("from 0.0001 to 100"));
}
