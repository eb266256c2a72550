//! A stream's subjects, and what other people's consumers still need of it.

use async_nats::jetstream::consumer::SequenceInfo;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use crate::store::{Durable, Result, StoreError};

#[derive(Deserialize)]
struct Page {
    total: usize,
    consumers: Option<Vec<Consumer>>,
    /// The consumers whose servers did not answer.
    missing: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Consumer {
    config: Settings,
    delivered: SequenceInfo,
    ack_floor: SequenceInfo,
    num_ack_pending: u64,
}

#[derive(Deserialize)]
struct Settings {
    durable_name: Option<String>,
    filter_subject: Option<String>,
    filter_subjects: Option<Vec<String>>,
}

impl Consumer {
    fn into_durable(self) -> Option<Durable> {
        let Settings { durable_name, filter_subject, filter_subjects } = self.config;
        let one_subject = || vec![filter_subject.unwrap_or_else(|| ">".into())];
        // The floor of a consumer that began in the middle of the stream starts at 0.
        let position = if self.num_ack_pending == 0 { self.delivered } else { self.ack_floor };
        Some(Durable {
            name: durable_name?,
            subjects: filter_subjects.unwrap_or_else(one_subject),
            acknowledged: position.stream_sequence,
        })
    }
}

impl Api {
    pub async fn subjects(&self, stream: &str) -> Result<Vec<String>> {
        let (verb, request) = (format!("STREAM.INFO.{stream}"), json!({ "subjects_filter": ">" }));
        let info: Value = self.call(&verb, &request).await?;
        let subjects = info["state"]["subjects"].as_object();
        Ok(subjects.into_iter().flat_map(|it| it.keys().cloned()).collect())
    }

    pub async fn durables(&self, stream: &str) -> Result<Vec<Durable>> {
        let (verb, mut all) = (format!("CONSUMER.LIST.{stream}"), Vec::new());
        loop {
            let page: Page = self.call(&verb, &json!({ "offset": all.len() })).await?;
            if let Some(name) = page.missing.iter().flatten().next() {
                return Err(StoreError::Unavailable(format!("the consumer {name} is offline")));
            }
            let consumers = page.consumers.unwrap_or_default();
            let is_last = consumers.is_empty() || all.len() + consumers.len() >= page.total;
            all.extend(consumers);
            if is_last {
                return Ok(all.into_iter().filter_map(Consumer::into_durable).collect());
            }
        }
    }
}
