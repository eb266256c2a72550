//! One NATS server or a cluster of them, and the faults that they can suffer.

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::Signal;

use super::Folder;
use super::process::signal;
use crate::local::{Server, ServerProgram, debian};

const OLDEST_FOR_REPLICAS: [u32; 3] = [2, 10, 23];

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
            Self::Replicating => ServerProgram::find()
                .ok()
                .filter(|program| program.version >= OLDEST_FOR_REPLICAS)
                .map_or_else(|| Ok(Self::Suite("trixie").program()), Ok),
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

struct Member {
    folder: PathBuf,
    port: u16,
    arguments: Vec<String>,
    running: Option<Server>,
}

impl Nats {
    pub async fn single(folder: &Folder) -> Self {
        Self::start(folder, Release::Default, [vec![]]).await
    }

    /// One server with this text as its configuration file, which is written into the folder.
    pub async fn configured(folder: &Folder, release: Release, config: &str) -> Self {
        let file = folder.fresh_path("nats").with_extension("conf");
        std::fs::write(&file, config).unwrap();
        Self::start(folder, release, [vec!["--config".into(), file.display().to_string()]]).await
    }

    pub async fn cluster(folder: &Folder, release: Release) -> Self {
        let routes = [(); 3].map(|()| format!("nats://127.0.0.1:{}", free_port()));
        let arguments = routes.iter().enumerate().map(|(index, own)| {
            vec![
                format!("--server_name=s{index}"),
                "--cluster_name=test".into(),
                format!("--cluster={own}"),
                format!("--routes={}", routes.join(",")),
            ]
        });
        Self::start(folder, release, arguments).await
    }

    /// One server for each list of arguments.
    pub async fn start(
        folder: &Folder,
        release: Release,
        arguments: impl IntoIterator<Item = Vec<String>>,
    ) -> Self {
        let members = arguments.into_iter().map(|arguments| Member {
            folder: folder.fresh_path("nats"),
            port: free_port(),
            arguments,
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

    /// With SIGKILL.
    pub fn kill(&mut self, index: usize) {
        self.members[index].running = None;
    }

    /// Kills the server if it runs, and starts it on the same port with the same data.
    pub async fn restart(&mut self, index: usize) {
        self.kill(index);
        let Member { folder, port, arguments, running } = &mut self.members[index];
        *running = Some(Server::start(&self.program, folder, *port, arguments).await.unwrap());
    }

    pub fn freeze(&self, index: usize) {
        self.signal(index, Signal::STOP);
    }

    pub fn thaw(&self, index: usize) {
        self.signal(index, Signal::CONT);
    }

    fn signal(&self, index: usize, which: Signal) {
        signal(&self.members[index].running.as_ref().expect("a running server").process, which);
    }
}

/// A port below the range that the system hands out, so that nothing takes it during a restart.
pub fn free_port() -> u16 {
    const FIRST: u32 = 12_000;
    const COUNT: u32 = 20_000;
    static TAKEN: AtomicU32 = AtomicU32::new(0);

    // Test processes that run side by side start far apart.
    let start = std::process::id().wrapping_mul(7919) % COUNT;
    (0..COUNT)
        .map(|_| (FIRST + (start + TAKEN.fetch_add(1, Ordering::Relaxed)) % COUNT) as u16)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .expect("a free port")
}
