//! Real servers for the tests.

use tempfile::TempDir;

use super::{eventually, names};
use crate::config::Storage;
use crate::local::testing::free_port;
use crate::local::{Server, ServerProgram, cluster, debian};
use crate::store::nats::{NatsSettings, NatsStore};
use crate::store::{Result, Store};

/// The Debian suites that have nats-server 2.9.10, 2.10.27 and 2.15.
pub const OLDEST: &str = "bookworm";
pub const STABLE: &str = "trixie";
pub const NEWEST: &str = "forky";

pub struct Servers {
    pub members: Vec<Member>,
    program: ServerProgram,
    folder: TempDir,
}

pub struct Member {
    pub port: u16,
    pub running: Option<Server>,
    config: String,
}

impl Servers {
    pub async fn single(suite: &str, config: &str) -> Self {
        Self::start(suite, vec![config.into()]).await
    }

    pub async fn cluster(suite: &str) -> Self {
        let ports = [(); 3].map(|()| free_port());
        let routes = ports.map(|port| format!("nats://127.0.0.1:{port}"));
        let config = |port| {
            format!(
                "server_name: s{port}\n\
                 cluster {{ name: test, listen: \"127.0.0.1:{port}\", routes: {routes:?} }}"
            )
        };
        let start = async || Ok(Self::start(suite, ports.map(config).into()).await);
        cluster::whole(start, Self::running).await.unwrap()
    }

    fn running(&self) -> Vec<&Server> {
        self.members.iter().flat_map(|member| &member.running).collect()
    }

    async fn start(suite: &str, configs: Vec<String>) -> Self {
        let program = program(suite);
        let member = |config| Member { port: free_port(), running: None, config };
        let members = configs.into_iter().map(member).collect();
        let mut servers = Self { members, program, folder: TempDir::new().unwrap() };
        for index in 0..servers.members.len() {
            servers.restart(index).await;
        }
        servers
    }

    pub fn kill(&mut self, index: usize) {
        self.members[index].running = None;
    }

    pub fn freeze(&self, index: usize) {
        self.members[index].running.as_ref().expect("a running server").process.freeze();
    }

    pub async fn restart(&mut self, index: usize) {
        self.kill(index);
        let Member { port, running, config } = &mut self.members[index];
        let folder = self.folder.path().join(index.to_string());
        let file = folder.with_extension("conf");
        std::fs::write(&file, format!("{config}\nlogtime: true\n")).unwrap();
        let arguments = ["--config".into(), file.display().to_string()];
        *running = Some(
            Server::start(&self.program, &folder, *port, |command| {
                command.args(&arguments).arg(cluster::MONITORED);
            })
            .await
            .unwrap(),
        );
    }

    pub fn settings(&self, index: usize) -> NatsSettings {
        settings(self.members[index].port)
    }

    pub async fn connect(&self, index: usize, replicas: usize) -> Result<NatsStore> {
        NatsStore::connect(self.settings(index), names(), replicas, "test").await
    }

    /// A store that knows only that member, with its streams on all of them.
    pub async fn store(&self, index: usize) -> NatsStore {
        provisioned(self.settings(index), self.members.len()).await
    }
}

pub fn program(suite: &str) -> ServerProgram {
    debian::unpacked(Some(suite)).and_then(ServerProgram::at).unwrap()
}

pub fn settings(port: u16) -> NatsSettings {
    NatsSettings { urls: vec![format!("nats://127.0.0.1:{port}")], ..NatsSettings::default() }
}

pub async fn provisioned(settings: NatsSettings, replicas: usize) -> NatsStore {
    let connect = async || NatsStore::connect(settings.clone(), names(), replicas, "test").await;
    let store = eventually(connect).await.unwrap();
    eventually(async || store.provision(&Storage::default()).await).await.unwrap();
    eventually(async || store.replicate().await).await.unwrap();
    store
}
