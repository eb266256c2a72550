//! Giving the streams their ages and caps.
//!
//! A stream's cap is the one in `[storage]`, or else one that an operator has set on the stream, or
//! else its share of an account that has a limit. Otherwise it has none, except for the
//! history, which always has one.

use bytesize::ByteSize;

use super::api::{Description, Reply};
use super::notes::Notes;
use super::old_servers::holds_caps;
use super::socket::lock;
use super::streams::{Streams, limits, or_unlimited};
use super::survey::Survey;
use crate::protocol::Stream;
use crate::store::division::{Caps, Division, Holding, Room};
use crate::store::layout::Layout;
use crate::store::{Reconfigured, Result, StoreError};

/// An account may promise more than its servers have, so the history's first cap is modest. It
/// lasts until the router has divided the account anew, which takes a second.
const FIRST_HISTORY_BYTES: u64 = 64 << 20;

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

impl Cap {
    fn bytes(self) -> Option<u64> {
        match self {
            Self::Configured(bytes) | Self::Share(bytes) => Some(bytes),
            Self::Unchanged | Self::None => None,
        }
    }
}

/// How far the caps have come. A later variant outweighs an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Progress {
    Done,
    /// JetStream had no room for a higher share.
    RaiseRefused,
    /// A cap can come down only as its stream empties.
    Descending,
    /// JetStream refuses even a lower cap while the caps add up to more than the account allows.
    LoweringRefused,
}

impl Streams<'_> {
    pub async fn reconfigure(&self) -> Result<Reconfigured> {
        loop {
            let survey = self.survey().await?;
            // The other streams must keep their limits even if the history cannot be created.
            if let Some(stream) = survey.missing().into_iter().find(|&it| it != Stream::History) {
                return Err(self.does_not_exist(stream));
            }
            survey.existing().try_for_each(|(_, found)| found.require_leader())?;
            self.jetstream.learn_max_payload(survey.found(Stream::Events));
            let Some(division) = self.divide_existing(&survey) else {
                let are_set = self.set_all(&survey, None).await? == Progress::Done;
                return Ok(Reconfigured { are_set, ..Reconfigured::default() });
            };
            let mut shares = division.shares();
            if division.fits() {
                // `waiting_max_bytes` gives the intake a cap only in an account that needs one.
                shares.extend(division.fixed_cap(Stream::Intake).map(|cap| (Stream::Intake, cap)));
            } else {
                // Caps in [storage] may take the whole account. A stream without a cap then fares
                // better than one with its least.
                shares.retain(|&stream, _| survey.cap(stream).is_some());
            }
            let mut progress = self.set_all(&survey, Some(&shares)).await?;
            if progress == Progress::LoweringRefused {
                // A larger step may get below the limit. The next division raises the caps again.
                let mut least = division.least();
                least.retain(|&stream, &mut least| survey.cap(stream) > Some(least));
                progress = self
                    .set_all(&self.survey().await?, Some(&least))
                    .await?
                    .max(Progress::Descending);
            }
            let shortage = match progress {
                Progress::LoweringRefused => Some(over_the_limit(&survey, division.room)),
                _ if !division.fits() => Some(too_little(&division)),
                Progress::RaiseRefused => {
                    self.try_half_of(division.room, &survey);
                    continue;
                }
                Progress::Descending | Progress::Done => None,
            };
            return Ok(Reconfigured { are_set: progress == Progress::Done, shares, shortage });
        }
    }

    /// The cap with which a missing stream is created. `reconfigure` gives it its share later.
    pub(super) fn first_cap(
        &self,
        survey: &Survey,
        stream: Stream,
        replicas: usize,
    ) -> Option<u64> {
        let share = || {
            let Room { total_bytes, per_stream_bytes } = self.room(survey, replicas)?;
            let message = self.api.connection.max_payload() as u64;
            if survey.is_new() {
                return Some(message.min(per_stream_bytes));
            }
            let unreserved = total_bytes.saturating_sub(survey.caps_bytes());
            if stream == Stream::History {
                let share = *self.divide(survey, replicas)?.shares().get(&stream)?;
                return Some(share.min(unreserved).min(FIRST_HISTORY_BYTES).max(message));
            }
            // A server that could not reserve a stream's cap at its start still has its files, and
            // would cut them down to a small cap.
            let part = (unreserved / survey.missing().len() as u64).max(message);
            let needs_cap = survey.account.as_ref()?.allowance(replicas)?.requires_caps();
            needs_cap.then_some(part.min(per_stream_bytes))
        };
        self.layout(stream).max_bytes.or_else(share)
    }

    /// What the caps would add up to, if the account needs the streams to have caps.
    pub(super) fn caps_bytes(&self, survey: &Survey, replicas: usize) -> Result<Option<u64>> {
        match self.divide(survey, replicas) {
            Some(division) if !division.fits() => Err(StoreError::Unusable(too_little(&division))),
            Some(division) => {
                Ok(Some(division.fixed_bytes() + division.shares().values().sum::<u64>()))
            }
            None => Ok(None),
        }
    }

    /// `None` if the account's streams need no caps, or if its limits are not known.
    fn divide(&self, survey: &Survey, replicas: usize) -> Option<Division> {
        let mut room = self.room(survey, replicas)?;
        let overpromise = *lock(&self.jetstream.overpromise);
        if let Some(it) = overpromise.filter(|it| room.total_bytes / 2 < it.promised_bytes) {
            room.total_bytes = room.total_bytes.min(it.tried_bytes);
        }
        let holding = |stream| {
            let (layout, operators) = (self.layout(stream), survey.operators_cap(stream));
            let for_waiting = layout.needed_bytes.map(|bytes| bytes.min(room.per_stream_bytes));
            Holding {
                bytes: survey.found(stream).map_or(0, |found| found.info().bytes),
                share: survey.cap(stream).filter(|_| operators.is_none()),
                fixed_cap: layout.max_bytes.or(operators).or(for_waiting),
            }
        };
        let holdings = survey.needed.iter().map(|&stream| (stream, holding(stream)));
        Some(Division::new(room, holdings.collect(), self.api.connection.max_payload()))
    }

    fn room(&self, survey: &Survey, replicas: usize) -> Option<Room> {
        let ours = Vec::from_iter(survey.existing().map(|(_, found)| found));
        let allowance = survey.account.as_ref()?.allowance(replicas)?;
        // On an old server a full account is the lesser harm, since it loses nothing.
        let gets_caps =
            allowance.requires_caps() || holds_caps(&self.api.connection.socket.server_info());
        allowance.room_for(&ours).filter(|_| gets_caps)
    }

    /// Streams that are about to get more replicas need caps that the account can then still hold.
    fn divide_existing(&self, survey: &Survey) -> Option<Division> {
        let present = survey.replicas()?;
        let shares_one_limit = !survey.account.as_ref()?.has_tiers();
        let ahead = self.divide(survey, self.replicas().max(present));
        ahead.filter(|it| shares_one_limit && it.fits()).or_else(|| self.divide(survey, present))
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

    /// `shares` is `None` if the account has no limit, or has not told its limits.
    fn wanted_cap(&self, survey: &Survey, stream: Stream, shares: Option<&Caps>) -> Cap {
        match (self.layout(stream).max_bytes, shares) {
            (Some(configured), _) => Cap::Configured(configured),
            _ if survey.operators_cap(stream).is_some() => Cap::Unchanged,
            (None, Some(shares)) => {
                shares.get(&stream).map_or(Cap::Unchanged, |&it| Cap::Share(it))
            }
            (None, None) if survey.account.is_some() && stream != Stream::History => Cap::None,
            (None, None) => Cap::Unchanged,
        }
    }

    async fn set_all(&self, survey: &Survey, shares: Option<&Caps>) -> Result<Progress> {
        let mut changes = Vec::from_iter(survey.existing().map(|(stream, found)| {
            let cap = self.wanted_cap(survey, stream, shares);
            let present = i128::from(survey.cap(stream).unwrap_or(0));
            let growth = cap.bytes().map_or(0, |bytes| i128::from(bytes) - present);
            (stream, found, cap, growth)
        }));
        // The caps that shrink make room, so they come first. Then come the configured ones. A share
        // that is too large for the servers should fail before smaller ones have taken what there is.
        changes.sort_by_key(|&(_, _, cap, growth)| {
            (growth > 0, growth > 0 && matches!(cap, Cap::Share(_)), -growth.abs())
        });

        let (mut progress, mut may_raise) = (Progress::Done, true);
        for (stream, found, cap, growth) in changes {
            let raises_share = growth > 0 && matches!(cap, Cap::Share(_));
            let cap = if raises_share && !may_raise { Cap::Unchanged } else { cap };
            progress = progress.max(match self.set(stream, found, cap).await? {
                Ok(progress) => progress,
                Err(refusal) if refusal.is_for_lack_of_room() && raises_share => {
                    may_raise = false;
                    Progress::RaiseRefused
                }
                Err(refusal)
                    if refusal.is_for_lack_of_room() && growth <= 0 && shares.is_some() =>
                {
                    Progress::LoweringRefused
                }
                Err(refusal) => return Err(self.explain(&self.name(stream), refusal)),
            });
        }
        Ok(progress)
    }

    async fn set(&self, stream: Stream, found: &Description, cap: Cap) -> Result<Reply<Progress>> {
        let (layout, mut notes) = (self.layout(stream), Notes::of(&found.config));
        let (mut changes, mut progress) = (limits(&layout), Progress::Done);
        if notes.refusal().is_some() {
            changes["max_msg_size"] = found.config["max_msg_size"].clone();
        }
        if cap != Cap::Unchanged {
            let max_bytes = cap.bytes();
            notes.max_bytes = Layout { max_bytes, ..layout }.safe_max_bytes(&found.info());
            if notes.max_bytes != max_bytes {
                progress = Progress::Descending;
            }
            changes["max_bytes"] = or_unlimited(notes.max_bytes).into();
            changes["description"] = notes.to_string().into();
        }
        Ok(self.try_update(stream, &found.config, changes).await?.map(|()| progress))
    }
}

fn too_little(division: &Division) -> String {
    format!(
        "the account has {} of storage for each replica of weir's streams, and they need {}. Raise \
         the account's max_file, lower the caps of other streams or in [storage], or lower \
         --max-payload.",
        ByteSize(division.room.total_bytes),
        ByteSize(division.needed_bytes())
    )
}

fn over_the_limit(survey: &Survey, room: Room) -> String {
    let (caps, room) = (ByteSize(survey.caps_bytes()), ByteSize(room.total_bytes));
    format!(
        "the streams' caps add up to {caps} and the account has {room} for them, so JetStream \
         refuses to change any stream. Raise the account's limit to {caps} for each replica, and \
         then lower it by a quarter at a time."
    )
}
