//! Giving the streams their ages and caps.
//!
//! A stream's cap is the one in `[storage]`, or else one that an operator has set on the stream, or
//! else its share of an account that has a limit. Otherwise it has none.

use bytesize::ByteSize;

use super::api::{Description, Reply};
use super::notes::Notes;
use super::socket::lock;
use super::streams::{Streams, limits, or_unlimited};
use super::survey::Survey;
use crate::protocol::Stream;
use crate::store::division::{Holding, Room, Shortfall, divide};
use crate::store::layout::Layout;
use crate::store::{Caps, Result, StoreError};

/// The caps in the order of [`Stream::ALL`].
type Division = std::result::Result<Vec<u64>, Shortfall>;

/// An account may allow more than its servers have, and only a refusal shows that. This is the
/// account's room at that refusal, and how much of it to try from then on.
#[derive(Clone, Copy)]
pub struct Overpromise {
    promised_bytes: u64,
    tried_bytes: u64,
}

/// The cap that a stream should have.
#[derive(Clone, Copy, PartialEq)]
enum Cap {
    Configured(u64),
    Share(u64),
    /// The stream keeps the cap that it has.
    Unchanged,
    None,
}

impl Streams<'_> {
    pub async fn reconfigure(&self) -> Result<Caps> {
        loop {
            let survey = self.survey().await?;
            if let Some(&stream) = survey.missing().first() {
                return Err(self.does_not_exist(stream));
            }
            survey.existing().try_for_each(|(_, found)| found.require_leader())?;
            self.jetstream.learn_max_payload(survey.found(Stream::Events));
            let division = self.divide_existing(&survey);
            let (is_complete, is_share_refused) = self.set_all(&survey, &division).await?;
            let runs = Stream::ALL.iter().position(|&stream| stream == Stream::Runs);
            return match division {
                Some((room, Ok(_))) if is_share_refused && is_complete => {
                    self.try_half_of(room, &survey);
                    continue;
                }
                Some((room, Err(shortfall))) => Err(too_little(room, shortfall)),
                Some((_, Ok(caps))) => Ok(Caps {
                    are_set: is_complete && !is_share_refused,
                    runs_share: runs.map(|index| caps[index]),
                }),
                None => Ok(Caps { are_set: is_complete, runs_share: None }),
            };
        }
    }

    /// A new stream that needs a share starts with room for one message. `reconfigure` then gives it
    /// the rest, once it has made room for that.
    pub(super) fn first_cap(
        &self,
        survey: &Survey,
        stream: Stream,
        replicas: usize,
    ) -> Option<u64> {
        let (layout, room) = (self.layout(stream), self.room(survey, replicas));
        let least =
            |room: Room| room.per_stream_bytes.min(self.api.connection.max_payload() as u64);
        layout.max_bytes.or(room.map(least))
    }

    /// What the caps add up to, if the account needs the streams to have caps.
    pub(super) fn caps_bytes(&self, survey: &Survey, replicas: usize) -> Result<Option<u64>> {
        let Some((room, division)) = self.divide(survey, replicas) else { return Ok(None) };
        Ok(Some(division.map_err(|shortfall| too_little(room, shortfall))?.iter().sum()))
    }

    /// `None` if the account's streams need no caps, or if its limits are not known.
    fn divide(&self, survey: &Survey, replicas: usize) -> Option<(Room, Division)> {
        let mut room = self.room(survey, replicas)?;
        let overpromise = *lock(&self.jetstream.overpromise);
        if let Some(it) = overpromise.filter(|it| room.total_bytes / 2 < it.promised_bytes) {
            room.total_bytes = room.total_bytes.min(it.tried_bytes);
        }
        let holdings = Stream::ALL.map(|stream| {
            let (layout, found) = (self.layout(stream), survey.found(stream));
            let (present, operators) = found.map(caps_of).unwrap_or_default();
            let for_waiting = layout.needed_bytes.map(|bytes| bytes.min(room.per_stream_bytes));
            Holding {
                stream,
                bytes: found.map_or(0, |found| found.info().bytes),
                divided_cap: present.filter(|_| operators.is_none()),
                fixed_cap: layout.max_bytes.or(operators).or(for_waiting),
            }
        });
        Some((room, divide(room, &holdings, self.api.connection.max_payload())))
    }

    fn room(&self, survey: &Survey, replicas: usize) -> Option<Room> {
        let ours = Vec::from_iter(survey.existing().map(|(_, found)| found));
        survey.account.as_ref()?.allowance(replicas)?.room_for(&ours)
    }

    /// Streams that are about to get more replicas need caps that the account can then still hold.
    fn divide_existing(&self, survey: &Survey) -> Option<(Room, Division)> {
        let present = survey.existing().map(|(_, found)| found.replicas()).max()?;
        let shares_one_limit = !survey.account.as_ref()?.has_tiers();
        let ahead = self.divide(survey, self.replicas().max(present)).filter(|_| shares_one_limit);
        ahead.filter(|(_, division)| division.is_ok()).or_else(|| self.divide(survey, present))
    }

    fn try_half_of(&self, room: Room, survey: &Survey) {
        let promised = (1..=5).filter_map(|replicas| self.room(survey, replicas));
        let promised_bytes = promised.map(|room| room.total_bytes).max().unwrap_or(0);
        let tried_bytes = room.total_bytes / 2;
        tracing::info!(
            room = %ByteSize(tried_bytes),
            "JetStream cannot reserve all that the account allows, so the streams share less"
        );
        *lock(&self.jetstream.overpromise) = Some(Overpromise { promised_bytes, tried_bytes });
    }

    /// Returns whether no cap has yet to come down, and whether JetStream lacked room for a share.
    async fn set_all(
        &self,
        survey: &Survey,
        division: &Option<(Room, Division)>,
    ) -> Result<(bool, bool)> {
        let shares = division.as_ref().and_then(|(_, division)| division.as_ref().ok());
        let is_unlimited = division.is_none() && survey.account.is_some();
        let changes = survey.existing().enumerate().map(|(index, (stream, found))| {
            let (present, operators) = caps_of(found);
            let cap = match (self.layout(stream).max_bytes, shares) {
                (Some(configured), _) => Cap::Configured(configured),
                _ if operators.is_some() => Cap::Unchanged,
                (None, Some(shares)) => Cap::Share(shares[index]),
                (None, None) if is_unlimited => Cap::None,
                (None, None) => Cap::Unchanged,
            };
            // Caps that shrink come first, since they make room. A share that is too large for the
            // servers should fail before smaller ones have taken what there is.
            let order = match cap {
                Cap::Configured(bytes) | Cap::Share(bytes) if Some(bytes) <= present => (0, 0),
                Cap::Share(bytes) => (2, u64::MAX - bytes),
                _ => (1, 0),
            };
            (order, stream, found, cap)
        });
        let mut changes = Vec::from_iter(changes);
        changes.sort_by_key(|&(order, ..)| order);

        let (mut is_complete, mut is_share_refused) = (true, false);
        for ((phase, _), stream, found, cap) in changes {
            let (mut cap, is_share) = (cap, matches!(cap, Cap::Share(_)));
            if phase == 2 && is_share_refused {
                cap = Cap::Unchanged;
            }
            let (is_reached, reply) = self.set(stream, found, cap).await?;
            is_complete &= is_reached;
            match reply {
                Err(refusal) if is_share && refusal.is_for_lack_of_room() => {
                    is_share_refused = true;
                    is_complete &= phase == 2;
                }
                reply => reply.map_err(|refusal| self.explain(&self.name(stream), refusal))?,
            }
        }
        Ok((is_complete, is_share_refused))
    }

    /// Also returns whether the cap that it asked for is the wanted one, and not a step towards it.
    async fn set(
        &self,
        stream: Stream,
        found: &Description,
        cap: Cap,
    ) -> Result<(bool, Reply<()>)> {
        let (layout, mut notes) = (self.layout(stream), Notes::of(&found.config));
        let (mut changes, mut is_reached) = (limits(&layout), true);
        if notes.refusal().is_some() {
            changes["max_msg_size"] = found.config["max_msg_size"].clone();
        }
        if cap != Cap::Unchanged {
            let max_bytes = match cap {
                Cap::Configured(bytes) | Cap::Share(bytes) => Some(bytes),
                _ => None,
            };
            notes.max_bytes = Layout { max_bytes, ..layout }.safe_max_bytes(&found.info());
            is_reached = notes.max_bytes == max_bytes;
            changes["max_bytes"] = or_unlimited(notes.max_bytes).into();
            changes["description"] = notes.to_string().into();
        }
        Ok((is_reached, self.try_update(stream, &found.config, changes).await?))
    }
}

/// The stream's cap, and the same once more if an operator has set it.
fn caps_of(found: &Description) -> (Option<u64>, Option<u64>) {
    let present = found.info().max_bytes;
    (present, present.filter(|_| present != Notes::of(&found.config).max_bytes))
}

fn too_little(room: Room, shortfall: Shortfall) -> StoreError {
    StoreError::Unusable(format!(
        "the account has {} of storage for each replica of weir's streams, and they need {}. Raise \
         the account's max_file, or lower the caps of other streams or in [storage].",
        ByteSize(room.total_bytes),
        ByteSize(shortfall.needed_bytes)
    ))
}
