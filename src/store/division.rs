//! Dividing an account's storage among the streams.
//!
//! Where an account has a limit, any stream could use it up. The journal could then take no commit,
//! and no run would start or leave. So each stream gets a cap, and the caps fit the account.
//!
//! Each stream first gets its *least* cap, which keeps what it holds. Then the journal and the dead
//! letters get what they are about to need, and what remains is shared in fixed proportions.

use std::collections::BTreeMap;

use crate::protocol::Stream;

/// A message takes a little more on disk than its payload.
const MESSAGE_OVERHEAD_BYTES: u64 = 64 << 10;
/// The latest runs stay however small the room is, since a shard in doubt looks for them (G5).
const LATEST_RUNS_BYTES: u64 = 4 << 20;
/// A waiting run takes 22 bytes of the journal or more, and its dead letter has 250 bytes of headers.
const LETTER_BYTES_PER_JOURNAL_BYTE: u64 = 12;

/// Sizes are those of one replica.
pub type Caps = BTreeMap<Stream, u64>;

/// One stream, as far as the division needs to know it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holding {
    pub bytes: u64,
    /// The cap that an earlier division gave it.
    pub share: Option<u64>,
    /// The cap from `[storage]` or from an operator, which the division leaves as it is.
    pub fixed_cap: Option<u64>,
}

/// What the streams may have, for one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub total_bytes: u64,
    pub per_stream_bytes: u64,
}

pub struct Division {
    pub room: Room,
    streams: BTreeMap<Stream, Holding>,
    /// The size of the largest message.
    message: u64,
}

impl Division {
    pub fn new(room: Room, streams: BTreeMap<Stream, Holding>, max_payload: usize) -> Self {
        Self { room, streams, message: max_payload as u64 + MESSAGE_OVERHEAD_BYTES }
    }

    /// How much room the streams need at least.
    pub fn needed_bytes(&self) -> u64 {
        self.fixed_bytes().saturating_add(self.least().values().sum())
    }

    pub fn fits(&self) -> bool {
        self.needed_bytes() <= self.room.total_bytes
    }

    /// The caps of the streams that have no fixed one. If the room is too small, the journal gets
    /// all that the others can spare, since no run can leave without it.
    pub fn shares(&self) -> Caps {
        let (mut floors, free) = (self.least(), self.free_bytes());
        if !self.fits() {
            let excess = self.needed_bytes() - self.room.total_bytes;
            let Holding { bytes, share, .. } = self.streams[&Stream::Journal];
            let present = share.unwrap_or(0).max(bytes + self.message);
            floors
                .entry(Stream::Journal)
                .and_modify(|it| *it = it.saturating_sub(excess).max(present));
            return floors;
        }
        let least = floors.clone();
        for (stream, wanted) in self.wishes() {
            let spare = free - floors.values().sum::<u64>();
            // What a stream has already, it may keep. Beyond that it leaves some for the others.
            let kept = self.streams[&stream].share.unwrap_or(0);
            let most = self.room.per_stream_bytes;
            let raise = |it: &mut u64| {
                *it = wanted.min(most).clamp(*it, kept.clamp(*it + spare / 4 * 3, *it + spare))
            };
            floors.entry(stream).and_modify(raise);
        }
        let fresh = self.share_out(&floors);

        let present = |stream: &Stream| Some((*stream, self.streams[stream].share?));
        let present = Caps::from_iter(fresh.keys().filter_map(present));
        let is_good = |(stream, fresh): (&Stream, &u64)| {
            present.get(stream).is_some_and(|&cap| cap >= least[stream].max(fresh / 3 * 2))
        };
        let keeps = fresh.iter().all(is_good) && present.values().sum::<u64>() <= free;
        if keeps { present } else { fresh }
    }

    /// The least caps of the streams that have no fixed one.
    pub fn least(&self) -> Caps {
        let shared = self.streams.iter().filter(|(_, it)| it.fixed_cap.is_none());
        let least =
            |(&stream, it)| (stream, self.least_of(stream, it).min(self.room.per_stream_bytes));
        shared.map(least).collect()
    }

    fn least_of(&self, stream: Stream, &Holding { bytes, share, .. }: &Holding) -> u64 {
        // A stream that is meant to fill up keeps what it holds, but gains nothing by being full.
        let to_keep = |spare: u64| {
            (bytes + bytes / 7 + spare).min(share.unwrap_or(u64::MAX).max(bytes)).max(spare)
        };
        match stream {
            // These two shrink only by first being written to, so they always get room for that.
            Stream::Journal => (bytes + bytes / 8 + (1 << 20)).max(2 << 20),
            Stream::Cluster => bytes * 2 + (320 << 10),
            Stream::Audit => to_keep(128 << 10),
            Stream::Intake => to_keep(2 * self.message),
            Stream::Events | Stream::Dead => to_keep(self.message),
            // Whatever it holds, it gives way to the streams that runs need.
            Stream::History => self.message,
            // Old runs can go without harm.
            Stream::Runs => {
                let most = (self.free_bytes() / 2).max(LATEST_RUNS_BYTES).max(self.message);
                to_keep(self.message).min(most)
            }
        }
    }

    /// What streams should have beyond their least, the most urgent first.
    fn wishes(&self) -> Vec<(Stream, u64)> {
        let half = self.free_bytes() / 2;
        let present = |stream| self.streams[&stream].share.unwrap_or(0);
        let [journal, intake, dead] =
            [Stream::Journal, Stream::Intake, Stream::Dead].map(|it| self.streams[&it].bytes);
        // Every waiting run may be cancelled, and must then find room for its letter. During the
        // cancel, only the intake still shows how many letters are to come.
        let most_letters = 2 * dead + intake * LETTER_BYTES_PER_JOURNAL_BYTE;
        let mut wishes = vec![(Stream::Dead, most_letters.min(half).min(present(Stream::Dead)))];

        // JetStream meets a lower cap by removing messages, and these two can grow in the moment
        // between looking at them and lowering it. So they keep their caps unless the room has shrunk.
        let inputs = [Stream::Events, Stream::Intake].map(|it| (it, present(it)));
        if inputs.iter().map(|(_, cap)| cap).sum::<u64>() <= half {
            wishes.extend(inputs);
        }
        wishes.push((Stream::Journal, (6 * journal).min(half)));
        // The journal tells how many runs wait, unless it is mostly keys and so outweighs the intake.
        let letters = intake + journal.min(intake) * LETTER_BYTES_PER_JOURNAL_BYTE;
        wishes.push((Stream::Dead, (2 * dead + letters / 2 * 3).min(half)));
        wishes
    }

    /// Gives each stream its proportion of some whole, or its floor if that is more. Together they
    /// take three quarters of the room if that is enough, and leave the rest to the account's other users.
    fn share_out(&self, floors: &Caps) -> Caps {
        let (free, needed) = (self.free_bytes(), floors.values().sum::<u64>());
        let taken = (free / 4 * 3).max(needed + (free - needed) / 2);
        let caps = |whole: u64| {
            floors.iter().map(move |(&stream, &floor)| {
                let proportion = whole / 100 * share_in_percent(stream);
                (stream, proportion.min(self.room.per_stream_bytes).max(floor))
            })
        };
        let (mut whole, mut too_much) = (0, 1 << 60);
        while too_much - whole > 1 {
            let middle = u64::midpoint(whole, too_much);
            match caps(middle).map(|(_, cap)| cap).sum::<u64>() <= taken {
                true => whole = middle,
                false => too_much = middle,
            }
        }
        caps(whole).collect()
    }

    pub fn fixed_cap(&self, stream: Stream) -> Option<u64> {
        self.streams[&stream].fixed_cap
    }

    pub fn fixed_bytes(&self) -> u64 {
        self.streams.values().filter_map(|it| it.fixed_cap).fold(0, u64::saturating_add)
    }

    fn free_bytes(&self) -> u64 {
        self.room.total_bytes.saturating_sub(self.fixed_bytes())
    }
}

fn share_in_percent(stream: Stream) -> u64 {
    match stream {
        Stream::Intake | Stream::Dead => 30,
        Stream::Runs => 15,
        Stream::Events => 12,
        Stream::Journal | Stream::History => 10,
        Stream::Cluster => 2,
        Stream::Audit => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn new_streams(total_bytes: u64) -> Division {
        let streams = BTreeMap::from(Stream::ALL.map(|stream| (stream, Holding::default())));
        Division::new(Room { total_bytes, per_stream_bytes: u64::MAX }, streams, MIB as usize)
    }

    impl Division {
        fn of(&mut self, stream: Stream) -> &mut Holding {
            self.streams.get_mut(&stream).unwrap()
        }

        /// Gives the streams their shares, and returns those.
        fn settle(&mut self) -> Caps {
            let shares = self.shares();
            shares.iter().for_each(|(&stream, &cap)| self.of(stream).share = Some(cap));
            shares
        }
    }

    #[test]
    fn new_streams_share_three_quarters() {
        let shares = new_streams(4000 * MIB).shares();
        assert_eq!(
            Stream::ALL.map(|it| shares[&it].div_ceil(MIB)),
            [60, 300, 900, 450, 900, 30, 360]
        );
        assert!(!new_streams(7 * MIB).fits() && new_streams(8 * MIB).fits());
    }

    #[test]
    fn a_full_stream_gains_nothing_and_a_growing_journal_does() {
        let mut division = new_streams(1000 * MIB);
        let before = division.settle();
        for stream in [Stream::Events, Stream::Runs, Stream::Audit] {
            division.of(stream).bytes = before[&stream];
        }
        assert_eq!(division.shares(), before);
        division.of(Stream::Journal).bytes = 25 * MIB;
        let after = division.settle();
        assert_eq!(after[&Stream::Journal], 150 * MIB);
        assert!([Stream::Events, Stream::Intake].iter().all(|it| after[it] >= before[it]));
    }

    #[test]
    fn dead_letters_get_room_for_the_backlog_and_grow_to_half_of_the_room() {
        let mut division = new_streams(1000 * MIB);
        division.settle();
        (division.of(Stream::Intake).bytes, division.of(Stream::Journal).bytes) =
            (50 * MIB, 30 * MIB);
        let for_backlog = division.settle()[&Stream::Dead];
        assert!(for_backlog >= 360 * MIB);
        division.of(Stream::Journal).bytes = 0;
        assert!(division.settle()[&Stream::Dead] >= for_backlog);

        let mut division = new_streams(1000 * MIB);
        for _ in 0..20 {
            division.of(Stream::Dead).bytes = division.settle()[&Stream::Dead];
        }
        assert!((400 * MIB..=500 * MIB).contains(&division.shares()[&Stream::Dead]));
    }

    #[test]
    fn old_runs_give_way_in_an_account_that_they_have_filled() {
        let mut division = new_streams(1000 * MIB);
        division.of(Stream::Runs).bytes = 990 * MIB;
        assert_eq!(division.shares()[&Stream::Runs], 500 * MIB);
    }

    #[test]
    fn the_journal_gets_the_last_of_the_room() {
        let mut division = new_streams(16 * MIB);
        division.settle();
        division.of(Stream::Journal).bytes = 9 * MIB;
        assert!(!division.fits());
        assert_eq!(division.shares().values().sum::<u64>(), 16 * MIB);
    }

    #[test]
    fn caps_fit_the_room_lose_nothing_and_then_stay() {
        let mut divisions = 0;
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let total = rng.u64(8 * MIB..(16 * MIB) << (seed % 20));
            let mut division = new_streams(total);
            for holding in division.streams.values_mut() {
                let bytes = if rng.bool() { rng.u64(..total / 5) } else { 0 };
                let mut cap =
                    |chance| (rng.u8(..chance) == 0).then(|| bytes + rng.u64(..total / 4));
                *holding = Holding { bytes, share: cap(2), fixed_cap: cap(8) };
            }
            for (stream, &cap) in &division.shares() {
                let Holding { bytes, fixed_cap, .. } = division.streams[stream];
                assert!(
                    fixed_cap.is_none() && (cap >= bytes || *stream == Stream::Runs),
                    "seed {seed}"
                );
            }
            if division.fits() {
                assert!(
                    division.settle().values().sum::<u64>() <= division.free_bytes(),
                    "seed {seed}"
                );
                for _ in 0..3 {
                    division.settle();
                }
                assert_eq!(division.settle(), division.shares(), "seed {seed}");
                divisions += 1;
            }
        }
        assert!(divisions > 1000);
    }
}
