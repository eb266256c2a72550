//! One stream's messages, limits and duplicate window.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::subject;
use crate::model::{Headers, Time};
use crate::store::layout::{Layout, WhenFull};
use crate::store::sendable::header_bytes;
use crate::store::{
    Ack, Durable, EXPECTED_ON_SUBJECT, MESSAGE_ID, Message, Result, StoreError, Stored, StreamInfo,
};

#[derive(Clone, Default)]
pub struct MemoryStream {
    pub layout: Layout,
    /// The stream refuses every message.
    pub refuses: bool,
    pub durables: Vec<Durable>,
    messages: BTreeMap<u64, Stored>,
    by_subject: BTreeMap<String, BTreeSet<u64>>,
    last_seq: u64,
    bytes: u64,
    seq_by_id: BTreeMap<String, u64>,
    ids_by_age: VecDeque<(Time, String)>,
}

impl MemoryStream {
    pub fn takes(&self, subject: &str) -> bool {
        self.layout.subjects.iter().any(|pattern| subject::matches(pattern, subject))
    }

    pub fn subjects(&self) -> Vec<String> {
        self.by_subject.keys().cloned().collect()
    }

    pub fn append(
        &mut self,
        message: Message,
        now: Time,
        detects_duplicates: bool,
        compares: bool,
    ) -> Result<Ack> {
        let earlier = message.headers.get(MESSAGE_ID).and_then(|id| self.seq_by_id.get(id));
        match earlier.filter(|_| detects_duplicates) {
            Some(0) => return Err(StoreError::Unconfirmed),
            Some(&seq) => return Ok(Ack { seq, duplicate: true }),
            None => {}
        }
        let expected = message.headers.get(EXPECTED_ON_SUBJECT).and_then(|seq| seq.parse().ok());
        if compares && expected.is_some_and(|it: u64| it != self.last_on(&message.subject)) {
            return Err(StoreError::Conflict);
        }
        let (seq, Message { subject, headers, body, .. }) = (self.last_seq + 1, message);
        let stored = Stored { seq, at: now, subject, headers, unreadable_headers: None, body };
        self.check_room(&stored)?;

        self.remember_id(&stored.headers, seq, now);
        self.last_seq = seq;
        self.bytes += bytes_on_disk(&stored);
        let history = self.by_subject.entry(stored.subject.clone()).or_default();
        history.insert(seq);
        let too_long = self.layout.max_per_subject.is_some_and(|most| history.len() > most);
        let surplus = history.first().copied().filter(|_| too_long);
        self.messages.insert(seq, stored);
        if let Some(oldest) = surplus {
            self.remove(oldest);
        }
        self.enforce_limits(now);
        Ok(Ack { seq, duplicate: false })
    }

    pub fn load(&mut self, Stored { seq, at, subject, headers, body, .. }: Stored) {
        assert!(seq > self.last_seq, "{subject} is loaded out of order");
        self.last_seq = seq - 1;
        self.append(Message { headers, ..Message::new(subject, body) }, at, false, false).unwrap();
    }

    /// The sequence 0 stands for a message that was not stored.
    pub fn remember_id(&mut self, headers: &Headers, seq: u64, now: Time) {
        let id = headers.get(MESSAGE_ID).filter(|id| !id.is_empty());
        if let Some(id) = id.filter(|&id| !self.seq_by_id.contains_key(id)) {
            self.seq_by_id.insert(id.into(), seq);
            self.ids_by_age.push_back((now, id.into()));
        }
    }

    fn check_room(&self, message: &Stored) -> Result<()> {
        let Layout { max_message_bytes, max_bytes, when_full, .. } = self.layout;
        let max_message_bytes = if self.refuses { Some(1) } else { max_message_bytes };
        if max_message_bytes
            .is_some_and(|most| header_bytes(&message.headers) + message.body.len() > most)
        {
            return Err(StoreError::TooLarge("message size exceeds maximum allowed".into()));
        }
        let overflows = max_bytes.is_some_and(|most| self.bytes + bytes_on_disk(message) > most);
        if overflows && when_full == WhenFull::Refuse {
            return Err(StoreError::Full("maximum bytes exceeded".into()));
        }
        Ok(())
    }

    /// Like a real server, this meets a lowered cap by removing the oldest, even in
    /// `WhenFull::Refuse`.
    pub fn enforce_limits(&mut self, now: Time) {
        while let Some((&seq, oldest)) = self.messages.first_key_value()
            && (self.layout.max_age.is_some_and(|age| oldest.at + age <= now)
                || self.layout.max_bytes.is_some_and(|most| self.bytes > most))
        {
            self.remove(seq);
        }
        let window = self.layout.duplicate_window.unwrap_or_default();
        while let Some((_, id)) = self.ids_by_age.pop_front_if(|(at, _)| *at + window <= now) {
            self.seq_by_id.remove(&id);
        }
    }

    /// A server that starts learns the ids from the messages that it still has.
    pub fn forget_removed_ids(&mut self) {
        self.seq_by_id.retain(|_, seq| self.messages.contains_key(seq));
        self.ids_by_age.retain(|(_, id)| self.seq_by_id.contains_key(id));
    }

    /// 0 if the subject has no message.
    pub fn last_on(&self, subject: &str) -> u64 {
        self.by_subject.get(subject).and_then(|seqs| seqs.last().copied()).unwrap_or(0)
    }

    pub fn from(
        &self,
        pattern: &str,
        seq: u64,
    ) -> Box<dyn DoubleEndedIterator<Item = &Stored> + '_> {
        if subject::is_literal(pattern) {
            let seqs = self.by_subject.get(pattern).into_iter().flat_map(move |it| it.range(seq..));
            return Box::new(seqs.map(|seq| &self.messages[seq]));
        }
        let pattern = pattern.to_owned();
        let all = self.messages.range(seq..).map(|(_, message)| message);
        Box::new(all.filter(move |message| subject::matches(&pattern, &message.subject)))
    }

    pub fn purge(&mut self, pattern: &str, before: u64) {
        let seqs = self.from(pattern, 0).map(|message| message.seq);
        for seq in Vec::from_iter(seqs.take_while(|&seq| seq < before)) {
            self.remove(seq);
        }
    }

    pub fn info(&self) -> StreamInfo {
        let when_empty = if self.last_seq == 0 { 0 } else { self.last_seq + 1 };
        StreamInfo {
            first_seq: self.messages.first_key_value().map_or(when_empty, |(&seq, _)| seq),
            first_at: self.messages.values().next().map_or(Time::ZERO, |oldest| oldest.at),
            last_seq: self.last_seq,
            messages: self.messages.len() as u64,
            bytes: self.bytes,
            max_bytes: self.layout.max_bytes,
            consumers: self.durables.len() as u64,
        }
    }

    pub fn remove(&mut self, seq: u64) {
        let Some(message) = self.messages.remove(&seq) else { return };
        self.bytes -= bytes_on_disk(&message);
        let history = self.by_subject.get_mut(&message.subject).expect("an indexed subject");
        history.remove(&seq);
        if history.is_empty() {
            self.by_subject.remove(&message.subject);
        }
    }
}

/// A message's size as the server's file store counts it.
fn bytes_on_disk(message: &Stored) -> u64 {
    let headers = match header_bytes(&message.headers) {
        0 => 0,
        bytes => 4 + bytes,
    };
    (30 + message.subject.len() + headers + message.body.len()) as u64
}
