//! Whether the internal streams shrink to what the waiting runs need.

use super::judge::{Breach, Evidence, Promise};
use super::plan::SLOW;
use super::story::Story;
use crate::protocol::{Frame, IntakeChunk, Storable, Stream};
use crate::store::Stored;

/// What the two body logs of a shard may hold beside three times the waiting runs.
const SPARE_BYTES: usize = 1200 << 10;
/// A journal of more frames than this is long enough for a snapshot.
const MOST_FRAMES: usize = 700;
/// A longer duplicate window would make the seed slow.
const WINDOW_WAITED_OUT_SECS: u64 = 10;

/// While `slow_runs_wait`, those of events whose acknowledgements were lost may be among them.
pub fn is_reclaimed(story: &Story, slow_runs_wait: bool) -> Result<(), Breach> {
    let (nats, plan, shards) = (&story.cluster.nats, &story.plan, usize::from(story.plan.shards));
    let at_most = |what, found, most| Promise::Reclaims.at_most(most, found, what);
    let (evidence, chunks) = (Evidence::of(story), nats.contents(Stream::Intake));
    let unsure = story.acknowledged.iter().enumerate().filter(|(_, seq)| seq.is_none());
    let unsure = unsure
        .map(|(number, _)| number)
        .filter(|&it| slow_runs_wait && *plan.events[it].kind == SLOW);
    let waiting = evidence.missing(&[]).map(|(number, _)| number).chain(unsure);
    let waiting: usize = waiting.map(|number| plan.events[number].body(number).len()).sum();
    let bytes = chunks.iter().map(|chunk| chunk.body.len()).sum();
    at_most("bytes of chunks", bytes, 3 * waiting + shards * SPARE_BYTES)?;
    if waiting == 0 {
        let has_runs = |it: &&Stored| !IntakeChunk::decode(&it.body).unwrap().entries.is_empty();
        at_most("chunks", chunks.iter().filter(has_runs).count(), shards)?;
    }
    let journals = shards + 2 * usize::from(plan.is_limited);
    at_most("frames", story.cluster.count(Stream::Journal), journals * MOST_FRAMES)?;
    if waiting == 0 && plan.duplicate_window.as_secs() <= WINDOW_WAITED_OUT_SECS {
        at_most("events", nats.contents(Stream::Events).len(), 0)?;
    }
    Ok(())
}

pub fn has_copies(story: &Story) -> bool {
    story.cluster.nats.contents(Stream::Intake).iter().any(|it| it.subject.contains(".kept."))
}

pub fn has_snapshot(story: &Story) -> bool {
    let frames = story.cluster.nats.contents(Stream::Journal);
    frames.iter().any(|frame| Frame::decode(&frame.body).unwrap().base > 0)
}
