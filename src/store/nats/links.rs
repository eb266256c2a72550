//! A node's connections, and what each of them carries.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::NatsSettings;
use super::api::Api;
use super::connection::PayloadLimit;
use super::consumer::MAX_CONSUMERS;
use super::link::Link;
use super::socket::is_over_connection_limit;
use crate::store::{Result, StoreError};

/// Beside those of its shards, a connection has at most so many subscriptions: its inbox, pings,
/// the router, changes of the bucket, the API, and the pools that a configuration usually has.
const OWN_SUBSCRIPTIONS: usize = 16;
/// `status` shows a refusal for this long.
const REFUSAL_SHOWN_FOR: Duration = Duration::from_mins(1);

/// The server cuts off a connection that falls too far behind, and a full queue of workers' replies
/// stops the reading of its socket. So each kind of traffic has a connection to itself, as far as
/// NATS allows that many.
pub struct Links {
    domain: Option<Arc<str>>,
    pub payload_limit: PayloadLimit,
    /// JetStream's writes and small requests, and what nodes say to each other.
    pub internal: Arc<Link>,
    /// API requests.
    pub public: Arc<Link>,
    /// Requests to workers, and their replies.
    pub work: Arc<Link>,
    /// Stored events, runs and dead letters, however they are read.
    pub reading: Arc<Link>,
    pub is_short_of_connections: bool,
}

impl Links {
    pub async fn for_node(settings: &NatsSettings, name: &str) -> Result<Self> {
        let alone = Self::single(settings, name).await?;
        let open = async |purpose| {
            let (name, limit) = (format!("{name} ({purpose})"), alone.payload_limit.clone());
            Link::open(settings, name, limit).await.map(Arc::new)
        };
        let work = open("work").await?;
        match tokio::try_join!(open("public"), open("reading")) {
            Ok((public, reading)) => Ok(Self { work, public, reading, ..alone }),
            Err(error) if is_over_connection_limit(&error) => {
                Ok(Self { work, is_short_of_connections: true, ..alone })
            }
            Err(error) => Err(error),
        }
    }

    /// One connection for everything, which is enough for a command.
    pub async fn single(settings: &NatsSettings, name: &str) -> Result<Self> {
        let payload_limit = PayloadLimit::default();
        let link = Arc::new(Link::open(settings, name.into(), payload_limit.clone()).await?);
        Ok(Self {
            domain: settings.jetstream_domain.as_deref().map(Arc::from),
            payload_limit,
            public: link.clone(),
            work: link.clone(),
            reading: link.clone(),
            internal: link,
            is_short_of_connections: false,
        })
    }

    pub fn api(&self) -> Result<Api> {
        self.api_over(&self.internal)
    }

    pub fn api_over(&self, link: &Link) -> Result<Api> {
        Ok(Api { connection: link.connection()?, domain: self.domain.clone() })
    }

    /// Makes sure that one node could serve all shards, as it must when the others are gone. A
    /// server does not tell its limit on subscriptions, so this makes that many for a moment, and
    /// returns their number.
    pub async fn check_subscriptions(&self, shards: u16) -> Result<usize> {
        // A shard has one subscription for requests, one for its chunks and one for its workers.
        let internal = usize::from(shards) + OWN_SUBSCRIPTIONS;
        let reading = usize::from(shards) + MAX_CONSUMERS + 1;
        let needed =
            if self.is_short_of_connections { internal + reading } else { internal.max(reading) };
        let (connection, began) = (self.work.connection()?, Instant::now());
        let inbox = connection.new_inbox();
        let subscribe = |_| connection.socket.subscribe(&inbox, None, Box::new(|_| None));
        // The connection has its own inbox already.
        let trial = (1..needed).map(subscribe).collect::<Result<Vec<_>>>()?;
        connection.round_trip().await?;
        drop(trial);
        match connection.socket.refusal_since(began) {
            Some(refusal) if refusal.contains("maximum subscriptions") => {
                Err(StoreError::Unusable(format!(
                    "with {shards} shards a node needs {needed} subscriptions on one connection, \
                     and NATS allows fewer. Raise max_subscriptions for the user, the account or \
                     the server, or start a new namespace with fewer --shards."
                )))
            }
            _ => Ok(needed),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let shortage = "NATS allows a node only 2 of its 4 connections, so large reads and floods \
                        of API calls can slow its keys. Raise max_connections, and restart it.";
        let since = Instant::now().checked_sub(REFUSAL_SHOWN_FOR);
        let links = [&self.internal, &self.public, &self.work, &self.reading];
        let refusal = links.iter().find_map(|link| link.latest().socket.refusal_since(since?));
        let refusal = refusal.map(|error| format!("NATS has refused a node something: {error}"));
        self.is_short_of_connections.then(|| shortage.into()).into_iter().chain(refusal).collect()
    }
}
