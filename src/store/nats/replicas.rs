//! How many replicas the streams get.

use serde::de::IgnoredAny;
use serde_json::json;

use super::api::{Code, Refusal};
use super::streams::{SINGLE_SERVER_FIX, Streams, check_server, overlaid};
use crate::protocol::Stream;
use crate::store::{Result, StoreError};

/// The fewest replicas that keep a majority after the loss of a server.
const DEFAULT_ON_A_CLUSTER: usize = 3;

impl Streams<'_> {
    pub fn replicas(&self) -> usize {
        self.required_replicas.unwrap_or(if self.is_clustered { DEFAULT_ON_A_CLUSTER } else { 1 })
    }

    /// Whether JetStream has several servers. A leaf node's `INFO` does not tell: it names a
    /// cluster even when it is alone, and it may use another server's JetStream.
    pub async fn find_cluster(&self) -> Result<bool> {
        let server = self.api.connection.socket.server_info();
        if server.jetstream && server.cluster.is_none() && self.api.domain.is_none() {
            return Ok(false);
        }
        // No cluster can place this stream, and a single server objects to its replicas first.
        let (name, layout) = (self.name(Stream::Cluster), self.layout(Stream::Cluster));
        // It has a cap, because some accounts object to the lack of one before all else.
        let nowhere =
            json!({ "num_replicas": 3, "max_bytes": 1, "placement": { "cluster": "weir-probe" } });
        let request = overlaid(&Self::settings(&name, Stream::Cluster, &layout), nowhere);
        match self.request::<IgnoredAny>("CREATE", &name, &request).await? {
            Err(Refusal { code: Code::STREAM_REPLICAS_NOT_SUPPORTED, .. }) => Ok(false),
            Err(Refusal { code: Code::CLUSTER_NO_PEERS | Code::STREAM_NAME_EXIST, .. }) => Ok(true),
            // A cluster that is still electing its leader says so in these ways.
            Err(refusal @ Refusal { status: 503, .. })
                if refusal.code != Code::INSUFFICIENT_RESOURCES =>
            {
                Err(self.explain(&name, refusal))
            }
            _ => Ok(server.cluster.is_some()),
        }
    }

    pub fn check_replicas(&self) -> Result<()> {
        check_server(&self.api.connection.socket.server_info(), self.replicas())?;
        // A single server refuses to create replicas, but pretends to add them.
        if self.replicas() > 1 && !self.is_clustered {
            let cause = format!("cannot keep {} copies of the streams", self.replicas());
            return Err(StoreError::Unusable(format!("{cause}. {SINGLE_SERVER_FIX}")));
        }
        Ok(())
    }

    /// Adds replicas. If a stream stays below the default number, this returns why.
    pub async fn replicate(&self) -> Result<Option<String>> {
        let (count, mut shortfall) = (self.replicas(), None);
        if count == 1 {
            return Ok(None);
        }
        let survey = self.survey().await?;
        if survey.existing().any(|(_, found)| found.replicas() < count) {
            match self.caps_bytes(&survey, count) {
                Ok(Some(_)) => drop(self.reconfigure().await?),
                Err(too_little) if self.required_replicas.is_some() => return Err(too_little),
                Ok(None) | Err(_) => {}
            }
        }
        for stream in
            survey.found(Stream::History).map(|_| Stream::History).into_iter().chain(Stream::ALL)
        {
            let name = self.name(stream);
            let found = self.existing(stream).await?;
            if found.replicas() >= count {
                continue;
            }
            let wanted = overlaid(&found.config, json!({ "num_replicas": count }));
            let Err(refusal) = self.request::<IgnoredAny>("UPDATE", &name, &wanted).await? else {
                continue;
            };
            if self.required_replicas.is_some() {
                return Err(self.explain(&name, refusal));
            }
            let (has, description) = (found.replicas(), refusal.description);
            shortfall.get_or_insert(format!(
                "{name} has {has} of {count} replicas, so the loss of one server can lose \
                 its data. JetStream says: {description}"
            ));
        }
        Ok(shortfall)
    }
}
