//! The node's own socket against real servers: TLS, addresses, pings and a changing `INFO`.
//! Each kind of credentials is tried in `tests/system/identities.rs`.

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::harness::{Authority, Identity};
use super::provisioning::assert_unusable;
use super::*;

/// Connects, and takes a large message to the server and back.
async fn round_trip(settings: NatsSettings) -> Result<NatsStore> {
    let store = connect(settings, 1).await?;
    let sent = Message::new(names().node(1), vec![7; 900_000]);
    let mut heard = store.listen(&sent.subject, None).await?;
    store.publish(vec![sent.clone()]).await?;
    assert!(receive(&mut heard).await == sent);
    Ok(store)
}

/// A server with a certificate for `localhost`, and settings that reach it by that name and trust
/// it. `more` continues the server's `tls` block, and must close it.
async fn tls_server(release: Release, folder: &Folder, more: &str) -> (Servers, NatsSettings) {
    let authority = Authority::new(folder);
    let Identity { cert, key } = authority.issue("server", "localhost");
    let config = format!("tls {{ cert_file: {cert:?}, key_file: {key:?}, timeout: 30\n{more}");
    let servers = Servers::single(release, &config).await;
    let urls = vec![format!("nats://localhost:{}", servers.nats.members[0].port)];
    (servers, NatsSettings { urls, ca: Some(authority.ca.into()), ..NatsSettings::default() })
}

async fn a_server_that_requires_tls_must_be_trusted_under_its_name(release: Release) {
    let folder = Folder::new();
    let (servers, trusting) = tls_server(release, &folder, "}").await;
    round_trip(trusting.clone()).await.unwrap();
    let by_address = NatsSettings { urls: servers.settings(0).urls, ..trusting.clone() };
    assert_unusable(round_trip(by_address).await, "not valid for name");
    assert_unusable(round_trip(NatsSettings { ca: None, ..trusting.clone() }).await, "--tls-ca");
    let cert = Some(folder.root().join("server.pem"));
    let keyless = NatsSettings { cert: cert.clone(), key: cert, ..trusting };
    assert_unusable(round_trip(keyless).await, "holds no private key");
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.4 or newer"]
async fn tls_can_come_before_the_servers_greeting() {
    let folder = Folder::new();
    let (_servers, trusting) =
        tls_server(Release::Newest, &folder, "handshake_first: true }").await;
    round_trip(NatsSettings { tls_first: true, ..trusting }).await.unwrap();
}

async fn tls_is_used_where_it_is_asked_for_and_never_given_up(release: Release) {
    let folder = Folder::new();
    let (optional, trusting) = tls_server(release, &folder, "}\nallow_non_tls: true").await;
    round_trip(trusting).await.unwrap();
    round_trip(optional.settings(0)).await.unwrap();

    let plain = Servers::single(release, "").await;
    for (servers, words) in [(optional, "certificate"), (plain, "does not offer it")] {
        let urls = vec![format!("tls://localhost:{}", servers.nats.members[0].port)];
        assert_unusable(round_trip(NatsSettings { urls, ..NatsSettings::default() }).await, words);
    }
}

/// The servers advertise IP addresses, and their certificate has only a name.
async fn a_server_that_was_learned_of_is_reached_with_tls(release: Release) {
    let folder = Folder::new();
    let authority = Authority::new(&folder);
    let Identity { cert, key } = authority.issue("server", "localhost");
    let tls = ["--tls".into(), format!("--tlscert={cert}"), format!("--tlskey={key}")];
    let launches = Launch::cluster(2, &tls.each_ref().map(String::as_str));
    let mut nats = Nats::start(&folder, release, launches).await;
    let [first, second] = [0, 1].map(|index| NatsSettings {
        urls: vec![format!("tls://localhost:{}", nats.members[index].port)],
        ca: Some(authority.ca.clone().into()),
        ..NatsSettings::default()
    });
    let (store, other) = (connect(first, 1).await.unwrap(), connect(second, 1).await.unwrap());
    let mut heard = store.listen(&names().node(1), None).await.unwrap();
    let mut hears = async |body: &'static str| {
        let sent = message(&names().node(1), body);
        let hearing = async { while receive(&mut heard).await != sent {} };
        let sending = async {
            while other.publish(vec![sent.clone()]).await.is_ok() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::select! {
            () = hearing => {}
            () = sending => panic!("the second server is gone"),
        }
    };
    // A server tells its clients of another as soon as it has a route there.
    hears("before").await;
    nats.kill(0);
    hears("after").await;
}

#[tokio::test]
async fn an_address_where_nobody_listens_is_passed_over() {
    let servers = Servers::single(Release::Default, "").await;
    let port = servers.nats.members[0].port;
    // The addresses are tried in a random order, so most of them are bad.
    let mut urls = vec![format!("nats://[::1]:{}", free_port()); 8];
    urls.push(format!("localhost:{port}"));
    round_trip(NatsSettings { urls, ..NatsSettings::default() }).await.unwrap();
}

#[tokio::test]
async fn a_refusal_quotes_no_secret() {
    let servers =
        Servers::single(Release::Default, "authorization { user: ann, password: right }").await;
    let (ann, hush) = (Some("ann".to_owned()), Some("HUSH".to_owned()));
    for wrong in [
        NatsSettings { user: ann, password: hush.clone(), ..servers.settings(0) },
        NatsSettings { token: hush.clone(), ..servers.settings(0) },
        NatsSettings { nkey: hush, ..servers.settings(0) },
    ] {
        let Err(StoreError::Unusable(cause)) = round_trip(wrong).await else {
            panic!("no refusal")
        };
        assert!(cause.contains("Check --creds") && !cause.contains("HUSH"), "{cause}");
    }
}

/// The test plays the server, since a real one cannot be told when to ping or to send an `INFO`.
#[tokio::test]
async fn a_later_info_takes_effect_and_a_ping_is_answered() {
    let info = |bytes| format!("INFO {{\"version\":\"2.12.0\",\"max_payload\":{bytes}}}\r\n");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let greet = async || {
        let mut socket = BufReader::new(listener.accept().await.unwrap().0);
        socket.write_all(info(1 << 20).as_bytes()).await.unwrap();
        socket.read_line(&mut String::new()).await.unwrap();
        socket.write_all(format!("PONG\r\n{}PONG\r\n", info(2 << 20)).as_bytes()).await.unwrap();
        socket
    };
    let settings = settings(listener.local_addr().unwrap().port());
    let greetings = timeout(DEADLINE, join_all([(); 4].map(|()| greet())));
    let (store, sockets) = tokio::join!(connect(settings, 1), greetings);
    let (store, sockets) = (store.unwrap(), sockets.unwrap());
    assert_eq!(store.max_payload(), 2 << 20);

    for mut socket in sockets {
        socket.write_all(format!("{}PING\r\n", info(3 << 20)).as_bytes()).await.unwrap();
        let mut lines = socket.lines();
        while lines.next_line().await.unwrap().expect("an open connection") != "PONG" {}
    }
    assert_eq!(store.max_payload(), 3 << 20);
}

on_each_release!(
    a_server_that_requires_tls_must_be_trusted_under_its_name,
    tls_is_used_where_it_is_asked_for_and_never_given_up,
    a_server_that_was_learned_of_is_reached_with_tls
);
