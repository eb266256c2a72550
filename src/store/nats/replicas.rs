//! How many replicas the streams get.

use serde::de::IgnoredAny;
use serde_json::json;

use super::api::{Refusal, code};
use super::streams::{SINGLE_SERVER_FIX, Streams, check_server, overlaid};
use crate::protocol::Stream;
use crate::store::{Result, StoreError};

/// The fewest replicas that keep a majority after the loss of a server.
const DEFAULT_ON_A_CLUSTER: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replicas {
    /// The operator named this number, so a node does not start with fewer.
    Required(usize),
    /// The default, which gives way where the cluster or the account cannot hold it.
    Preferred(usize),
}

impl Replicas {
    pub fn choose(asked: Option<usize>, is_clustered: bool) -> Self {
        let default = if is_clustered { DEFAULT_ON_A_CLUSTER } else { 1 };
        asked.map_or(Self::Preferred(default), Self::Required)
    }

    pub fn count(self) -> usize {
        let (Self::Required(count) | Self::Preferred(count)) = self;
        count
    }
}

impl Streams<'_> {
    /// Whether JetStream has several servers. A leaf node's `INFO` does not tell: it names a
    /// cluster even when it is alone, and it may use another server's JetStream.
    pub async fn find_cluster(&self) -> Result<bool> {
        let server = self.api.connection.socket.server_info();
        if server.jetstream && server.cluster.is_none() && self.api.domain.is_none() {
            return Ok(false);
        }
        // No cluster can place this stream, and a single server objects to its replicas first.
        let (name, layout) = self.plan(Stream::Cluster);
        let nowhere = json!({ "num_replicas": 3, "placement": { "cluster": "weir-probe" } });
        let request = overlaid(&Self::settings(&name, Stream::Cluster, &layout), nowhere);
        match self.request::<IgnoredAny>("CREATE", &name, &request).await? {
            Err(Refusal { code: code::NOT_CLUSTERED, .. }) => Ok(false),
            Err(Refusal { code: code::NO_PLACEMENT | code::NAME_TAKEN, .. }) => Ok(true),
            // A cluster that is still electing its leader says so in these ways.
            Err(refusal @ Refusal { status: 503, .. }) if refusal.code != code::NO_RESOURCES => {
                Err(self.explain(&name, refusal))
            }
            _ => Ok(server.cluster.is_some()),
        }
    }

    pub fn check_replicas(&self, is_clustered: bool) -> Result<()> {
        check_server(&self.api.connection.socket.server_info(), self.replicas.count())?;
        // A single server refuses to create replicas, but pretends to add them.
        if self.replicas.count() > 1 && !is_clustered {
            let cause = format!("cannot keep {} copies of the streams", self.replicas.count());
            return Err(StoreError::Unusable(format!("{cause}. {SINGLE_SERVER_FIX}")));
        }
        Ok(())
    }

    /// Adds replicas. If a stream stays below a number that is only preferred, this returns why.
    pub async fn replicate(&self) -> Result<Option<String>> {
        let (count, mut shortfall) = (self.replicas.count(), None);
        for stream in Stream::ALL.into_iter().filter(|_| count > 1) {
            let name = self.names.stream(stream);
            let found = self.existing(&name).await?;
            if found.replicas() >= count {
                continue;
            }
            let wanted = overlaid(&found.config, json!({ "num_replicas": count }));
            match (self.request::<IgnoredAny>("UPDATE", &name, &wanted).await?, self.replicas) {
                (Ok(_), _) => {}
                (Err(refusal), Replicas::Required(_)) => return Err(self.explain(&name, refusal)),
                (Err(Refusal { description, .. }), Replicas::Preferred(_)) => {
                    let has = found.replicas();
                    shortfall.get_or_insert(format!(
                        "{name} has {has} of {count} replicas, so the loss of one server can lose \
                         its data. JetStream says: {description}"
                    ));
                }
            }
        }
        Ok(shortfall)
    }
}
