//! The account and the streams as they are, and whether the missing streams can be created.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use serde_json::Value;

use super::account::Account;
use super::api::Description;
use super::notes::Notes;
use super::streams::{Streams, check_server};
use crate::protocol::Stream;
use crate::store::layout::{Layout, needed_streams};
use crate::store::{Result, StoreError};

pub struct Survey {
    /// `None` if JetStream has not told it, as when the user may not ask.
    pub account: Option<Account>,
    pub needed: Vec<Stream>,
    streams: BTreeMap<Stream, Description>,
}

impl Survey {
    pub fn found(&self, stream: Stream) -> Option<&Description> {
        self.streams.get(&stream)
    }

    pub fn existing(&self) -> impl Iterator<Item = (Stream, &Description)> {
        self.streams.iter().map(|(&stream, found)| (stream, found))
    }

    /// In the order in which they are created.
    pub fn missing(&self) -> Vec<Stream> {
        self.needed.iter().copied().filter(|&stream| self.found(stream).is_none()).collect()
    }

    pub fn is_new(&self) -> bool {
        self.streams.is_empty()
    }

    /// The most replicas that any of the streams has.
    pub fn replicas(&self) -> Option<usize> {
        self.streams.values().map(Description::replicas).max()
    }

    pub fn cap(&self, stream: Stream) -> Option<u64> {
        self.found(stream)?.info().max_bytes
    }

    pub fn operators_cap(&self, stream: Stream) -> Option<u64> {
        let noted = Notes::of(&self.found(stream)?.config).max_bytes;
        self.cap(stream).filter(|&cap| Some(cap) != noted)
    }

    pub fn noted_max_payload(&self) -> Option<usize> {
        Notes::of(&self.found(Stream::Events)?.config).max_payload
    }

    /// What the streams' present caps add up to.
    pub fn caps_bytes(&self) -> u64 {
        self.needed
            .iter()
            .copied()
            .filter_map(|stream| self.cap(stream))
            .fold(0, u64::saturating_add)
    }
}

impl Streams<'_> {
    pub async fn survey(&self) -> Result<Survey> {
        // The account comes first. Otherwise the caps that another node is setting just now would
        // pass for those of somebody else's streams.
        let account = self.api.account().await.ok();
        let needed = needed_streams(self.storage);
        let streams = try_join_all(needed.iter().map(|&stream| self.describe(stream))).await?;
        let (server, location) =
            (self.api.connection.socket.server_info(), &self.jetstream.location);
        if let Some(account) = &account {
            location.learn_domain(&server, account.domain.as_deref());
        }
        let streams = needed.iter().copied().zip(streams);
        let streams = streams.filter_map(|(stream, found)| Some((stream, found?))).collect();
        let survey = Survey { account, needed, streams };
        survey.existing().for_each(|(stream, found)| location.learn_stream(&server, stream, found));
        Ok(survey)
    }

    /// Refuses streams that are somebody else's, or that are not safe on this server.
    pub fn check_existing(&self, survey: &Survey) -> Result<()> {
        let server = self.api.connection.socket.server_info();
        survey.existing().try_for_each(|(stream, found)| {
            check_ownership(&self.name(stream), &self.layout(stream), &found.config)?;
            check_server(&server, found.replicas())?;
            found.require_leader()
        })
    }

    /// The most replicas that the account allows the missing streams, up to the wanted number.
    pub fn replicas_to_create(&self, survey: &Survey) -> Result<usize> {
        let wanted = self.replicas();
        let fewer = || self.required_replicas.is_none() && self.check_account(survey, 1).is_ok();
        match self.check_account(survey, wanted) {
            Err(_) if fewer() => Ok(1),
            outcome => outcome.map(|()| wanted),
        }
    }

    fn check_account(&self, survey: &Survey, replicas: usize) -> Result<()> {
        let Some(account) = &survey.account else { return Ok(()) };
        let refuse = |why: String| Err(StoreError::Unusable(why));
        let Some(allowance) = account.allowance(replicas) else {
            return refuse(match account.possible_replicas().first() {
                Some(other) => format!(
                    "the account has storage in the tier R{other}, and none in R{replicas}. Give \
                     --replicas {other}, or ask for that other tier."
                ),
                None => "the account may store nothing on disk. Raise its max_file.".into(),
            });
        };
        let missing = survey.missing().len();
        if let Some((most, existing)) = allowance.streams()
            && existing + missing > most
        {
            return refuse(format!(
                "the account allows {most} streams and has {existing}, and this namespace needs \
                 {missing} more. Raise the account's max_streams to {}, or remove other streams.",
                existing + missing
            ));
        }
        // A namespace that has lost one stream gets it back, however little room there is.
        if survey.is_new() { self.caps_bytes(survey, replicas).map(drop) } else { Ok(()) }
    }
}

fn check_ownership(name: &str, layout: &Layout, config: &Value) -> Result<()> {
    let subjects = config["subjects"].as_array().map_or(&[][..], Vec::as_slice);
    let missing = layout.subjects.first().filter(|ours| !subjects.iter().any(|it| it == *ours));
    let fault = match (missing, &layout.republish) {
        (Some(subject), _) => format!("it does not take {subject}"),
        (_, Some(republish)) if config["republish"]["src"] != republish.from => {
            format!("it does not republish {}", republish.from)
        }
        _ if config["retention"] != "limits" => "its retention is not `limits`".into(),
        _ => return Ok(()),
    };
    Err(StoreError::Unusable(format!(
        "a stream named {name} exists, but is not weir's: {fault}. \
         Remove it, or choose another --namespace."
    )))
}
