//! Which context of the `nats` command is used, and when none is.

use async_nats::ConnectOptions;
use serde_json::{Value, json};

use crate::support::{Folder, Nats, Release, Rig, Weir, assert_contains, free_port};

const USING_PROD: &str = r#"using the selected NATS context "prod""#;

fn select(folder: &Folder, context: Value) {
    folder.write("config/nats/context/prod.json", context.to_string());
    folder.write("config/nats/context.txt", "prod\n");
}

/// A node on a server that asks for the token `hush`. No context is selected yet.
async fn guarded() -> Rig {
    let folder = Folder::new();
    let nats = Nats::configured(&folder, Release::Default, "authorization { token: hush }").await;
    let mut rig = Rig::on(nats, folder, ConnectOptions::with_token("hush".into())).await;
    rig.folder.write("weir.toml", "[functions.f]");
    rig.nodes.insert("n0".into(), rig.serve("n0").env("NATS_TOKEN", "hush").spawn());
    rig.ready().await;
    rig
}

#[tokio::test]
async fn the_selected_context_is_used_and_named_unless_the_user_says_otherwise() {
    let rig = guarded().await;
    let context = json!({ "url": rig.nats.url(), "token": "hush" });
    select(&rig.folder, context.clone());
    for command in [Weir::new(&rig.folder, &["nodes"]), rig.weir(&["nodes"])] {
        let finished = command.run().await;
        assert_contains(&finished.stderr, USING_PROD);
        assert_contains(&finished.success(), "Ready");
    }
    for command in [
        rig.weir(&["nodes", "--no-context"]),
        rig.weir(&["nodes"]).env("NATS_NO_CONTEXT", "1"),
        rig.weir(&["nodes", "--no-context"]).env("NATS_CONTEXT", "prod"),
    ] {
        assert_contains(&command.run().await.failure(1), "Check --creds");
    }

    select(&rig.folder, json!({ "url": rig.nats.url(), "token": "wrong" }));
    rig.folder.write("config/nats/context/other.json", context.to_string());
    for name in ["other", "config/nats/context/other.json"] {
        let finished = Weir::new(&rig.folder, &["nodes", "--context", name]).run().await;
        assert_eq!(finished.stderr, "");
        assert_contains(&finished.success(), "Ready");
    }
}

#[tokio::test]
async fn only_a_named_context_lends_its_settings_to_another_server() {
    let rig = guarded().await;
    let elsewhere = format!("nats://127.0.0.1:{}", free_port());
    select(&rig.folder, json!({ "url": elsewhere, "token": "hush" }));
    assert_contains(&rig.weir(&["nodes"]).run().await.failure(1), "Check --creds");
    let both = format!("{elsewhere},{}", rig.nats.url());
    rig.weir(&["nodes", "--nats", &both]).run().await.failure(1);
    rig.weir(&["nodes", "--context", "prod"]).run().await.success();

    // Any one of these fields would make the command fail.
    let context =
        json!({ "url": elsewhere, "ca": "absent", "jetstream_domain": "far", "socks_proxy": "a" });
    for context in [context, json!("not a context")] {
        select(&rig.folder, context);
        let finished = rig.weir(&["dead", "list", "--token", "hush"]).run().await;
        assert_eq!(finished.stderr, "");
        finished.success();
    }
}

#[tokio::test]
async fn files_that_were_saved_on_windows_work() {
    let rig = guarded().await;
    let context = format!("{:#}\n", json!({ "url": rig.nats.url(), "token": "hush" }));
    let utf8: fn(&str) -> Vec<u8> = |text| text.into();
    let utf16: fn(&str) -> Vec<u8> =
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for encode in [utf8, utf16] {
        for (file, text) in [("context.txt", "prod\n"), ("context/prod.json", &context)] {
            let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
            rig.folder.write(&format!("config/nats/{file}"), encode(&text));
        }
        assert_contains(&rig.weir(&["nodes"]).run().await.success(), "Ready");
    }
}

#[tokio::test]
async fn a_selected_context_that_cannot_be_used_is_refused_with_the_way_out() {
    let (folder, url) = (Folder::new(), format!("nats://127.0.0.1:{}", free_port()));
    let refusal = async |cause| {
        let refusal = Weir::new(&folder, &["nodes"]).run().await.failure(2);
        for part in [r#""prod""#, cause, "--no-context"] {
            assert_contains(&refusal, part);
        }
        assert!(!refusal.contains("hush"), "{refusal}");
    };
    select(&folder, json!({ "url": url, "socks_proxy": "ann:hush@127.0.0.1:1" }));
    refusal("`socks_proxy`: weir does not support it").await;
    select(&folder, json!("hush"));
    refusal("see line 1").await;
    std::fs::remove_file(folder.path("config/nats/context/prod.json")).unwrap();
    refusal("nats context ls").await;
}

#[tokio::test]
async fn private_servers_are_not_reached_through_the_selected_context() {
    let (folder, port) = (Folder::new(), free_port().to_string());
    // This is the address that `weir dev` gives its nodes, so they would otherwise use the context.
    select(&folder, json!({ "url": format!("127.0.0.1:{port}"), "creds": "absent" }));
    let bench = Weir::new(&folder, &["bench", "--size", "0.0002", "throughput"]);
    assert_contains(&bench.run().await.success(), "throughput");
    let mut dev = Weir::new(&folder, &["dev", "--port", &port, "--http", "off"]).spawn();
    dev.prints("weir is ready").await;
}
