//! Connecting to real servers and creating the streams, and the words for what is in the way.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::servers::{NEWEST, OLDEST, STABLE, Servers, program, provisioned, settings};
use super::*;
use crate::config::Storage;
use crate::local::Tethered;
use crate::local::testing::free_port;
use crate::store::Store;
use crate::store::nats::{NatsSettings, NatsStore};

#[track_caller]
pub fn assert_unusable<T>(outcome: Result<T>, words: &str) {
    match outcome.err() {
        Some(StoreError::Unusable(cause)) => assert!(cause.contains(words), "{cause}"),
        other => panic!("{other:?} is not a refusal that says {words:?}"),
    }
}

async fn provision(store: &NatsStore) -> Result<()> {
    eventually(async || store.provision(&Storage::default()).await).await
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
    let mut servers = Servers::single(OLDEST, "authorization { token: right }").await;
    let base = servers.settings(0);
    let connect = async |settings| NatsStore::connect(settings, names(), 1, "test").await;
    let folder = tempfile::tempdir().unwrap();
    let missing = || Some(folder.path().join("missing"));

    let wrong_token = NatsSettings { token: Some("wrong".into()), ..base.clone() };
    assert_unusable(connect(wrong_token).await, "--token");
    assert_unusable(connect(NatsSettings { creds: missing(), ..base.clone() }).await, "--creds");
    assert_unusable(connect(NatsSettings { ca: missing(), ..base.clone() }).await, "--tls-ca");
    servers.kill(0);
    assert!(is_unavailable(&connect(base).await));
}

#[tokio::test]
async fn a_server_that_cannot_serve_is_refused() {
    let oldest = Servers::single(OLDEST, "").await;
    assert_unusable(oldest.connect(0, 3).await, "version 2.9.10, and replicated");
    let cramped = Servers::single(OLDEST, "max_payload: 4096").await;
    assert_unusable(cramped.connect(0, 1).await, "max_payload");

    for suite in [STABLE, NEWEST] {
        let single = Servers::single(suite, "").await;
        let replicating = single.connect(0, 3).await.unwrap();
        assert_unusable(provision(&replicating).await, "--replicas 1");
        single.store(0).await;
        assert_unusable(provision(&replicating).await, "--replicas 1");
    }
}

#[tokio::test]
async fn a_server_without_jetstream_is_refused() {
    for suite in [OLDEST, NEWEST] {
        let port = free_port();
        let mut command = Command::new(program(suite).path);
        command.args(["--addr", "127.0.0.1", "--port", &port.to_string()]).stderr(Stdio::null());
        let _server = Tethered::spawn(&mut command).unwrap();
        let connect = async || NatsStore::connect(settings(port), names(), 1, "test").await;
        assert_unusable(provision(&eventually(connect).await.unwrap()).await, "--jetstream");
    }
}

#[tokio::test]
async fn an_account_without_jetstream_is_refused() {
    let config = "accounts { A { users: [{ user: a, password: a }] } }\nno_auth_user: a";
    let servers = Servers::single(OLDEST, config).await;
    assert_unusable(provision(&servers.connect(0, 1).await.unwrap()).await, "Enable JetStream");
}

#[tokio::test]
async fn streams_of_others_and_impossible_caps_are_refused() {
    for suite in [OLDEST, NEWEST] {
        let servers = Servers::single(suite, "").await;
        let store = servers.connect(0, 1).await.unwrap();
        api(&store, "CREATE.THEIRS", json!({ "name": "THEIRS", "subjects": ["weir.events.x"] }))
            .await;
        assert_unusable(provision(&store).await, "overlap");
        store.request(message("$JS.API.STREAM.DELETE.THEIRS", ""), DEADLINE).await.unwrap();

        let theirs = json!({ "name": "WEIR_EVENTS", "subjects": ["theirs"] });
        api(&store, "CREATE.WEIR_EVENTS", theirs).await;
        assert_unusable(provision(&store).await, "is not weir's");

        let vast = Storage { runs_max_bytes: Some(1 << 60), ..Storage::default() };
        assert_unusable(store.reconfigure(&vast).await, "[storage]");
    }
}

#[tokio::test]
async fn replicas_are_raised_and_never_lowered() {
    let servers = Servers::cluster(STABLE).await;
    let store = provisioned(servers.settings(0), 1).await;
    provision(&servers.connect(1, 3).await.unwrap()).await.unwrap();
    let journal = api(&store, "INFO.WEIR_JOURNAL", json!({})).await;
    assert_eq!(journal["config"]["num_replicas"], 1, "a node may yet be refused");
    tokio::join!(servers.store(1), servers.store(2));
    provision(&store).await.unwrap();
    eventually(async || store.replicate().await).await.unwrap();
    eventually(async || store.reconfigure(&Storage::default()).await).await.unwrap();
    for stream in crate::protocol::Stream::ALL {
        let info = api(&store, &format!("INFO.{}", names().stream(stream)), json!({})).await;
        assert_eq!(info["config"]["num_replicas"], 3, "{info}");
    }
}

#[tokio::test]
async fn replicated_streams_on_an_old_cluster_are_refused() {
    let servers = Servers::cluster(OLDEST).await;
    let store = provisioned(servers.settings(0), 1).await;
    let mut config = api(&store, "INFO.WEIR_JOURNAL", json!({})).await["config"].take();
    config["num_replicas"] = 3.into();
    api(&store, "UPDATE.WEIR_JOURNAL", config).await;
    assert_unusable(provision(&store).await, "2.10.23 or newer");
}
