//! Finding and running a private nats-server.

use std::time::Duration;

use rustix::process::Signal;
use tokio::time::timeout;

use crate::local::Server;
use crate::support::{DEADLINE, Folder, Release, assert_contains, free_port};

#[tokio::test]
async fn a_server_takes_any_free_port_and_is_gone_once_dropped() {
    let folder = Folder::new();
    let server =
        Server::start(&Release::Default.program(), folder.root(), 0, |_| {}).await.unwrap();
    let url = server.url.clone();
    assert!(async_nats::connect(&url).await.unwrap().server_info().jetstream);
    assert!(url.starts_with("nats://127.0.0.1:"), "{url}");

    drop(server);
    assert!(async_nats::connect(&url).await.is_err());
}

#[tokio::test]
async fn a_second_server_cannot_take_the_folder_or_the_port_of_the_first() {
    let (program, folder, port) = (Release::Default.program(), Folder::new(), free_port());
    let (first, second) = (folder.fresh_path("data"), folder.fresh_path("data"));
    let _running = Server::start(&program, &first, port, |_| {}).await.unwrap();

    let refusal = Server::start(&program, &first, 0, |_| {}).await.err().unwrap();
    assert_contains(&format!("{refusal:#}"), "another server is using it");
    let refusal = Server::start(&program, &second, port, |_| {}).await.err().unwrap();
    assert_contains(&refusal.to_string(), "address already in use");
}

#[tokio::test]
async fn an_interrupted_server_shuts_down_in_order() {
    let (program, folder) = (Release::Default.program(), Folder::new());
    let mut server = Server::start(&program, folder.root(), 0, |_| {}).await.unwrap();
    assert!(server.process.interrupt(DEADLINE).await.unwrap().success());
}

#[tokio::test]
async fn a_server_that_dies_is_reported_with_its_log() {
    let (program, folder) = (Release::Default.program(), Folder::new());
    let mut server = Server::start(&program, folder.root(), 0, |_| {}).await.unwrap();
    server.process.child.kill().unwrap();
    assert_contains(&server.failure().await.to_string(), "Its log ends:\n[");
}

#[tokio::test]
async fn a_frozen_server_answers_nothing_until_it_thaws() {
    let (program, folder) = (Release::Default.program(), Folder::new());
    let server = Server::start(&program, folder.root(), 0, |_| {}).await.unwrap();
    let client = async_nats::connect(&server.url).await.unwrap();
    for _ in 0..200 {
        server.process.freeze();
        let mut answer = std::pin::pin!(client.request("nobody", "".into()));
        assert!(timeout(Duration::from_millis(2), &mut answer).await.is_err());
        server.process.signal(Signal::CONT).unwrap();
        assert_eq!(answer.await.unwrap_err().kind(), async_nats::RequestErrorKind::NoResponders);
    }
}
