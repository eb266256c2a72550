//! Accounts whose storage is limited.

use anyhow::ensure;
use async_nats::ConnectOptions;
use serde_json::{Value, json};

use super::{FUNCTION, account, padded, server};
use crate::support::{
    Folder, Hosted, Launch, Nats, Release, Rig, STREAMS, assert_contains, assert_once_in_order,
    eventually, numbered, on_each_release,
};

const MIB: i64 = 1 << 20;

async fn cap(rig: &Rig, stream: &str) -> i64 {
    rig.stream_info(stream).await["config"]["max_bytes"].as_i64().unwrap()
}

async fn gets_cap(rig: &Rig, stream: &str, is_right: impl Fn(i64) -> bool) {
    eventually(stream, async || {
        let cap = cap(rig, stream).await;
        ensure!(is_right(cap), "its cap is {cap}");
        Ok(())
    })
    .await;
}

/// Sends event `n`, of that size.
async fn offer(rig: &Rig, n: u64, bytes: usize) -> anyhow::Result<()> {
    let body = json!({ "n": n, "pad": "x".repeat(bytes) }).to_string();
    rig.jetstream.publish("weir.start.f", body.into()).await?.await?;
    Ok(())
}

/// Sends the events one by one, each until it is taken, and checks that all of them run.
async fn all_run(rig: &Rig, count: u64, bytes: usize) {
    let mut runs = rig.watch("weir.runs.f").await;
    for n in 0..count {
        eventually("room for an event", async || offer(rig, n, bytes).await).await;
    }
    assert_once_in_order(&runs.take(count as usize).await, count);
}

async fn an_account_that_requires_caps_is_divided(release: Release) {
    let mut rig = server(release, &account("max_bytes_required: true, max_file: 1GB")).await;
    rig.weir(&["doctor"]).run().await.success();
    rig.start_nodes(FUNCTION, 2).await;
    all_run(&rig, 5, 10).await;
    gets_cap(&rig, "WEIR_INTAKE", |cap| cap > 150 * MIB).await;

    // The shares make way for a cap in the file, and grow back when that is gone.
    let toml = format!("{FUNCTION}[storage]\nruns_max_bytes = '800 MiB'");
    rig.api("apply", json!({ "toml": toml })).await.unwrap();
    gets_cap(&rig, "WEIR_RUNS", |cap| cap == 800 * MIB).await;
    let refusal = rig.api("apply", json!({ "toml": toml.replace("800", "1020") })).await;
    assert_contains(&refusal.unwrap_err().to_string(), "give JetStream more room");
    rig.api("apply", json!({ "toml": FUNCTION })).await.unwrap();
    gets_cap(&rig, "WEIR_INTAKE", |cap| cap > 150 * MIB).await;

    let mut second = rig.serve("other").args(&["--namespace", "other"]).spawn();
    second.prints("joined").await;
}

async fn the_caps_fit_a_server_where_the_account_has_no_limit(release: Release) {
    let limits = "max_bytes_required: true, disk_max_stream_bytes: 10GB";
    let mut rig = server(release, &(account(limits) + "jetstream { max_file_store: 1GB }")).await;
    rig.start_nodes(FUNCTION, 1).await;
    all_run(&rig, 5, 10).await;
    gets_cap(&rig, "WEIR_EVENTS", |cap| cap > 30 * MIB).await;
}

async fn only_a_cap_that_weir_has_set_is_changed(release: Release) {
    let mut rig = server(release, "").await;
    rig.start_nodes(&format!("{FUNCTION}[storage]\nruns_max_bytes = '100 MiB'"), 1).await;
    for stream in ["WEIR_JOURNAL", "WEIR_DEAD"] {
        let mut config = rig.stream_info(stream).await["config"].take();
        config["max_bytes"] = (77 * MIB).into();
        rig.call_jetstream(&format!("STREAM.UPDATE.{stream}"), config).await;
    }
    rig.nodes.clear();
    rig.start_nodes(FUNCTION, 1).await;
    gets_cap(&rig, "WEIR_RUNS", |cap| cap == -1).await;
    assert_eq!([cap(&rig, "WEIR_JOURNAL").await, cap(&rig, "WEIR_DEAD").await], [77 * MIB; 2]);
}

/// Each shard keeps its last chunk, and those of 16 shards would fill the intake for good.
async fn more_passes_through_an_account_than_it_holds(release: Release) {
    let mut rig = server(release, &account("max_file: 40MB")).await;
    rig.start_nodes(
        "[functions.f]\nthrottle = { limit = 9, period = '1s', key = 'event.data.n' }",
        1,
    )
    .await;
    let mut runs = rig.watch("weir.runs.f").await;
    for n in 0..50 {
        eventually("room for an event", async || offer(&rig, n, 900_000).await).await;
    }
    let mut runs = runs.take(50).await;
    runs.sort_by_key(|run| run.data()["n"].as_u64());
    assert_once_in_order(&runs, 50);
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.9.10"]
async fn a_server_that_drops_messages_at_a_cap_gets_no_caps() {
    let mut rig = server(Release::Oldest, &account("max_file: 1GB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    rig.warns_of("Upgrade to 2.10.5").await;
    assert_eq!(cap(&rig, "WEIR_EVENTS").await, -1);
}

async fn a_backlog_that_fills_the_account_stops_only_new_events(release: Release) {
    let mut rig = server(release, &account("max_file: 30MB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    rig.steer("pause").await;
    let mut accepted = 0;
    eventually("the waiting runs to fill their room", async || {
        while offer(&rig, accepted, 50_000).await.is_ok() {
            accepted += 1;
        }
        let warnings = rig.api("status", json!({})).await?["warnings"].to_string();
        ensure!(warnings.contains("waiting runs fill WEIR_INTAKE"), warnings);
        Ok(())
    })
    .await;

    let toml = format!("{FUNCTION}[storage]\nruns_max_age = '1h'");
    rig.api("apply", json!({ "toml": toml })).await.unwrap();
    rig.start_node("n1");
    rig.nodes.remove("n0");
    rig.ready().await;
    let mut runs = rig.watch("weir.runs.f").await;
    rig.steer("resume").await;
    assert_once_in_order(&runs.take(accepted as usize).await, accepted);
}

/// An earlier release let its runs fill the account.
async fn a_node_joins_an_account_that_is_full_of_old_runs(release: Release) {
    let mut rig = server(release, &account("max_file: 30MB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    rig.nodes.clear();
    for stream in STREAMS {
        let mut config = rig.stream_info(stream).await["config"].take();
        (config["max_bytes"], config["description"]) = ((-1).into(), Value::Null);
        rig.call_jetstream(&format!("STREAM.UPDATE.{stream}"), config).await;
    }
    fill(&rig, "weir.admitted.old").await;
    rig.start_nodes(FUNCTION, 1).await;
    all_run(&rig, 40, 100_000).await;
    gets_cap(&rig, "WEIR_JOURNAL", |cap| cap > 0).await;
}

async fn old_runs_make_way_when_another_stream_fills_the_account(release: Release) {
    let mut rig = server(release, &account("max_file: 60MB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    all_run(&rig, 50, 100_000).await;
    rig.steer("pause").await;
    rig.send("weir.start.f", padded(20, 10_000)).await;
    rig.has_waiting(20).await;
    let theirs = json!({ "name": "THEIRS", "subjects": ["theirs"] });
    rig.call_jetstream("STREAM.CREATE.THEIRS", theirs).await;
    eventually("the intake to be reclaimed", async || {
        ensure!(rig.stream_info("WEIR_INTAKE").await["state"]["bytes"].as_i64() < Some(MIB));
        Ok(())
    })
    .await;
    // The other stream would otherwise take whatever the node frees.
    rig.nodes["n0"].freeze();
    fill(&rig, "theirs").await;
    rig.nodes["n0"].thaw();

    let mut runs = rig.watch("weir.runs.f").await;
    rig.steer("resume").await;
    assert_once_in_order(&runs.take(20).await, 20);
    rig.warns_of("Raise the account's max_file").await;
}

/// Stores messages on the subject until the account has no byte left.
async fn fill(rig: &Rig, subject: &'static str) {
    for bytes in [500_000, 10_000, 100, 0] {
        let body = bytes::Bytes::from(vec![0; bytes]);
        while rig.jetstream.publish(subject, body.clone()).await.unwrap().await.is_ok() {}
    }
}

async fn a_node_that_creates_a_missing_stream_leaves_the_others_as_they_are(release: Release) {
    let mut rig = server(release, &account("max_file: 1GB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    rig.send("weir.start.stray", padded(10, 900_000)).await;
    rig.stored("WEIR_DEAD", 10).await;
    rig.nodes.clear();
    rig.call_jetstream("STREAM.DELETE.WEIR_AUDIT", Value::Null).await;
    rig.folder.write("weir.toml", format!("{FUNCTION}[storage]\ndead_max_bytes = '4 MiB'"));
    assert_contains(&rig.serve("n0").run().await.failure(1), "erase dead letters");
    assert_eq!(rig.stream_info("WEIR_DEAD").await["state"]["messages"], 10);
}

/// A letter is five times as large as its waiting run, so these need more than the usual share of 9 MiB.
async fn a_cancelled_backlog_of_small_runs_keeps_its_letters(release: Release) {
    const RUNS: u64 = 40_000;
    let mut rig = server(release, &account("max_file: 40MB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    rig.steer("pause").await;
    rig.send("weir.start.f", numbered(RUNS, json!({}))).await;
    rig.has_waiting(RUNS).await;
    gets_cap(&rig, "WEIR_DEAD", |cap| cap > 11 * MIB).await;
    rig.steer("cancel").await;
    eventually("all letters", async || {
        ensure!(rig.stream_info("WEIR_DEAD").await["state"]["messages"] == RUNS);
        Ok(())
    })
    .await;
}

async fn letters_that_outgrow_the_account_are_recorded_as_a_loss(release: Release) {
    let mut rig = server(release, &account("max_file: 30MB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    let body = bytes::Bytes::from(vec![b' '; 200_000]);
    eventually("a loss", async || {
        rig.jetstream.publish("weir.start.stray", body.clone()).await?.await?;
        ensure!(
            rig.api("audit", json!({})).await?.to_string().contains("oldest letters were removed")
        );
        Ok(())
    })
    .await;
    all_run(&rig, 3, 10).await;
}

/// The keys and partitions are soon forgotten, but only a snapshot takes them out of the journal.
async fn a_journal_that_is_full_of_keys_and_partitions_empties_again(release: Release) {
    let mut rig = server(release, &account("max_file: 16MB")).await;
    let keyed = "throttle = { limit = 1, period = '1s', key = 'event.data.key' }";
    rig.start_nodes(
        &format!("{FUNCTION}{keyed}\n[limits.l]\nlimit = 1\nperiod = '6s'\ntimeout = '6s'"),
        1,
    )
    .await;
    let (long, mut n) = (|n: u64| format!("{n:0900}"), 0);
    eventually("a refusal", async || {
        n += 20;
        let reserve = |n| json!({ "requirements": [{ "name": "l", "partition": long(n) }] });
        let replies = rig.api("reserve", Value::from_iter((n..n + 20).map(reserve))).await?;
        ensure!(replies[0]["error"]["code"] == 507, "{}", replies[0]);
        Ok(())
    })
    .await;

    let mut runs = rig.watch("weir.runs.f").await;
    for n in 0..3000 {
        let body = bytes::Bytes::from(json!({ "key": long(n) }).to_string());
        let offer = async || Ok(rig.jetstream.publish("weir.start.f", body.clone()).await?.await?);
        eventually("room for an event", offer).await;
    }
    runs.take(3000).await;
}

#[tokio::test]
#[ignore = "matrix: needs a NATS that starts with streams beyond their account's limit"]
async fn caps_follow_a_limit_down_or_the_nodes_say_how_to_lower_it() {
    let mut rig = server(Release::Newest, &account("max_file: 400MB")).await;
    rig.start_nodes(FUNCTION, 1).await;
    let limit = async |rig: &mut Rig, megabytes: u32| {
        let config = rig.nats.members[0].config_file();
        std::fs::write(config, account(&format!("max_file: {megabytes}MB"))).unwrap();
        rig.nats.stop(0).await;
        rig.nats.restart(0).await;
        rig.ready().await;
    };
    limit(&mut rig, 250).await;
    gets_cap(&rig, "WEIR_EVENTS", |cap| (15 * MIB..25 * MIB).contains(&cap)).await;
    gets_cap(&rig, "WEIR_DEAD", |cap| (40 * MIB..60 * MIB).contains(&cap)).await;
    limit(&mut rig, 40).await;
    rig.warns_of("lower it by a quarter at a time").await;
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn the_shares_shrink_for_more_replicas() {
    let folder = Folder::new();
    let config = folder.write("account.conf", account("max_file: 300MB"));
    let nats = Nats::start_cluster(
        &folder,
        Release::Replicating,
        Launch::cluster(3, &["--config", &config]),
    )
    .await;
    let mut rig = Rig::on(nats, folder, ConnectOptions::new()).await;
    rig.folder.write("weir.toml", FUNCTION);
    let serve =
        ["serve", "--config", "weir.toml", "--http", "off", "--node-id", "n0", "--replicas", "1"];
    rig.nodes.insert("n0".into(), rig.weir(&serve).spawn());
    rig.ready().await;
    all_run(&rig, 5, 100_000).await;
    rig.start_node("n0");
    rig.ready().await;
    assert_eq!(rig.stream_info("WEIR_DEAD").await["config"]["num_replicas"], 3);
    assert_once_in_order(&rig.stored("WEIR_RUNS", 5).await, 5);
}

async fn too_small_an_account_is_refused(release: Release) {
    let rig = server(release, &account("max_bytes_required: true, max_file: 4MB")).await;
    rig.assert_refused(&[], "the account has 4.0 MiB of storage").await;
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn an_account_with_only_a_replicated_tier_works() {
    for release in [Release::Stable, Release::Newest] {
        let folder = Folder::new();
        let tier = json!({ "disk_storage": 500 * MIB, "streams": 7, "consumer": -1, "max_bytes_required": true });
        let Hosted { config, creds } =
            Hosted::with_limits(&folder, json!({ "tiered_limits": { "R3": tier } }));
        let launches = Launch::cluster(3, &["--config", &folder.write("hosted.conf", config)]);
        let nats = Nats::start_cluster(&folder, release, launches).await;
        let options = ConnectOptions::with_credentials_file(&creds).await.unwrap();
        let mut rig = Rig::on(nats, folder, options).await;
        rig.folder.write("weir.toml", FUNCTION);
        let doctor = rig.weir(&["doctor", "--creds", &creds]).run().await;
        assert_contains(&doctor.success(), "caps share 375.0 MiB");
        rig.assert_refused(&["--creds", &creds, "--replicas", "1"], "Give --replicas 3").await;

        let serve = ["serve", "--config", "weir.toml", "--http", "off", "--creds", &creds];
        for id in ["n0", "n1"] {
            rig.nodes.clear();
            rig.nodes.insert(id.into(), rig.weir(&serve).args(&["--node-id", id]).spawn());
            rig.ready().await;
            let mut runs = rig.watch("weir.runs.f").await;
            rig.send("weir.start.f", numbered(100, json!({}))).await;
            assert_once_in_order(&runs.take(100).await, 100);
        }
        gets_cap(&rig, "WEIR_INTAKE", |cap| cap > 100 * MIB).await;
    }
}

on_each_release!(
    an_account_that_requires_caps_is_divided,
    the_caps_fit_a_server_where_the_account_has_no_limit,
    only_a_cap_that_weir_has_set_is_changed,
    a_node_that_creates_a_missing_stream_leaves_the_others_as_they_are,
    too_small_an_account_is_refused,
);

on_newer_releases!(
    more_passes_through_an_account_than_it_holds,
    a_backlog_that_fills_the_account_stops_only_new_events,
    a_node_joins_an_account_that_is_full_of_old_runs,
    old_runs_make_way_when_another_stream_fills_the_account,
    a_cancelled_backlog_of_small_runs_keeps_its_letters,
    letters_that_outgrow_the_account_are_recorded_as_a_loss,
    a_journal_that_is_full_of_keys_and_partitions_empties_again,
);
