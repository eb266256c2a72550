//! What only the system tests ask of their NATS servers.

use anyhow::ensure;
use rustix::process::Signal;

use super::{Folder, Http, Launch, Nats, Release, eventually};

impl Nats {
    /// Three servers. They do not advertise each other, or a node would find a way round its proxy.
    pub async fn cluster(folder: &Folder, release: Release) -> Self {
        Self::start_cluster(folder, release, Launch::cluster(3, &["--no_advertise"])).await
    }

    /// Every address, as `--nats` takes them.
    pub fn url(&self) -> String {
        self.urls().join(",")
    }

    /// A server's own HTTP monitor.
    pub fn monitor(&self, index: usize) -> Http {
        let url = self.server(index).monitor_url.as_ref().unwrap();
        Http { port: url.rsplit(':').next().unwrap().parse().unwrap() }
    }

    /// What each server has logged.
    pub fn logs(&self) -> impl Iterator<Item = String> {
        let files = self.members.iter().map(|member| member.folder.join("nats-server.log"));
        files.map(|file| std::fs::read_to_string(file).unwrap())
    }

    /// Ends the server with SIGTERM. Killed while it rewrites a stream's settings, it would not find
    /// that stream again.
    pub async fn stop(&self, index: usize) {
        self.server(index).process.signal(Signal::TERM).unwrap();
        eventually("the server to stop", async || {
            ensure!(self.logs().nth(index).unwrap().trim_end().ends_with("Server Exiting.."));
            Ok(())
        })
        .await;
    }

    pub fn thaw(&self, index: usize) {
        self.server(index).process.signal(Signal::CONT).unwrap();
    }
}
