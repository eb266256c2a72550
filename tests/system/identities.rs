//! Each way of reaching a server and of proving who one is, through `weir serve` and a command.

use nkeys::KeyPair;
use serde_json::json;

use crate::harness::{Authority, Identity};
use crate::support::{
    Folder, Hosted, Http, Launch, Nats, Release, Weir, assert_contains, eventually, free_port,
};

/// Starts a node with these variables, and takes a run and a dead letter through it.
/// Returns the status with which its HTTP server answers a verb that has no token.
async fn works(folder: &Folder, variables: &[(&str, &str)]) -> u16 {
    let weir = |arguments: &[&str]| {
        let set = |weir: Weir, &(name, value): &(&str, &str)| weir.env(name, value);
        variables.iter().fold(Weir::new(folder, arguments), set)
    };
    folder.write("weir.toml", "[functions.f]");
    let http = Http { port: free_port() };
    let address = format!("127.0.0.1:{}", http.port);
    let mut node = weir(&["serve", "--config", "weir.toml", "--http", &address]).spawn();
    let mut until = async |arguments: &[&str], wanted: &str| {
        eventually(wanted, async || {
            node.assert_running();
            let finished = weir(arguments).run().await;
            anyhow::ensure!(finished.stdout.contains(wanted), finished.stderr + &node.stderr());
            Ok(())
        })
        .await;
    };
    until(&["nodes"], "Ready").await;
    until(&["submit", "f"], "admitted").await;
    until(&["send", "stray"], "Stored").await;
    until(&["dead", "list"], "unmatched").await;
    http.post("/v1/nodes", "").await.status
}

/// As `works`, for a node with credentials. It must not lend them to callers over HTTP.
async fn signs_in(folder: &Folder, variables: &[(&str, &str)]) {
    assert_eq!(works(folder, variables).await, 403);
}

async fn refusal(folder: &Folder, nats: &Nats, flags: &[&str]) -> String {
    Weir::new(folder, &["nodes", "--nats", &nats.url()]).args(flags).run().await.failure(1)
}

#[tokio::test]
async fn a_token() {
    let folder = Folder::new();
    let nats = Nats::configured(&folder, Release::Default, "authorization { token: hush }").await;
    signs_in(&folder, &[("NATS_URL", &nats.url()), ("NATS_TOKEN", "hush")]).await;
    assert_contains(&refusal(&folder, &nats, &["--token", "wrong"]).await, "Check --creds");
}

#[tokio::test]
async fn a_user_without_a_password_is_a_token_or_such_a_user() {
    for rule in ["token: ann", "users: [{ user: ann }]"] {
        let (folder, config) = (Folder::new(), format!("authorization {{ {rule} }}"));
        let nats = Nats::configured(&folder, Release::Default, &config).await;
        signs_in(&folder, &[("NATS_URL", &nats.url()), ("NATS_USER", "ann")]).await;
        assert_contains(&refusal(&folder, &nats, &["--user", "bob"]).await, "Check --creds");
    }
}

#[tokio::test]
async fn an_nkey() {
    let (folder, user) = (Folder::new(), KeyPair::new_user());
    let config = format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key());
    let nats = Nats::configured(&folder, Release::Default, &config).await;
    let seed = folder.write("user.nk", user.seed().unwrap() + "\r\n");
    signs_in(&folder, &[("NATS_URL", &nats.url()), ("NATS_NKEY", &seed)]).await;
    let stranger = KeyPair::new_user().seed().unwrap();
    assert_contains(&refusal(&folder, &nats, &["--nkey", &stranger]).await, "Check --creds");
}

#[tokio::test]
async fn a_context_with_a_password_and_an_inbox_prefix() {
    let folder = Folder::new();
    let user = r#"{ user: ann, password: hush, permissions: { subscribe: { deny: "_INBOX.>" } } }"#;
    let config = format!("authorization {{ users: [{user}] }}");
    let nats = Nats::configured(&folder, Release::Default, &config).await;
    let context =
        json!({ "url": nats.url(), "user": "ann", "password": "hush", "inbox_prefix": "_ANN" });
    folder.write("config/nats/context/prod.json", context.to_string());
    signs_in(&folder, &[("NATS_CONTEXT", "prod")]).await;
}

#[tokio::test]
async fn the_selected_context_with_variables_in_its_paths() {
    let (folder, user) = (Folder::new(), KeyPair::new_user());
    let authority = Authority::new(&folder);
    let Identity { cert, key } = authority.issue("server", "127.0.0.1");
    authority.issue("client", "127.0.0.1");
    let config = json!({
        "tls": { "cert_file": cert, "key_file": key, "ca_file": authority.ca, "verify": true },
        "authorization": { "users": [{ "nkey": user.public_key() }] },
    });
    let nats = Nats::configured(&folder, Release::Default, &format!("{config:#}")).await;
    folder.write("user.nk", user.seed().unwrap());
    let context = json!({
        "url": nats.url(),
        "nkey": "~/user.nk",
        "ca": "$HOME/ca.pem",
        "cert": "~/${WHO}.pem",
        "key": "file://$HOME/$WHO.key",
    });
    folder.write(".config/nats/context/prod.json", context.to_string());
    folder.write(".config/nats/context.txt", "prod");
    let home = folder.path("");
    signs_in(&folder, &[("HOME", &home), ("XDG_CONFIG_HOME", ""), ("WHO", "client")]).await;
}

#[tokio::test]
async fn a_credentials_file() {
    let folder = Folder::new();
    let limits = json!({ "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1 });
    let Hosted { config, creds } = Hosted::with_limits(&folder, limits);
    let nats = Nats::configured(&folder, Release::Default, &config).await;
    signs_in(&folder, &[("NATS_URL", &nats.url()), ("NATS_CREDS", &creds)]).await;
    assert_contains(&refusal(&folder, &nats, &[]).await, "Check --creds");
}

#[tokio::test]
async fn mutual_tls_as_it_is_shipped() {
    let folder = Folder::new();
    let authority = Authority::new(&folder);
    let (server, ca) = (authority.issue("server", "127.0.0.1"), authority.ca.clone());
    let Identity { cert, key } = authority.issue("client", "127.0.0.1");
    let files = [
        ("NATS_SERVER_CERT", &server.cert),
        ("NATS_SERVER_KEY", &server.key),
        ("NATS_CLIENT_CA", &ca),
    ];
    let launch = Launch {
        arguments: vec![concat!("--config=", env!("CARGO_MANIFEST_DIR"), "/nats/tls.conf").into()],
        environment: files.map(|(name, path)| (name.into(), path.clone())).into(),
    };
    let nats = Nats::start(&folder, Release::Default, [launch]).await;

    let url = nats.url();
    signs_in(
        &folder,
        &[("NATS_URL", &url), ("NATS_CA", &ca), ("NATS_CERT", &cert), ("NATS_KEY", &key)],
    )
    .await;
    // Without a CA of its own, a node trusts the system's, which this variable names.
    let by_system = Weir::new(&folder, &["serve", "--nats", &url, "--http", "off"])
        .args(&["--namespace", "other", "--config", "weir.toml"])
        .args(&["--tls-cert", &cert, "--tls-key", &key]);
    let _node = by_system.env("SSL_CERT_FILE", &ca).spawn();
    eventually("a node that trusts the system's CA", async || {
        let nodes = Weir::new(&folder, &["nodes", "--nats", &url, "--namespace", "other"]);
        let nodes = nodes.args(&["--tls-ca", &ca, "--tls-cert", &cert, "--tls-key", &key]);
        let finished = nodes.run().await;
        anyhow::ensure!(finished.stdout.contains("Ready"), finished.stderr);
        Ok(())
    })
    .await;
    assert_contains(&refusal(&folder, &nats, &["--tls-ca", &ca]).await, "cannot connect");
    let distrustful = refusal(&folder, &nats, &["--tls-cert", &cert, "--tls-key", &key]).await;
    assert_contains(&distrustful, "Check --tls-ca");
}

#[tokio::test]
async fn a_jetstream_domain_behind_a_leaf_node() {
    let (folder, link) = (Folder::new(), format!("127.0.0.1:{}", free_port()));
    let hub = format!(
        "server_name: hub, jetstream {{ domain: hub }}, leafnodes {{ listen: \"{link}\" }}"
    );
    let hub = Nats::configured(&folder, Release::Default, &hub).await;
    let leaf = format!(
        "server_name: leaf, jetstream {{ domain: leaf }}, leafnodes {{ remotes: [{{ url: \"nats://{link}\" }}] }}"
    );
    let leaf = Nats::configured(&folder, Release::Default, &leaf).await;
    assert_eq!(works(&folder, &[("NATS_URL", &leaf.url()), ("NATS_JS_DOMAIN", "hub")]).await, 200);

    for (server, holds_streams) in [(hub, true), (leaf, false)] {
        let jetstream =
            async_nats::jetstream::new(async_nats::connect(server.url()).await.unwrap());
        assert_eq!(jetstream.get_stream("WEIR_EVENTS").await.is_ok(), holds_streams);
    }
}
