//! `weir bench`, at sizes that show only that it works.

use futures_util::TryStreamExt;
use serde_json::Value;

use crate::support::{Folder, Rig, Weir, assert_contains};

fn bench(folder: &Folder, workloads: &[&str]) -> Weir {
    Weir::new(folder, &["bench", "--size", "0.0002", "--json"]).args(workloads)
}

fn figure(report: &str, workload: &str, name: &str) -> f64 {
    let report: Value = serde_json::from_str(report).unwrap();
    let mut all = report["workloads"].as_array().unwrap().iter();
    all.find(|it| it["name"] == workload).unwrap()["figures"][name]["value"].as_f64().unwrap()
}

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
        "restart",
        "churn",
        "storage",
    ];
    let report = bench(&folder, &workloads).run().await.success();
    let figure = |workload, name| figure(&report, workload, name);
    assert_eq!(figure("throughput", "events"), 20.0);
    assert!(figure("workers", "relay") > 0.0 && figure("latency", "weir_p50") > 0.0);
    assert_eq!(figure("restart", "runs_waiting"), 200.0);
    assert!(figure("overviews", "status_of_a_key_p50") > 0.0);
}

#[tokio::test]
async fn memory_is_measured_on_linux_and_refused_elsewhere() {
    let folder = Folder::new();
    let finished = bench(&folder, &["long-line"]).run().await;
    if cfg!(target_os = "linux") {
        assert!(figure(&finished.success(), "long-line", "node_memory") > 1.0);
    } else {
        assert_contains(&finished.failure(1), "needs Linux's /proc");
    }
}

/// A busy machine only lengthens a pause, and no node takes over from a frozen one within a second.
#[tokio::test]
async fn the_failover_workload_sees_keys_stand_still_while_their_node_is_frozen() {
    let folder = Folder::new();
    let report = bench(&folder, &["failover"]).run().await.success();
    assert!(figure(&report, "failover", "longest_pause_a_node_freezes") > 1.0, "{report}");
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
