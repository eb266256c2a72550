//! A connection that notes what the server denies it.

use std::time::{Duration, Instant};

use async_nats::{Client, Event, RequestErrorKind};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::timeout;

use super::finding::{Check, Finding};
use crate::model::Namespace;
use crate::protocol::Names;
use crate::store::nats::{NatsSettings, likely_fix};

const REPLY_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Probe {
    pub client: Client,
    pub names: Names,
    inbox: String,
    jetstream_api: String,
    /// The server's errors so far, which is all that it says of a missing permission.
    errors: watch::Receiver<Vec<String>>,
}

/// Why a request brought no answer.
#[derive(Debug, thiserror::Error)]
pub enum NoReply {
    #[error("this user may not publish on {0}")]
    Denied(String),
    #[error("nobody listens on {0}")]
    Nobody(String),
    #[error("{0}")]
    Other(String),
}

impl Probe {
    pub async fn connect(settings: &NatsSettings, namespace: Namespace) -> Result<Self, Finding> {
        let check = Check("connection");
        let options = settings.options("weir-doctor").await.map_err(|error| {
            check.problem(format!("cannot load the credentials: {error}"), "Check --creds.")
        })?;
        let (noted, errors) = watch::channel(Vec::new());
        let options = options.request_timeout(Some(REPLY_TIMEOUT)).event_callback(move |event| {
            if let Event::ServerError(error) = event {
                noted.send_modify(|errors| errors.push(error.to_string().to_lowercase()));
            }
            std::future::ready(())
        });
        let client = options.connect(&settings.urls).await.map_err(|error| {
            let urls = settings.urls.join(", ");
            check.problem(format!("cannot connect to {urls}: {error}"), likely_fix(&error))
        })?;
        let domain = settings.jetstream_domain.as_ref();
        let jetstream_api = domain.map_or("$JS.API".into(), |domain| format!("$JS.{domain}.API"));
        let (inbox, names) = (client.new_inbox(), Names::new(namespace));
        Ok(Self { client, names, inbox, jetstream_api, errors })
    }

    /// Returns once the server has let go of the connection.
    pub async fn close(self) -> Names {
        let _ = self.client.drain().await;
        // The client ends its task, and with it this channel, after it has closed the socket.
        let mut errors = self.errors;
        let _ = timeout(REPLY_TIMEOUT, errors.wait_for(|_| false)).await;
        self.names
    }

    /// How long the server takes to deal with everything that was sent before.
    pub async fn round_trip(&self) -> Result<Duration, Finding> {
        let began = Instant::now();
        let inbox = format!("{}.{}", self.inbox, fastrand::u64(..));
        let echo = async {
            let mut replies = self.client.subscribe(inbox.clone()).await.ok()?;
            // The server answers either that nobody listens, or that the user may not publish.
            let nobody = format!("{inbox}.nobody");
            self.client.publish_with_reply(nobody.clone(), inbox.clone(), "".into()).await.ok()?;
            tokio::select! {
                _ = replies.next() => Some(()),
                () = self.denial("publish", &nobody) => Some(()),
                () = self.denial("subscription", &inbox) => Some(()),
            }
        };
        let (check, echo) = (Check("connection"), timeout(REPLY_TIMEOUT, echo).await);
        echo.ok().flatten().map(|()| began.elapsed()).ok_or_else(|| {
            check.problem("the server does not answer", "Check the network and the server's log.")
        })
    }

    /// Whether the server has refused this user the subscription to its own inbox.
    pub fn is_inbox_denied(&self) -> bool {
        let phrase = format!("subscription to \"{}", self.inbox.to_lowercase());
        self.errors.borrow().iter().any(|error| error.contains(&phrase))
    }

    pub fn jetstream(&self, verb: &str) -> String {
        format!("{}.{verb}", self.jetstream_api)
    }

    /// A null request is sent as an empty one.
    pub async fn request<T: DeserializeOwned>(
        &self,
        subject: String,
        request: &Value,
    ) -> Result<T, NoReply> {
        let body = if request.is_null() { String::new() } else { request.to_string() };
        let reply = tokio::select! {
            reply = self.client.request(subject.clone(), body.into()) => reply,
            () = self.denial("publish", &subject) => return Err(NoReply::Denied(subject)),
        };
        let reply = reply.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => NoReply::Nobody(subject.clone()),
            _ => NoReply::Other(format!("{subject}: {error}")),
        })?;
        serde_json::from_slice(&reply.payload)
            .map_err(|error| NoReply::Other(format!("cannot read the reply on {subject}: {error}")))
    }

    /// `operation` is `publish` or `subscription`.
    pub fn was_denied(&self, operation: &str, subject: &str) -> bool {
        denies(&self.errors.borrow(), operation, subject)
    }

    async fn denial(&self, operation: &str, subject: &str) {
        let mut errors = self.errors.clone();
        if errors.wait_for(|errors| denies(errors, operation, subject)).await.is_err() {
            std::future::pending().await
        }
    }
}

fn denies(errors: &[String], operation: &str, subject: &str) -> bool {
    let phrase = format!("violation for {operation} to \"{}\"", subject.to_lowercase());
    errors.iter().any(|error| error.contains(&phrase))
}
