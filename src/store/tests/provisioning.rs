//! Connecting to real servers and creating the streams, and the words for what is in the way.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::*;
use crate::local::ChildProcess;
use crate::protocol::Stream;
use crate::store::Select;

#[track_caller]
pub fn assert_unusable<T>(outcome: Result<T>, words: &str) {
    match outcome.err() {
        Some(StoreError::Unusable(cause)) => assert!(cause.contains(words), "{cause}"),
        other => panic!("{other:?} is not a refusal that says {words:?}"),
    }
}

/// Asks until JetStream agrees. A cluster drops or refuses requests while it elects or scales.
async fn api(store: &NatsStore, verb: &str, request: Value) -> Value {
    let request = message(&format!("$JS.API.STREAM.{verb}"), &request.to_string());
    let ask = async || {
        let reply = store.request(request.clone(), DEADLINE / 12).await?;
        let reply: Value = serde_json::from_slice(&reply.body).unwrap();
        match reply.get("error") {
            Some(error) => Err(StoreError::Unavailable(error.to_string())),
            None => Ok(reply),
        }
    };
    eventually(ask).await.unwrap()
}

#[tokio::test]
async fn a_failed_connection_says_whether_to_wait() {
    let mut servers = Servers::single(Release::Default, "authorization { token: right }").await;
    let base = servers.settings(0);
    let connect = |settings| connect(settings, 1);
    let folder = tempfile::tempdir().unwrap();
    let missing = || Some(folder.path().join("missing"));

    let wrong_token = NatsSettings { token: Some("wrong".into()), ..base.clone() };
    assert_unusable(connect(wrong_token).await, "--token");
    assert_unusable(connect(NatsSettings { creds: missing(), ..base.clone() }).await, "--creds");
    assert_unusable(connect(NatsSettings { ca: missing(), ..base.clone() }).await, "--tls-ca");
    servers.nats.kill(0);
    assert!(is_unavailable(&connect(base).await));
}

#[tokio::test]
async fn a_server_with_too_small_a_max_payload_is_refused() {
    let cramped = Servers::single(Release::Default, "max_payload: 4096").await;
    assert_unusable(connect(cramped.settings(0), 1).await, "max_payload");
}

async fn replicas_on_a_single_server_are_refused(release: Release) {
    let single = Servers::single(release, "").await;
    if !release.program().can_replicate() {
        return assert_unusable(
            connect(single.settings(0), 3).await,
            "safe only on 2.10.23 or newer",
        );
    }
    let replicating = connect(single.settings(0), 3).await.unwrap();
    assert_unusable(provision(&replicating).await, "A single server needs --replicas 1");
    single.store(0).await;
    assert_unusable(provision(&replicating).await, "A single server needs --replicas 1");
}

async fn a_server_without_jetstream_is_refused(release: Release) {
    let port = free_port();
    let mut command = Command::new(release.program().path);
    command.args(["--addr", "127.0.0.1", "--port", &port.to_string()]).stderr(Stdio::null());
    let _server = ChildProcess::spawn(&mut command).unwrap();
    let store = eventually(async || connect(settings(port), 1).await).await.unwrap();
    assert_unusable(provision(&store).await, "--jetstream");
}

#[tokio::test]
async fn an_account_without_jetstream_is_refused() {
    let config = "accounts { A { users: [{ user: a, password: a }] } }\nno_auth_user: a";
    let servers = Servers::single(Release::Default, config).await;
    assert_unusable(
        provision(&connect(servers.settings(0), 1).await.unwrap()).await,
        "Enable JetStream",
    );
}

async fn streams_of_others_and_impossible_caps_are_refused(release: Release) {
    let servers = Servers::single(release, "").await;
    let store = connect(servers.settings(0), 1).await.unwrap();
    api(&store, "CREATE.THEIRS", json!({ "name": "THEIRS", "subjects": ["weir.events.x"] })).await;
    assert_unusable(provision(&store).await, "overlap");
    let account = store.request(message("$JS.API.INFO", ""), DEADLINE).await.unwrap();
    let account: Value = serde_json::from_slice(&account.body).unwrap();
    assert_eq!(account["streams"], 1, "the streams that were created first are left behind");
    store.request(message("$JS.API.STREAM.DELETE.THEIRS", ""), DEADLINE).await.unwrap();

    let theirs = json!({ "name": "WEIR_EVENTS", "subjects": ["theirs"] });
    api(&store, "CREATE.WEIR_EVENTS", theirs).await;
    assert_unusable(provision(&store).await, "is not weir's");
    store.request(message("$JS.API.STREAM.DELETE.WEIR_EVENTS", ""), DEADLINE).await.unwrap();

    provision(&store).await.unwrap();
    let vast = Storage { runs_max_bytes: Some(1 << 60), ..Storage::default() };
    assert_unusable(store.reconfigure(&vast).await, "[storage]");
}

async fn a_write_that_the_account_refuses_leaves_a_journal_as_it_was(release: Release) {
    let config =
        "accounts { A { jetstream { max_file: 9MB }, users [{ user: a }] } }\nno_auth_user: a";
    let servers = Servers::single(release, config).await;
    let (store, subject, mut last) = (servers.store(0).await, names().journal(0), 0);
    for other in 1..6 {
        last = store.append(message(&subject, "ours"), last).await.unwrap();
        store.append(message(&names().journal(other), "another"), 0).await.unwrap();
    }
    api(&store, "CREATE.THEIRS", json!({ "name": "THEIRS", "subjects": ["theirs"] })).await;
    let large = |subject: &str| Message::new(subject.into(), vec![0; 500_000]);
    while store.append_all(vec![large("theirs")]).await[0].is_ok() {}
    assert!(matches!(store.append(large(&subject), last).await, Err(StoreError::Full(_))));

    let found = store.get(Stream::Journal, Select::Last(&subject)).await.unwrap();
    assert_eq!(found.map(|it| it.seq), Some(last));
    assert_eq!(store.append(message(&subject, "stale"), 1).await, Err(StoreError::Conflict));
    store.append(message(&subject, "next"), last).await.unwrap();
    assert_eq!(store.append(message(&subject, "late"), last).await, Err(StoreError::Conflict));
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn replicas_are_raised_and_never_lowered() {
    let servers = Servers::cluster(Release::Replicating).await;
    let store = provisioned(servers.settings(0), 1).await;
    provision(&connect(servers.settings(1), 3).await.unwrap()).await.unwrap();
    let journal = api(&store, "INFO.WEIR_JOURNAL", json!({})).await;
    assert_eq!(journal["config"]["num_replicas"], 1, "a node may yet be refused");
    tokio::join!(servers.store(1), servers.store(2));
    provision(&store).await.unwrap();
    eventually(async || store.replicate(&Storage::default()).await).await.unwrap();
    eventually(async || store.reconfigure(&Storage::default()).await).await.unwrap();
    for stream in Stream::ALL {
        let info = api(&store, &format!("INFO.{}", names().stream(stream)), json!({})).await;
        assert_eq!(info["config"]["num_replicas"], 3, "{info}");
    }
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.9"]
async fn replicated_streams_on_an_old_cluster_are_refused() {
    let servers = Servers::cluster(Release::Oldest).await;
    let store = provisioned(servers.settings(0), 1).await;
    let mut config = api(&store, "INFO.WEIR_JOURNAL", json!({})).await["config"].take();
    config["num_replicas"] = 3.into();
    api(&store, "UPDATE.WEIR_JOURNAL", config).await;
    assert_unusable(provision(&store).await, "2.10.23 or newer");
}

on_each_release!(
    a_write_that_the_account_refuses_leaves_a_journal_as_it_was,
    replicas_on_a_single_server_are_refused,
    a_server_without_jetstream_is_refused,
    streams_of_others_and_impossible_caps_are_refused
);
