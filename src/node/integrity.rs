//! Whether the KV bucket, the journal and the intake belong together.
//!
//! Each of the three refers to sequences of the others. If one is deleted, purged or restored
//! alone, going on would skip some runs and repeat others. So the events stream then refuses new
//! events, and the node serves nothing until an operator has mended the streams.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::time::sleep;

use super::clock::Clock;
use super::documents::{self, Versioned};
use super::retention::Retention;
use super::retrying_store::StaleLeaderWait;
use super::role::Assignment;
use super::{Context, Halt, RetryingStore, audit, events, health, journal};
use crate::cluster::{Role, Roster, ShardId};
use crate::protocol::{Checkpoint, Frame, IntakeChunk, Storable, StoredConfig, Stream};
use crate::store::{Select, StoreError, Stored};
use crate::throttle::BodyLog;

/// A look costs seven calls. docs/backup.md promises to notice a replaced stream in about this
/// time.
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// A missing stream is created again after so many failed looks in a row, or about 5 seconds. That
/// gives an operator who has just deleted the stream the time to restore it.
const FAILURES_BEFORE_CREATING: u32 = 3;
const STATE: [Stream; 3] = [Stream::Cluster, Stream::Journal, Stream::Intake];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Damage {
    /// The first stream lacks something that the second refers to.
    Lacks(Stream, Stream),
    /// The journal and the intake are both new, which is how an operator gives up the waiting runs.
    StartedOver,
}

/// Checks all shards for a node that is about to join, and ends any refusal of events.
pub async fn check_all(nats: &RetryingStore) -> Result<(), Halt> {
    let roster = documents::load::<Roster>(nats).await?;
    check(nats, &Vec::from_iter(ShardId::all(roster.map_or(0, |it| it.value.shards())))).await?;
    nats.set_up(|| nats.once().refuse_events(None)).await
}

/// Must come before a role's first write, which could make a new stream look like the old one.
pub async fn check_role(Assignment { context, role, .. }: &Assignment) -> Result<(), Halt> {
    let shards = match *role {
        Role::Shard(shard) => vec![shard],
        Role::Router => ShardId::all(context.shards).collect(),
        Role::Pool(_) => Vec::new(),
    };
    let known = context.roster.borrow().seq;
    let (roster, ()) =
        tokio::try_join!(biased; context.refresh_roster(), check(&context.nats, &shards))?;
    // If the KV bucket has gone back, the assignment came from a roster that no longer exists.
    if roster.seq < known { Err(Halt::Replaced) } else { Ok(()) }
}

/// Creates missing streams. Ends with [`Halt::Mismatch`] if the last sequence of the KV bucket, the
/// journal or the intake goes back.
pub async fn watch(context: Arc<Context>, retention: Arc<Retention>) -> Result<(), Halt> {
    let (nats, mut reached, mut failed_looks) = (&context.nats, [0; STATE.len()], 0);
    loop {
        // A stream may grow and be replaced between two looks. The checkpoint and the roster then
        // show how far it had come.
        let Checkpoint { journal_seq, intake_seq, .. } = context.checkpoint();
        let referred_to = [context.roster.borrow().seq, journal_seq, intake_seq];
        let infos = join_all(Stream::ALL.map(|stream| nats.once().info(stream))).await;
        failed_looks = if infos.iter().all(Result::is_ok) { 0 } else { failed_looks + 1 };
        let mut refusal = None;
        if failed_looks >= FAILURES_BEFORE_CREATING
            && let storage = retention.for_streams(context.config().config.storage)
            && let Err(error) = nats.once().provision(&storage).await
        {
            nats.note(&error);
            refusal = matches!(error, StoreError::Unusable(_)).then(|| error.to_string());
        }
        context.set_warning("streams", refusal);
        for (stream, info) in Stream::ALL.into_iter().zip(infos) {
            nats.health().note(health::Call::Info, stream, &info);
            info.iter().for_each(|&info| nats.learn_stream(stream, info));
            let index = STATE.iter().position(|&it| it == stream);
            let (Some(index), Ok(info)) = (index, info) else { continue };
            let highest = &mut reached[index];
            *highest = referred_to[index].max(*highest);
            if info.last_seq < *highest && !nats.has_reached(stream, *highest).await {
                context.refresh_roster().await?;
                let name = nats.names().stream(stream);
                return Err(Halt::Mismatch(format!("{name} was deleted or restored")));
            }
            *highest = info.last_seq.max(*highest);
        }
        sleep(WATCH_INTERVAL).await;
    }
}

async fn check(nats: &RetryingStore, shards: &[ShardId]) -> Result<(), Halt> {
    let mut stale_leader = StaleLeaderWait::new(nats);
    while let Some(damage) = find_damage(nats, shards).await? {
        match damage {
            _ if stale_leader.lasts().await => {}
            Damage::StartedOver => start_over(nats).await?,
            Damage::Lacks(lacking, referring) => {
                let why = explain(nats, lacking, referring);
                nats.set_up(|| nats.once().refuse_events(Some(&why))).await?;
                return Err(Halt::Mismatch(why));
            }
        }
    }
    Ok(())
}

/// Reads each reference before the thing that it refers to, since other nodes write meanwhile.
pub(super) async fn find_damage(
    nats: &RetryingStore,
    shards: &[ShardId],
) -> Result<Option<Damage>, Halt> {
    let heads = try_join_all(shards.iter().map(|&shard| ShardHead::read(nats, shard)));
    let (checkpoint, heads) = tokio::try_join!(biased; events::checkpoint(nats), heads)?;
    let (journal, intake) =
        tokio::join!(biased; nats.info(Stream::Journal), nats.info(Stream::Intake));
    let (roster, config) = tokio::try_join!(biased;
        documents::load::<Roster>(nats),
        documents::load::<StoredConfig>(nats)
    )?;

    let (epoch, config_seq) = (roster.map(|it| it.value.epoch()), config.map(|it| it.seq));
    let has_lost_journal = journal.last_seq < checkpoint.journal_seq;
    let has_lost_intake = intake.last_seq < checkpoint.intake_seq;
    let are_both_new = journal.last_seq == 0 && intake.last_seq == 0;
    let journal_is_newer = |ShardHead { frame, .. }: &ShardHead| {
        frame.as_ref().is_some_and(|it| Some(it.epoch) > epoch || Some(it.config_seq) > config_seq)
    };
    let intake_is_newer = |head: &ShardHead| head.last_chunk.as_ref().map(|it| it.epoch) > epoch;
    let findings = [
        (are_both_new && (has_lost_journal || has_lost_intake), Damage::StartedOver),
        (has_lost_intake, Damage::Lacks(Stream::Intake, Stream::Cluster)),
        (has_lost_journal, Damage::Lacks(Stream::Journal, Stream::Cluster)),
        (
            (epoch.is_none() && journal.messages > 0) || heads.iter().any(journal_is_newer),
            Damage::Lacks(Stream::Cluster, Stream::Journal),
        ),
        (
            (epoch.is_none() && intake.messages > 0) || heads.iter().any(intake_is_newer),
            Damage::Lacks(Stream::Cluster, Stream::Intake),
        ),
        (
            heads.iter().any(|head| !head.is_continuous),
            Damage::Lacks(Stream::Intake, Stream::Journal),
        ),
    ];
    Ok(findings.into_iter().find_map(|(is_found, damage)| is_found.then_some(damage)))
}

/// Where one shard stands in the journal and in the intake.
struct ShardHead {
    frame: Option<Frame>,
    last_chunk: Option<IntakeChunk>,
    /// Whether the intake goes on from the last chunk that the journal has taken in.
    is_continuous: bool,
}

impl ShardHead {
    async fn read(nats: &RetryingStore, shard: ShardId) -> Result<Self, Halt> {
        let frame = journal::last_frame(nats, shard).await?.map(|(_, frame)| frame);
        let taken = frame.as_ref().map_or(Some(0), |frame| frame.intake_seq);
        let body_log = nats.names().body_log(BodyLog::Intake, shard);
        let (next, last) = tokio::join!(biased;
            nats.get(Stream::Intake, Select::Next(&body_log, taken.unwrap_or(0))),
            nats.get(Stream::Intake, Select::Last(&body_log))
        );
        let head = |chunk: Stored| IntakeChunk::decode(&chunk.body);
        let is_continuous = match taken {
            None => true,
            Some(0) => next.map(head).transpose()?.is_none_or(|first| first.previous == 0),
            // A shard keeps that chunk until it has taken in another.
            Some(taken) => next.is_some_and(|chunk| chunk.seq == taken),
        };
        // A live shard may have gone on since its frame was read, and removed that chunk.
        let has_gone_on = async || {
            let latest = journal::last_frame(nats, shard).await?;
            Ok::<_, Halt>(latest.is_some_and(|(_, frame)| frame.intake_seq > taken))
        };
        let is_continuous = is_continuous || has_gone_on().await?;
        Ok(Self { frame, last_chunk: last.map(head).transpose()?, is_continuous })
    }
}

async fn start_over(nats: &RetryingStore) -> Result<(), Halt> {
    let Some(Versioned { seq, value }) = documents::load(nats).await? else { return Ok(()) };
    let next = Checkpoint { intake_seq: 0, journal_seq: 0, ..value };
    match documents::replace(nats, seq, next).await {
        Ok(_) => {
            let [journal, intake] =
                [Stream::Journal, Stream::Intake].map(|it| nats.names().stream(it));
            let loss = format!(
                "{journal} and {intake} were deleted, and with them the waiting runs, the pauses \
                 and what keys and limits had spent"
            );
            audit::record_loss(nats, Clock::set_by(nats).await.now(), loss).await;
            Ok(())
        }
        Err(Halt::Replaced) => Ok(()),
        Err(halt) => Err(halt),
    }
}

fn explain(nats: &RetryingStore, lacking: Stream, referring: Stream) -> String {
    let [bucket, journal, intake] = STATE.map(|stream| nats.names().stream(stream));
    let and_bucket = if lacking == Stream::Cluster { format!("{bucket}, ") } else { String::new() };
    let [lacking, referring] = [lacking, referring].map(|stream| nats.names().stream(stream));
    format!(
        "{lacking} lacks what {referring} refers to, so one of them was deleted, purged or \
         restored alone. Stop the nodes and restore all of the namespace's streams from one \
         backup. Or give up the waiting runs, and delete {and_bucket}{journal} and {intake}."
    )
}
