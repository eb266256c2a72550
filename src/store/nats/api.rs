//! JetStream's requests and replies.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_nats::datetime::DateTime;
pub use async_nats::jetstream::ErrorCode as Code;
use async_nats::jetstream::stream::State;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use super::connection::Connection;
use super::socket::CALL_TIMEOUT;
use crate::model::Time;
use crate::store::{Ack, Message, Result, StoreError, StreamInfo, no_leader};

/// The API of one JetStream domain, over one connection.
pub struct Api {
    pub connection: Arc<Connection>,
    pub domain: Option<Arc<str>>,
}

#[derive(Debug, Deserialize)]
pub struct Refusal {
    /// An HTTP status code.
    #[serde(rename = "code")]
    pub status: u16,
    #[serde(rename = "err_code", default)]
    pub code: Code,
    #[serde(default)]
    pub description: String,
}

pub type Reply<T> = std::result::Result<T, Refusal>;

impl Refusal {
    /// Each version of the server has its own words for a message that is not there to be deleted.
    fn says_no_such_message(&self) -> bool {
        let phrases = ["no message found", "not found", "deleted", "stream store EOF"];
        self.code == Code::SEQUENCE_NOT_FOUND
            || self.code == Code::STREAM_MESSAGE_DELETE_FAILED
                && phrases.iter().any(|phrase| self.description.contains(phrase))
    }

    /// Whether the account or the servers lack the storage for a stream's cap.
    pub fn is_for_lack_of_room(&self) -> bool {
        matches!(self.code, Code::STORAGE_RESOURCES_EXCEEDED | Code::ACCOUNT_RESOURCES_EXCEEDED)
            || self.description.contains("insufficient storage")
    }
}

impl From<Refusal> for StoreError {
    fn from(Refusal { code, description, .. }: Refusal) -> Self {
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| description.contains(phrase));
        match code {
            Code::STREAM_WRONG_LAST_SEQUENCE | Code::STREAM_WRONG_LAST_SEQUENCE_CONSTANT => {
                Self::Conflict
            }
            Code::STREAM_DUPLICATE_MESSAGE_CONFLICT => Self::Unconfirmed,
            Code::STREAM_MESSAGE_EXCEEDS_MAXIMUM | Code::STREAM_HEADER_EXCEEDS_MAXIMUM => {
                Self::TooLarge(description)
            }
            Code::ACCOUNT_RESOURCES_EXCEEDED
            | Code::INSUFFICIENT_RESOURCES
            | Code::STORAGE_RESOURCES_EXCEEDED => Self::Full(description),
            Code::STREAM_STORE_FAILED if says(&["maximum", "no space"]) => Self::Full(description),
            Code::STREAM_STORE_FAILED if says(&["message to"]) => Self::TooLarge(description),
            _ => Self::Unavailable(format!("JetStream says: {description}")),
        }
    }
}

impl Api {
    pub fn subject(&self, rest: &str) -> String {
        match &self.domain {
            Some(domain) => format!("$JS.{domain}.API.{rest}"),
            None => format!("$JS.API.{rest}"),
        }
    }

    /// Every domain has the same `$KV` subjects, so a write says which domain it is for.
    pub fn address(&self, mut message: Message) -> Message {
        if self.domain.is_some() && message.subject.starts_with("$KV.") {
            message.subject = self.subject(&message.subject);
        }
        message
    }

    /// A null request is sent as an empty one.
    pub async fn request<T: DeserializeOwned>(
        &self,
        verb: &str,
        request: &Value,
        timeout: Duration,
    ) -> Result<Reply<T>> {
        #[derive(Deserialize)]
        struct Envelope {
            error: Option<Refusal>,
        }
        let body = if request.is_null() { String::new() } else { request.to_string() };
        let reply =
            self.connection.request(Message::new(self.subject(verb), body), timeout).await?;
        match parse::<Envelope>(&reply.body)?.error {
            Some(refusal) => Ok(Err(refusal)),
            None => parse(&reply.body).map(Ok),
        }
    }

    pub async fn call<T: DeserializeOwned>(&self, verb: &str, request: &Value) -> Result<T> {
        Ok(self.request(verb, request, CALL_TIMEOUT).await.map_err(leaderless)??)
    }

    pub async fn describe(&self, stream: &str) -> Result<Description> {
        let verb = format!("STREAM.INFO.{stream}");
        let described: Description = self.call(&verb, &Value::Null).await?;
        described.require_leader()?;
        Ok(described)
    }

    pub async fn delete(&self, stream: &str, seq: u64) -> Result<()> {
        let (verb, request) =
            (format!("STREAM.MSG.DELETE.{stream}"), json!({ "seq": seq, "no_erase": true }));
        match self.request::<IgnoredAny>(&verb, &request, CALL_TIMEOUT).await.map_err(leaderless)? {
            Err(refusal) if !refusal.says_no_such_message() => Err(refusal.into()),
            _ => Ok(()),
        }
    }

    pub async fn purge(&self, stream: &str, subject: Option<&str>, before: u64) -> Result<()> {
        // Told to purge a whole stream past its last message, some servers also remove what they
        // store meanwhile. So the last message is removed by its own sequence.
        let last = match subject {
            None => self.describe(stream).await?.info().last_seq,
            Some(_) => u64::MAX,
        };
        // The server takes both 0 and 1 for "everything".
        if before.min(last) > 1 {
            let request = json!({ "filter": subject, "seq": before.min(last) });
            let verb = format!("STREAM.PURGE.{stream}");
            self.call::<IgnoredAny>(&verb, &request).await?;
        }
        if (1..before).contains(&last) {
            self.delete(stream, last).await?;
        }
        Ok(())
    }
}

#[derive(Deserialize)]
pub struct Description {
    pub config: Value,
    state: State,
    cluster: Option<Group>,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Group {
    name: String,
    leader: String,
    replicas: Vec<Follower>,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Follower {
    name: String,
    current: bool,
    offline: bool,
}

impl Description {
    pub fn info(&self) -> StreamInfo {
        let State { first_sequence: first_seq, last_sequence: last_seq, messages, bytes, .. } =
            self.state;
        let (first_at, consumers) =
            (time(self.state.first_timestamp), self.state.consumer_count as u64);
        let max_bytes = self.config["max_bytes"].as_u64().filter(|&cap| cap > 0);
        StreamInfo { first_seq, first_at, last_seq, messages, bytes, max_bytes, consumers }
    }

    pub fn replicas(&self) -> usize {
        self.config["num_replicas"].as_u64().unwrap_or(1) as usize
    }

    /// The cluster that holds the stream, if JetStream has one.
    pub fn cluster(&self) -> Option<&str> {
        self.cluster.as_ref().map(|group| &*group.name).filter(|name| !name.is_empty())
    }

    /// The servers that are up, and whose replicas lack something that the leader has stored.
    pub fn followers_behind(&self) -> Vec<String> {
        let followers = self.cluster.iter().flat_map(|group| &group.replicas);
        followers.filter(|it| !it.current && !it.offline).map(|it| it.name.clone()).collect()
    }

    /// Without a leader, a follower answers with whatever state it happens to have.
    pub fn require_leader(&self) -> Result<()> {
        match &self.cluster {
            Some(group) if group.leader.is_empty() => Err(no_leader()),
            _ => Ok(()),
        }
    }
}

/// An empty stream gives the year 1, which not every system's clock can hold.
pub fn time(at: DateTime) -> Time {
    SystemTime::from(at.max(SystemTime::UNIX_EPOCH.into())).into()
}

pub fn read_ack(reply: &[u8]) -> Result<Ack> {
    #[derive(Deserialize)]
    struct Acknowledgement {
        error: Option<Refusal>,
        #[serde(default)]
        seq: u64,
        #[serde(default)]
        duplicate: bool,
    }
    match parse(reply)? {
        Acknowledgement { error: Some(refusal), .. } => Err(refusal.into()),
        Acknowledgement { seq: 0, duplicate: true, .. } => Err(StoreError::Unconfirmed),
        Acknowledgement { seq: 0, .. } => Err(garbled("it has no sequence")),
        Acknowledgement { seq, duplicate, .. } => Ok(Ack { seq, duplicate }),
    }
}

/// Nobody listens on a stream's subjects while it elects a leader.
pub fn leaderless(error: StoreError) -> StoreError {
    match error {
        StoreError::NoResponders => no_leader(),
        other => other,
    }
}

pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body).map_err(garbled)
}

pub fn garbled(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(format!("cannot read JetStream's reply: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ack(json: &'static str) -> Result<Ack> {
        read_ack(json.as_bytes())
    }

    #[test]
    fn only_a_sequence_confirms_a_write() {
        assert_eq!(ack(r#"{"seq":7,"duplicate":true}"#), Ok(Ack { seq: 7, duplicate: true }));
        assert_eq!(ack(r#"{"seq":0,"duplicate":true}"#), Err(StoreError::Unconfirmed));
        assert_eq!(ack(r#"{"error":{"code":409,"err_code":10158}}"#), Err(StoreError::Unconfirmed));
        assert_eq!(ack(r#"{"error":{"code":400,"err_code":10164}}"#), Err(StoreError::Conflict));
        for reply in ["", "{}", "ok", r#"{"error":{"code":429,"err_code":10167},"seq":3}"#] {
            assert!(matches!(ack(reply), Err(StoreError::Unavailable(_))), "{reply}");
        }
    }
}
