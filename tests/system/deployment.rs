//! The server configurations in `nats/`, as they are shipped.

use std::time::Duration;

use async_nats::{Client, ConnectOptions, Event};
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::support::{
    DEADLINE, Folder, Launch, Nats, Release, Rig, Weir, assert_contains, free_port, numbered,
};

pub const ROLES: [&str; 5] = ["publisher", "subscriber", "worker", "operator", "node"];

pub const CONFIG: &str = r#"
[functions.plain]
on = "plain"

[functions.worked]
history = "1h"
worker = {}
"#;

pub fn password(role: &str) -> String {
    format!("secretOf{role}")
}

pub fn launch(config: &str) -> Launch {
    let variable = |role: &str| (format!("WEIR_{}_PASSWORD", role.to_uppercase()), password(role));
    Launch {
        arguments: vec![format!("--config={config}")],
        environment: ROLES.map(variable).into(),
    }
}

pub fn shipped(name: &str) -> String {
    format!("{}/nats/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub fn options(role: &str) -> ConnectOptions {
    ConnectOptions::with_user_and_password(role.into(), password(role))
        .custom_inbox_prefix(format!("_INBOX_{role}"))
}

pub fn as_role(weir: Weir, role: &str) -> Weir {
    weir.env("NATS_USER", role)
        .env("NATS_PASSWORD", password(role))
        .env("NATS_INBOX_PREFIX", format!("_INBOX_{role}"))
}

async fn single(release: Release, config: &str) -> Rig {
    let folder = Folder::new();
    let nats = Nats::start(&folder, release, [launch(&shipped(config))]).await;
    Rig::on(nats, folder, options("operator")).await
}

/// Takes runs through every role, and fails if the server denies any of them anything.
async fn each_role_does_its_job(mut rig: Rig) {
    rig.folder.write("weir.toml", CONFIG);
    for id in ["n0", "n1"] {
        rig.nodes.insert(id.into(), as_role(rig.serve(id), "node").spawn());
    }
    rig.ready().await;
    let connect = async |role| options(role).connect(rig.nats.urls()).await.unwrap();
    let publisher = weir::Client::new(connect("publisher").await);
    let subscriber = weir::Client::new(connect("subscriber").await);
    let mut live = subscriber.subscribe("plain").await.unwrap();
    let mut stored = subscriber.subscribe_durable("plain", "mine").await.unwrap();

    publisher.publish("plain", weir::Event::default()).await.unwrap();
    timeout(DEADLINE, live.next()).await.unwrap().unwrap();
    timeout(DEADLINE, stored.next()).await.unwrap().unwrap().ack().await.unwrap();

    let mut outcomes = subscriber.outcomes("worked").await.unwrap();
    as_role(rig.weir(&["submit", "worked", "--id", "a"]), "publisher").run().await.success();
    let worker = weir::Client::new(connect("worker").await).worker("worked").unwrap();
    let refuse = async |_| Err::<(), _>(weir::Failure::fatal("on purpose"));
    worker.run_until(rig.stored("WEIR_DEAD", 1), refuse).await.unwrap();
    timeout(DEADLINE, outcomes.next()).await.unwrap().unwrap();

    let operate = async |arguments: &[&str]| {
        let finished = as_role(rig.weir(arguments), "operator").run().await;
        assert_eq!(finished.stderr, "");
        finished.success()
    };
    assert_contains(&operate(&["explain", "--event-id", "a"]).await, "on purpose");
    assert_contains(&operate(&["dead", "replay", "--all"]).await, "Replayed 1 dead letter.");
    operate(&["pause", "plain"]).await;
    operate(&["send", "plain"]).await;
    assert_contains(&operate(&["audit"]).await, "pause");
    let ask = async |verb, request| rig.api(verb, request).await.unwrap();
    ask("cancel", serde_json::json!({ "function": "worked" })).await;
    rig.stored("WEIR_DEAD", 1).await;
    let letter = &ask("dead", serde_json::json!({})).await["letters"][0];
    ask("replay", serde_json::json!({ "sequence": letter["sequence"] })).await;
    assert_contains(&operate(&["purge", "--reason", "cancelled"]).await, "history of 1 run.");
    rig.client.request("$SRV.PING", "".into()).await.unwrap();

    // The survivor reads the other's shards back, which needs permissions of its own.
    rig.nodes.remove("n0").unwrap().terminate().await.success();
    rig.ready().await;
    as_role(rig.weir(&["resume", "plain"]), "operator").run().await.success();
    timeout(DEADLINE, live.next()).await.unwrap().unwrap();
    for log in rig.nats.logs() {
        assert!(!log.contains("Violation"), "{log}");
    }
}

#[tokio::test]
async fn the_permissions_let_each_role_do_its_job() {
    each_role_does_its_job(single(Release::Default, "permissions.conf").await).await;
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn one_server_lets_each_role_do_its_job() {
    each_role_does_its_job(single(Release::Replicating, "single.conf").await).await;
}

pub async fn three(config: &str) -> Rig {
    let folder = Folder::new();
    let ports = [(); 3].map(|()| free_port());
    let routes = ports.map(|port| format!("nats://route:{}@127.0.0.1:{port}", password("route")));
    let launches = routes.iter().enumerate().map(|(index, own)| {
        let mut launch = launch(&shipped(config));
        launch.environment.push(("NATS_ROUTE_PASSWORD".into(), password("route")));
        launch.arguments.extend([
            format!("--server_name=nats-{index}"),
            format!("--cluster={own}"),
            format!("--routes={}", routes.join(",")),
        ]);
        launch
    });
    let nats = Nats::start_cluster(&folder, Release::Replicating, launches.collect()).await;
    Rig::on(nats, folder, options("operator")).await
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn three_servers_let_each_role_do_its_job() {
    each_role_does_its_job(three("cluster.conf").await).await;
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer"]
async fn servers_that_share_one_power_supply_sync_before_they_acknowledge() {
    assert_contains(include_str!("../../nats/compose.yaml"), "/one-host.conf");
    for rig in [single(Release::Replicating, "single.conf").await, three("one-host.conf").await] {
        let settings = rig.nats.monitor(0).get("/varz").await.json(200);
        assert_eq!(settings["jetstream"]["config"]["sync_always"], true, "{settings}");
    }
}

#[tokio::test]
async fn the_doctor_finds_that_each_role_has_what_it_needs() {
    let mut rig = single(Release::Default, "permissions.conf").await;
    rig.folder.write("weir.toml", CONFIG);
    rig.nodes.insert("n0".into(), as_role(rig.serve("n0"), "node").spawn());
    rig.ready().await;
    as_role(rig.weir(&["send", "stray"]), "operator").run().await.success();
    rig.stored("WEIR_DEAD", 1).await;
    for role in ROLES {
        let report = as_role(rig.weir(&["doctor", "--role", role]), role).run().await.stdout;
        assert_contains(&report, &format!("this user can be: {role}"));
    }
    assert_eq!(rig.stored("WEIR_DEAD", 1).await.len(), 1, "a probe changes nothing");
}

#[tokio::test]
async fn an_operator_may_replay_many_letters_at_once() {
    let mut rig = single(Release::Default, "permissions.conf").await;
    rig.folder.write("weir.toml", CONFIG);
    rig.nodes.insert("n0".into(), as_role(rig.serve("n0"), "node").spawn());
    rig.ready().await;
    rig.send("weir.start.late", numbered(20, serde_json::json!({}))).await;
    rig.stored("WEIR_DEAD", 20).await;
    let replay = as_role(rig.weir(&["dead", "replay", "--all"]), "operator").run().await;
    assert_contains(&replay.success(), "Replayed 20 dead letters.");
    assert!(rig.nats.logs().into_iter().all(|log| !log.contains("Violation")));
}

/// A connection that tells which of its operations the server denies.
struct Probe {
    client: Client,
    denials: mpsc::Receiver<String>,
}

impl Probe {
    async fn connect(rig: &Rig, role: &str) -> Self {
        let (report, denials) = mpsc::channel(16);
        let options = options(role).event_callback(move |event| {
            if let Event::ServerError(error) = event {
                report.try_send(error.to_string()).unwrap();
            }
            async {}
        });
        Self { client: options.connect(rig.nats.urls()).await.unwrap(), denials }
    }

    /// Denials come in order, so a denial that is certain marks the end of the wait for another.
    async fn may(&mut self, operation: &str, subject: &str) -> bool {
        let _subscription = match operation {
            "publish" => self.client.publish(subject.to_owned(), "".into()).await.ok().and(None),
            _ => self.client.subscribe(subject.to_owned()).await.ok(),
        };
        self.client.publish("forbidden", "".into()).await.unwrap();
        let mut denied = false;
        while !timeout(DEADLINE, self.denials.recv()).await.unwrap().unwrap().contains("forbidden")
        {
            denied = true;
        }
        !denied
    }
}

#[tokio::test]
async fn no_role_may_do_the_job_of_another() {
    let rig = single(Release::Default, "permissions.conf").await;
    let allowed: [(&str, &str, &[&str]); 32] = [
        ("publish", "weir.events.a.b", &["publisher", "operator", "node"]),
        ("publish", "weir.start.f", &["publisher", "operator", "node"]),
        ("publish", "weir.api.submit", &["publisher", "operator"]),
        ("publish", "weir.api.cancel", &["operator"]),
        ("publish", "weir.replies.0.1", &["worker", "node"]),
        ("publish", "weir.work.f", &["node"]),
        ("publish", "weir.admitted.f", &["node"]),
        ("publish", "weir.runs.f", &[]),
        ("publish", "weir.internal.journal.0", &["node"]),
        ("publish", "weir.internal.replay.1-1", &["operator", "node"]),
        ("publish", "$JS.API.STREAM.MSG.DELETE.WEIR_EVENTS", &["node"]),
        ("publish", "$JS.API.STREAM.MSG.DELETE.WEIR_RUNS", &["node"]),
        ("publish", "$KV.WEIR_CLUSTER.config", &["node"]),
        ("publish", "$JS.API.STREAM.PURGE.WEIR_JOURNAL", &["node"]),
        ("publish", "$JS.API.STREAM.MSG.DELETE.WEIR_DEAD", &["operator", "node"]),
        ("publish", "$JS.API.STREAM.MSG.DELETE.WEIR_JOURNAL", &["node"]),
        ("publish", "$JS.API.DIRECT.GET.WEIR_DEAD", &["operator", "node"]),
        ("publish", "$JS.API.DIRECT.GET.WEIR_INTAKE", &["node"]),
        ("publish", "$JS.hub.API.STREAM.PURGE.WEIR_JOURNAL", &["node"]),
        ("publish", "$JS.hub.API.$KV.WEIR_CLUSTER.config", &["node"]),
        ("publish", "$JS.ACK.hub.hash.WEIR_RUNS.mine.1.1.1.1.0", &["subscriber"]),
        ("publish", "$JS.ACK.hub.hash.OTHER.mine.1.1.1.1.0", &[]),
        ("publish", "$JS.hub.API.STREAM.INFO.OTHER", &[]),
        ("publish", "$JS.API.STREAM.INFO.OTHER", &[]),
        ("publish", "other.events.a", &[]),
        ("subscribe", "weir.events.>", &[]),
        ("subscribe", "weir.runs.f", &["subscriber", "operator"]),
        ("subscribe", "weir.work.f", &["worker"]),
        ("subscribe", "weir.dead.*", &["operator"]),
        ("subscribe", "weir.api.*", &["node"]),
        ("subscribe", "_INBOX_node.>", &["node"]),
        ("subscribe", ">", &[]),
    ];
    for role in ROLES {
        let mut probe = Probe::connect(&rig, role).await;
        for (operation, subject, roles) in allowed {
            let may = probe.may(operation, subject).await;
            assert_eq!(may, roles.contains(&role), "may the {role} {operation} on {subject}?");
        }
    }
    assert!(async_nats::connect(rig.nats.urls()).await.is_err(), "a stranger got in");
}

/// Waiting that long would take minutes, so this reads the time from the file. It then shows with a
/// short time that this setting is the one which the server obeys.
#[tokio::test]
async fn a_node_may_still_reply_after_the_longest_wait() {
    let permissions = std::fs::read_to_string(shipped("permissions.conf")).unwrap();
    let expires = permissions.split("expires: ").nth(1).unwrap().split('"').nth(1).unwrap();
    assert!(humantime::parse_duration(expires).unwrap() >= Duration::from_mins(6));

    let hasty = permissions.replace(&format!("\"{expires}\""), "\"1ms\"");
    for (text, may_reply) in [(permissions, true), (hasty, false)] {
        let folder = Folder::new();
        let config = launch(&folder.write("permissions.conf", text));
        let nats = Nats::start(&folder, Release::Default, [config]).await;
        let rig = Rig::on(nats, folder, options("operator")).await;
        let mut node = Probe::connect(&rig, "node").await;
        let mut requests = node.client.subscribe("weir.api.reserve").await.unwrap();
        // The answer shows that the server has the subscription above.
        assert!(!node.may("publish", "_INBOX_operator.1").await);
        let request =
            rig.client.publish_with_reply("weir.api.reserve", "_INBOX_operator.1", "".into());
        request.await.unwrap();
        timeout(DEADLINE, requests.next()).await.unwrap().unwrap();
        tokio::time::sleep(Duration::from_millis(10)).await;
        assert_eq!(node.may("publish", "_INBOX_operator.1").await, may_reply);
    }
}
