//! What would happen to a node that started now. Nothing here creates or stores anything.

use super::NatsStore;
use crate::config::Storage;
use crate::protocol::Stream;
use crate::store::{Result, Store, StoreError};

pub struct Foresight {
    /// What the streams' caps add up to, if the account needs them to have caps.
    pub caps_bytes: Result<Option<u64>>,
    pub max_consumers: Option<u64>,
    /// Why the server is too old for the account's limit on storage.
    pub too_old: Option<String>,
    pub is_behind_leaf: bool,
    /// The limit on messages, if it is below that of the node's server.
    pub max_payload: Result<Option<usize>>,
    /// Whether no node has noted a limit on messages yet.
    pub is_payload_untried: bool,
    pub domain: Result<()>,
    /// The first stream that has stopped taking writes.
    pub stuck: Option<(String, StoreError)>,
}

impl NatsStore {
    /// Whether a node has only two of its four connections.
    pub fn is_short_of_connections(&self) -> bool {
        self.links().is_short_of_connections
    }

    /// The most subscriptions that a node with so many shards has on one connection.
    pub async fn most_subscriptions(&self, shards: u16) -> Result<usize> {
        self.links().check_subscriptions(shards).await
    }

    /// This needs a node's permissions.
    pub async fn foresee(&self, storage: &Storage) -> Result<Foresight> {
        self.find_cluster().await?;
        let streams = self.streams(storage)?;
        let survey = streams.survey().await?;
        let replicas = match survey.replicas().filter(|_| survey.missing().is_empty()) {
            Some(replicas) => Ok(replicas),
            None => streams.replicas_to_create(&survey),
        };
        let allowance = || survey.account.as_ref()?.allowance(*replicas.as_ref().ok()?);
        let max_consumers = allowance().and_then(|allowance| allowance.max_consumers());
        let is_limited =
            allowance().is_some_and(|it| it.requires_caps() || it.free_bytes().is_some());
        let mut stuck = None;
        for (stream, _) in survey.existing().filter(|&(stream, _)| stream != Stream::Cluster) {
            let failure = self.check_writes(stream).await.err();
            stuck = stuck.or(failure.map(|error| (streams.name(stream), error)));
        }
        let own = streams.api.connection.socket.max_payload();
        Ok(Foresight {
            caps_bytes: replicas.and_then(|replicas| streams.caps_bytes(&survey, replicas)),
            max_consumers,
            too_old: self.limit_warning().filter(|_| is_limited),
            is_behind_leaf: self.jetstream.location.is_other_domain(),
            max_payload: streams.choose_max_payload(&survey).map(|it| it.filter(|&it| it < own)),
            is_payload_untried: survey.noted_max_payload().is_none(),
            domain: streams.check_domain().await,
            stuck,
        })
    }
}
