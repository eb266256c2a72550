//! Real servers for the tests.

use std::ops::{Deref, DerefMut};

use super::harness::{Folder, Launch, Nats, Release};
use super::{eventually, names};
use crate::config::Storage;
use crate::store::nats::{NatsSettings, NatsStore};
use crate::store::{Result, Store};

/// Servers with a folder of their own, which is removed after they have ended.
pub struct Servers(Nats, #[expect(dead_code, reason = "it is only dropped")] Folder);

impl Deref for Servers {
    type Target = Nats;

    fn deref(&self) -> &Nats {
        &self.0
    }
}

impl DerefMut for Servers {
    fn deref_mut(&mut self) -> &mut Nats {
        &mut self.0
    }
}

impl Servers {
    pub async fn single(release: Release, config: &str) -> Self {
        let folder = Folder::new();
        Self(Nats::configured(&folder, release, config).await, folder)
    }

    pub async fn cluster(release: Release) -> Self {
        let folder = Folder::new();
        Self(Nats::start_cluster(&folder, release, Launch::cluster(3, &[])).await, folder)
    }

    pub fn settings(&self, index: usize) -> NatsSettings {
        NatsSettings { urls: vec![self.urls().remove(index)], ..NatsSettings::default() }
    }

    pub async fn connect(&self, index: usize, replicas: usize) -> Result<NatsStore> {
        NatsStore::connect(self.settings(index), names(), replicas, "test").await
    }

    /// A store that knows the address of only that member, and has its streams on all members.
    pub async fn store(&self, index: usize) -> NatsStore {
        provisioned(self.settings(index), self.members.len()).await
    }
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
