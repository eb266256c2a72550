//! One NATS server or a cluster of them, and the faults that they can suffer.

use std::path::PathBuf;
use std::process::Command;

use super::{Folder, Release, free_port};
use crate::local::{Server, ServerProgram, cluster};

pub struct Nats {
    program: ServerProgram,
    pub members: Vec<Member>,
}

/// What one server is started with, besides its port and its folder.
#[derive(Clone, Default)]
pub struct Launch {
    pub arguments: Vec<String>,
    pub environment: Vec<(String, String)>,
}

impl Launch {
    /// The members `s0`, `s1` and so on of a cluster. Each gets these further arguments.
    pub fn cluster(size: usize, arguments: &[&str]) -> Vec<Self> {
        let routes = Vec::from_iter((0..size).map(|_| format!("nats://127.0.0.1:{}", free_port())));
        let launch = |(index, own)| {
            let mut all = vec![
                format!("--server_name=s{index}"),
                "--cluster_name=test".into(),
                format!("--cluster={own}"),
                format!("--routes={}", routes.join(",")),
            ];
            all.extend(arguments.iter().map(ToString::to_string));
            Self { arguments: all, ..Self::default() }
        };
        routes.iter().enumerate().map(launch).collect()
    }
}

pub struct Member {
    pub folder: PathBuf,
    pub port: u16,
    launch: Launch,
    running: Option<Server>,
}

impl Member {
    /// The file that [`Nats::configured`] wrote.
    pub fn config_file(&self) -> &str {
        self.launch.arguments[0].strip_prefix("--config=").expect("a configured server")
    }
}

impl Nats {
    /// One server with this text as its configuration file, which is written into the folder.
    pub async fn configured(folder: &Folder, release: Release, config: &str) -> Self {
        let file = folder.fresh_path("nats").with_extension("conf");
        std::fs::write(&file, config).unwrap();
        let arguments = vec![format!("--config={}", file.display())];
        Self::start(folder, release, [Launch { arguments, ..Launch::default() }]).await
    }

    /// Starts servers whose launches give them routes to each other, and waits until all have joined.
    pub async fn start_cluster(folder: &Folder, release: Release, launches: Vec<Launch>) -> Self {
        let start = async || Ok(Self::start(folder, release, launches.clone()).await);
        cluster::form(start, Self::running).await.unwrap()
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
        for index in 0..nats.members.len() {
            nats.restart(index).await;
        }
        nats
    }

    pub fn urls(&self) -> Vec<String> {
        self.members.iter().map(|member| format!("nats://127.0.0.1:{}", member.port)).collect()
    }

    /// Kills the server with SIGKILL.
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
        self.server(index).process.freeze();
    }

    pub fn server(&self, index: usize) -> &Server {
        self.members[index].running.as_ref().expect("a running server")
    }
}
