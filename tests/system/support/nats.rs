//! One NATS server or a cluster of them, and the faults that they can suffer.

use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;

use super::http::Http;
use super::{Folder, free_port};
use crate::local::{Server, ServerProgram, Tethered, cluster, debian};

/// Which `nats-server` a test runs on.
#[derive(Clone, Copy)]
pub enum Release {
    /// The one that `weir dev` would use.
    Default,
    /// That one if it can replicate streams safely, or else the one from Debian 13.
    Replicating,
    /// The package of a Debian suite, such as `trixie` or `forky`.
    Suite(&'static str),
}

impl Release {
    pub fn program(self) -> ServerProgram {
        let found = match self {
            Self::Default => ServerProgram::find(),
            Self::Replicating => ServerProgram::find_replicating(),
            Self::Suite(suite) => debian::unpacked(Some(suite)).and_then(ServerProgram::at),
        };
        found.unwrap_or_else(|error| {
            panic!("{error:#}\nWEIR_NATS_SERVER can name a nats-server 2.10.23 or newer.")
        })
    }
}

pub struct Nats {
    program: ServerProgram,
    members: Vec<Member>,
}

/// What one server is started with, besides its port and its folder.
#[derive(Default)]
pub struct Launch {
    pub arguments: Vec<String>,
    pub environment: Vec<(String, String)>,
}

struct Member {
    folder: PathBuf,
    port: u16,
    launch: Launch,
    running: Option<Server>,
}

impl Nats {
    pub async fn single(folder: &Folder) -> Self {
        Self::start(folder, Release::Default, [Launch::default()]).await
    }

    /// One server with this text as its configuration file, which is written into the folder.
    pub async fn configured(folder: &Folder, release: Release, config: &str) -> Self {
        let file = folder.fresh_path("nats").with_extension("conf");
        std::fs::write(&file, config).unwrap();
        let arguments = vec![format!("--config={}", file.display())];
        Self::start(folder, release, [Launch { arguments, ..Launch::default() }]).await
    }

    pub async fn cluster(folder: &Folder, release: Release) -> Self {
        let routes = [(); 3].map(|()| format!("nats://127.0.0.1:{}", free_port()));
        let launches = routes.iter().enumerate().map(|(index, own)| Launch {
            arguments: vec![
                format!("--server_name=s{index}"),
                "--cluster_name=test".into(),
                // Or a node would find its way round its proxy.
                "--no_advertise".into(),
                format!("--cluster={own}"),
                format!("--routes={}", routes.join(",")),
            ],
            ..Launch::default()
        });
        Self::start_cluster(folder, release, launches).await
    }

    /// Three servers whose launches give them routes to each other.
    pub async fn start_cluster(
        folder: &Folder,
        release: Release,
        launches: impl Iterator<Item = Launch> + Clone,
    ) -> Self {
        let start = async || Ok(Self::start(folder, release, launches.clone()).await);
        cluster::whole(start, Self::running).await.unwrap()
    }

    fn running(&self) -> Vec<&Server> {
        self.members.iter().flat_map(|member| &member.running).collect()
    }

    /// One server for each launch.
    pub async fn start(
        folder: &Folder,
        release: Release,
        launches: impl IntoIterator<Item = Launch>,
    ) -> Self {
        let members = launches.into_iter().map(|launch| Member {
            folder: folder.fresh_path("nats"),
            port: free_port(),
            launch,
            running: None,
        });
        let mut nats = Self { program: release.program(), members: members.collect() };
        for index in 0..nats.size() {
            nats.restart(index).await;
        }
        nats
    }

    pub fn size(&self) -> usize {
        self.members.len()
    }

    pub fn urls(&self) -> Vec<String> {
        self.members.iter().map(|member| format!("nats://127.0.0.1:{}", member.port)).collect()
    }

    /// Every address, as `--nats` takes them.
    pub fn url(&self) -> String {
        self.urls().join(",")
    }

    /// A server's own HTTP monitor.
    pub fn monitor(&self, index: usize) -> Http {
        let url = self.running()[index].monitor_url.as_ref().unwrap();
        Http { port: url.rsplit(':').next().unwrap().parse().unwrap() }
    }

    /// What each server has logged.
    pub fn logs(&self) -> impl Iterator<Item = String> {
        let read = |member: &Member| std::fs::read_to_string(member.folder.join("nats-server.log"));
        self.members.iter().map(move |member| read(member).unwrap())
    }

    /// With SIGKILL.
    pub fn kill(&mut self, index: usize) {
        self.members[index].running = None;
    }

    /// Kills the server if it runs, and starts it on the same port with the same data.
    pub async fn restart(&mut self, index: usize) {
        self.kill(index);
        let Member { folder, port, launch, running } = &mut self.members[index];
        let adjust = |command: &mut Command| {
            command
                .args(&launch.arguments)
                .arg(cluster::MONITORED)
                .envs(launch.environment.clone());
        };
        *running = Some(Server::start(&self.program, folder, *port, adjust).await.unwrap());
    }

    pub fn freeze(&self, index: usize) {
        self.process(index).freeze();
    }

    pub fn thaw(&self, index: usize) {
        self.process(index).signal(Signal::CONT);
    }

    fn process(&self, index: usize) -> &Tethered {
        &self.members[index].running.as_ref().expect("a running server").process
    }
}
