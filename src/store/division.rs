//! Dividing an account's storage among the streams.
//!
//! Where an account has a limit, any stream could use it up. The journal could then take no commit,
//! and no run would start or leave. So each stream gets a cap, and the caps fit the account.

use crate::protocol::Stream;

/// The streams share three quarters of the room. The rest is for the account's other users.
const TAKEN: (u64, u64) = (3, 4);
/// A message takes a little more on disk than its payload.
const MESSAGE_OVERHEAD_BYTES: u64 = 64 << 10;

/// One stream, as far as the division needs to know it. Sizes are those of one replica.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    pub stream: Stream,
    pub bytes: u64,
    /// The cap that an earlier division gave it.
    pub divided_cap: Option<u64>,
    /// The cap from `[storage]` or from an operator, which the division leaves as it is.
    pub fixed_cap: Option<u64>,
}

/// What the streams may have, for one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub total_bytes: u64,
    pub per_stream_bytes: u64,
}

/// The room is too small, and would have to be this large.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shortfall {
    pub needed_bytes: u64,
}

/// A cap for each of the streams, in their order.
pub fn divide(room: Room, streams: &[Holding], max_payload: usize) -> Result<Vec<u64>, Shortfall> {
    let message = max_payload as u64 + MESSAGE_OVERHEAD_BYTES;
    let fixed: u64 = streams.iter().filter_map(|it| it.fixed_cap).fold(0, u64::saturating_add);
    let free = room.total_bytes.saturating_sub(fixed);
    let least = |it: &Holding| it.least_cap(message, free).min(room.per_stream_bytes);
    let divided = || streams.iter().filter(|it| it.fixed_cap.is_none());
    let needed: u64 = divided().map(least).sum();
    if needed > free || fixed > room.total_bytes {
        return Err(Shortfall { needed_bytes: needed.saturating_add(fixed) });
    }

    // Each stream gets its share of `whole`, or its least if that is more. So `whole` is the
    // largest amount for which the caps still add up to what is taken.
    let cap = |it: &Holding, whole: u64| {
        (whole / 100 * share_in_percent(it.stream)).max(least(it)).min(room.per_stream_bytes)
    };
    let taken = (free / TAKEN.1 * TAKEN.0).max(needed + (free - needed) / 2);
    let (mut whole, mut too_much) = (0, 1 << 60);
    while too_much - whole > 1 {
        let middle = u64::midpoint(whole, too_much);
        match divided().map(|it| cap(it, middle)).sum::<u64>() <= taken {
            true => whole = middle,
            false => too_much = middle,
        }
    }

    // Lowering a cap is the one risky step, so the present caps stay while they are good enough.
    let is_good = |it: &Holding| it.divided_cap >= Some(least(it).max(cap(it, whole) / 3 * 2));
    let keeps =
        divided().all(is_good) && divided().filter_map(|it| it.divided_cap).sum::<u64>() <= free;
    let chosen = |it: &Holding| it.fixed_cap.or(it.divided_cap.filter(|_| keeps));
    Ok(streams.iter().map(|it| chosen(it).unwrap_or_else(|| cap(it, whole))).collect())
}

/// Dead letters get as much as waiting runs, so that a cancelled backlog has room there.
fn share_in_percent(stream: Stream) -> u64 {
    match stream {
        Stream::Intake | Stream::Dead => 30,
        Stream::Runs => 15,
        Stream::Events => 12,
        Stream::Journal => 10,
        Stream::Cluster => 2,
        Stream::Audit => 1,
    }
}

impl Holding {
    /// `message` is the size of the largest message, and `free` the room that is being divided.
    fn least_cap(&self, message: u64, free: u64) -> u64 {
        // A stream that is meant to fill up keeps what it holds, but gains nothing by being full.
        let to_keep = |spare: u64| {
            let wanted = self.bytes + self.bytes / 7 + spare;
            wanted.min(self.divided_cap.unwrap_or(u64::MAX).max(self.bytes)).max(spare)
        };
        match self.stream {
            // These two must never fill, so they grow at the cost of the others.
            Stream::Journal => self.bytes + self.bytes / 2 + (2 << 20),
            Stream::Cluster => self.bytes * 2 + (320 << 10),
            Stream::Audit => to_keep(128 << 10),
            Stream::Intake => to_keep(2 * message),
            Stream::Events | Stream::Dead => to_keep(message),
            // Old runs are the only thing that can go without harm.
            Stream::Runs => to_keep(message).min(free / 2).max(message),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn empty() -> [Holding; 7] {
        Stream::ALL.map(|stream| Holding { stream, bytes: 0, divided_cap: None, fixed_cap: None })
    }

    fn caps(total_bytes: u64, streams: &[Holding]) -> Result<Vec<u64>, Shortfall> {
        divide(Room { total_bytes, per_stream_bytes: u64::MAX }, streams, MIB as usize)
    }

    fn find(streams: &mut [Holding], stream: Stream) -> &mut Holding {
        streams.iter_mut().find(|it| it.stream == stream).unwrap()
    }

    fn settle(total_bytes: u64, streams: &mut [Holding]) {
        for (cap, stream) in caps(total_bytes, streams).unwrap().into_iter().zip(streams) {
            stream.divided_cap = Some(cap);
        }
    }

    #[test]
    fn new_streams_share_three_quarters() {
        let in_mib = caps(4000 * MIB, &empty()).unwrap().into_iter().map(|it| it.div_ceil(MIB));
        assert_eq!(Vec::from_iter(in_mib), [60, 300, 900, 450, 900, 30, 360]);
        let needed = caps(5 * MIB, &empty()).unwrap_err().needed_bytes;
        assert!(caps(needed, &empty()).is_ok() && needed < 8 * MIB);
    }

    #[test]
    fn a_full_stream_gains_nothing_and_a_growing_journal_does() {
        let mut streams = empty();
        settle(1000 * MIB, &mut streams);
        let before = caps(1000 * MIB, &streams).unwrap();
        for stream in [Stream::Events, Stream::Intake, Stream::Runs, Stream::Dead, Stream::Audit] {
            let full = find(&mut streams, stream);
            full.bytes = full.divided_cap.unwrap();
        }
        assert_eq!(caps(1000 * MIB, &streams).unwrap(), before);
        find(&mut streams, Stream::Journal).bytes = 70 * MIB;
        settle(1000 * MIB, &mut streams);
        assert!(find(&mut streams, Stream::Journal).divided_cap > Some(105 * MIB));
    }

    #[test]
    fn old_runs_give_way_in_an_account_that_they_have_filled() {
        let mut streams = empty();
        find(&mut streams, Stream::Runs).bytes = 990 * MIB;
        settle(1000 * MIB, &mut streams);
        assert_eq!(find(&mut streams, Stream::Runs).divided_cap, Some(500 * MIB));
    }

    #[test]
    fn caps_fit_the_room_lose_nothing_and_then_stay() {
        let mut divisions = 0;
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let total = rng.u64(8 * MIB..16 * MIB << (seed % 20));
            let mut streams = empty().map(|holding| {
                let bytes = if rng.bool() { rng.u64(..total / 5) } else { 0 };
                let mut cap =
                    |chance| (rng.u8(..chance) == 0).then(|| bytes + rng.u64(..total / 4));
                Holding { bytes, divided_cap: cap(2), fixed_cap: cap(8), ..holding }
            });
            let Ok(first) = caps(total, &streams) else { continue };
            assert!(first.iter().sum::<u64>() <= total, "seed {seed}");
            for (it, &cap) in streams.iter().zip(&first) {
                assert!(cap >= it.bytes || it.stream == Stream::Runs, "seed {seed}: {it:?}");
                assert!(it.fixed_cap.is_none_or(|fixed| fixed == cap), "seed {seed}");
            }
            settle(total, &mut streams);
            settle(total, &mut streams);
            let settled = Vec::from_iter(streams.iter().filter_map(|it| it.divided_cap));
            assert_eq!(caps(total, &streams), Ok(settled), "seed {seed}");
            divisions += 1;
        }
        assert!(divisions > 1000);
    }
}
