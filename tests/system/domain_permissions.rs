//! The roles of `nats/permissions.conf` when the streams are in a JetStream domain.

use anyhow::ensure;
use async_nats::jetstream::ContextBuilder;
use async_nats::jetstream::consumer::pull;
use futures_util::StreamExt;
use tokio::time::timeout;

use crate::deployment::{CONFIG, ROLES, as_role, launch, options, shipped};
use crate::support::{
    DEADLINE, Folder, Nats, Release, Rig, assert_contains, eventually, free_port, on_each_release,
};

on_each_release!(each_role_works_on_a_server_of_the_domain, each_role_works_on_a_leaf_node);

/// One server with the shipped permissions and these further settings.
async fn with_permissions(folder: Folder, release: Release, settings: &str) -> Rig {
    let permissions = std::fs::read_to_string(shipped("permissions.conf")).unwrap();
    let config = folder.write("nats.conf", format!("{settings}\n{permissions}"));
    let nats = Nats::start(&folder, release, [launch(&config)]).await;
    Rig::on(nats, folder, options("operator")).await
}

/// The settings of the domain `hub`. Where the server can, it names the domain in the subjects of
/// acknowledgements, which is not yet its default.
fn hub(release: Release) -> String {
    let has_flag = release.program().version >= [2, 14, 0];
    let flag = if has_flag { "feature_flags { js_ack_fc_v2: true }" } else { "" };
    format!("server_name: hub\njetstream {{ domain: hub }}\n{flag}\n")
}

async fn each_role_works_on_a_server_of_the_domain(release: Release) {
    each_role_works(with_permissions(Folder::new(), release, &hub(release)).await).await;
}

async fn each_role_works_on_a_leaf_node(release: Release) {
    let (folder, link) = (Folder::new(), format!("127.0.0.1:{}", free_port()));
    let settings = format!("{}leafnodes {{ listen: \"{link}\" }}", hub(release));
    let _hub = Nats::configured(&folder, release, &settings).await;
    let leaf = format!(
        "server_name: leaf\njetstream {{ domain: leaf }}\n\
         leafnodes {{ remotes: [{{ url: \"nats://{link}\" }}] }}"
    );
    each_role_works(with_permissions(Folder::new(), release, &leaf).await).await;
}

async fn each_role_works(mut rig: Rig) {
    rig.folder.write("weir.toml", CONFIG);
    let node = as_role(rig.serve("n0"), "node").env("NATS_JS_DOMAIN", "hub");
    rig.nodes.insert("n0".into(), node.spawn());
    rig.ready().await;
    let run = async |role, arguments: &[&str]| {
        as_role(rig.weir(arguments), role).args(&["--js-domain", "hub"]).run().await
    };
    let connect = async |role| options(role).connect(rig.nats.urls()).await.unwrap();

    run("publisher", &["send", "plain"]).await.success();
    let subscriber = ContextBuilder::new().domain("hub").build(connect("subscriber").await);
    let durable = pull::Config { durable_name: Some("mine".into()), ..pull::Config::default() };
    let runs = subscriber.get_stream("WEIR_RUNS").await.unwrap();
    let mut consumer = runs.create_consumer(durable).await.unwrap();
    let mut deliveries = consumer.messages().await.unwrap();
    let delivery = timeout(DEADLINE, deliveries.next()).await.unwrap().unwrap().unwrap();
    delivery.ack().await.unwrap();
    eventually("the acknowledgement to count", async || {
        ensure!(consumer.info().await?.ack_floor.stream_sequence == 1, "{:?}", delivery.reply);
        Ok(())
    })
    .await;

    run("publisher", &["submit", "worked"]).await.success();
    let worker = weir::Client::new(connect("worker").await).worker("worked").unwrap();
    let refuse = async |_| Err::<(), _>(weir::Failure::fatal("on purpose"));
    let is_dead = eventually("a dead letter", async || {
        let listed = run("operator", &["dead", "list"]).await.success();
        ensure!(listed.contains("on purpose"), listed);
        Ok(())
    });
    worker.run_until(is_dead, refuse).await.unwrap();
    let replayed = run("operator", &["dead", "replay", "--all"]).await.success();
    assert_contains(&replayed, "Replayed 1 dead letter.");
    run("operator", &["pause", "plain"]).await.success();
    assert_contains(&run("operator", &["audit"]).await.success(), "pause");
    for log in rig.nats.logs() {
        assert!(!log.contains("Violation"), "{log}");
    }

    // The doctor comes last, because it also tries what a role may not do.
    for role in ROLES {
        let report = run(role, &["doctor", "--role", role]).await.stdout;
        assert_contains(&report, &format!("this user can be: {role}"));
    }
}

#[test]
fn each_call_to_jetstream_is_also_allowed_through_a_domain() {
    let permissions = std::fs::read_to_string(shipped("permissions.conf")).unwrap();
    let calls = permissions.lines().flat_map(|line| {
        let subjects = line.split('"').filter_map(|it| it.strip_prefix("$JS.API."));
        subjects.map(move |call| (line, call))
    });
    let calls = Vec::from_iter(calls);
    assert!(!calls.is_empty());
    for (line, call) in calls {
        assert_contains(line, &format!("\"$JS.*.API.{call}\""));
    }
}
