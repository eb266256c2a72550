//! Runs that have never started, in the order in which they will.

use super::segments::Segments;
use crate::model::Rank;
use crate::throttle::{Run, Ticket};

/// A run's place in the order of its line.
pub type Place = (Rank, u64);

#[derive(Debug)]
pub enum Queue {
    /// Most lines hold one run or none, and there may be millions of them. They allocate nothing.
    Short(Option<(Run, Rank)>),
    Many(Segments),
}

impl Default for Queue {
    fn default() -> Self {
        Self::Short(None)
    }
}

impl Queue {
    pub fn len(&self) -> u64 {
        self.many().map_or(self.only().is_some().into(), Segments::len)
    }

    pub fn head(&self) -> Option<Ticket> {
        self.only().or_else(|| self.many()?.head())
    }

    pub fn insert(&mut self, run: Run, rank: Rank) {
        match self {
            Self::Short(only @ None) => *only = Some((run, rank)),
            &mut Self::Short(Some(first)) => {
                *self = Self::Many(Segments::default());
                [first, (run, rank)].into_iter().for_each(|(run, rank)| self.insert(run, rank));
            }
            Self::Many(segments) => segments.insert(run, rank),
        }
    }

    pub fn remove(&mut self, place: Place) -> Option<Ticket> {
        let (removed, left) = match self {
            Self::Short(_) => (self.get(place)?, 0),
            Self::Many(segments) => (segments.remove(place)?, segments.len()),
        };
        if left <= 1 {
            *self = Self::Short(self.many().and_then(Segments::head).map(|it| (it.run, it.rank)));
        }
        Some(removed)
    }

    pub fn get(&self, place: Place) -> Option<Ticket> {
        self.only().filter(|only| only.place() == place).or_else(|| self.many()?.get(place))
    }

    pub fn find(&self, seq: u64) -> Option<Ticket> {
        self.only().filter(|only| only.run.seq == seq).or_else(|| self.many()?.find(seq))
    }

    pub fn only_rank(&self) -> Option<Rank> {
        self.only().map(|only| only.rank).or_else(|| self.many()?.only_rank())
    }

    pub fn oldest(&self) -> Option<Ticket> {
        self.only().or_else(|| self.many()?.oldest())
    }

    pub fn newest(&self) -> Option<Ticket> {
        self.only().or_else(|| self.many()?.newest())
    }

    /// The runs at `place` and behind it.
    pub fn from(&self, place: Place) -> impl Iterator<Item = Ticket> {
        let only = self.only().filter(|only| only.place() >= place);
        only.into_iter().chain(self.many().into_iter().flat_map(move |many| many.from(place)))
    }

    pub fn nth(&self, index: usize) -> Option<Ticket> {
        self.only().filter(|_| index == 0).or_else(|| self.many()?.nth(index))
    }

    /// How many runs stand ahead of `place`, and what they will take from the throttle.
    pub fn ahead_of(&self, place: Place) -> (u64, u64) {
        let only = self.only().filter(|only| only.place() < place);
        let short = only.map_or((0, 0), |only| (1, only.charge().into()));
        self.many().map_or(short, |many| many.ahead_of(place))
    }

    fn only(&self) -> Option<Ticket> {
        let &Self::Short(Some((run, rank))) = self else { return None };
        Some(Ticket::fresh(run, rank))
    }

    fn many(&self) -> Option<&Segments> {
        if let Self::Many(segments) = self { Some(segments) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::throttle::testing::run;

    #[test]
    fn behaves_like_a_sorted_map_with_few_priorities_or_many() {
        [2, 1009].into_iter().for_each(behaves_like_a_sorted_map);
    }

    fn behaves_like_a_sorted_map(priorities: u64) {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut queue, mut model) = (Queue::default(), BTreeMap::new());
        let rank_of =
            |seq: u64| Rank { exempt: seq.is_multiple_of(11), priority: (seq % priorities) as i64 };
        for step in 1..30_000_u64 {
            let seq = if random.u8(..4) == 0 { random.u64(..step) } else { step };
            let place = (rank_of(seq), seq);
            if seq < step && random.bool() {
                assert_eq!(queue.remove(place), model.remove(&place));
            } else {
                let run = run(seq, (seq % 5) as u32);
                queue.insert(run, place.0);
                model.insert(place, Ticket::fresh(run, place.0));
            }
            assert_eq!(queue.head(), model.values().next().copied());
            if step < 20 || step % 997 == 0 {
                let charges = || model.range(..place).map(|(_, t)| u64::from(t.charge()));
                assert_eq!(queue.ahead_of(place), (charges().count() as u64, charges().sum()));
                assert!(queue.from(place).eq(model.range(place..).map(|(_, ticket)| *ticket)));
                assert_eq!(queue.find(seq), model.get(&place).copied());
                assert_eq!(
                    queue.nth(seq as usize / 2),
                    model.values().nth(seq as usize / 2).copied()
                );
                assert_eq!(queue.oldest(), model.values().min_by_key(|t| t.run.seq).copied());
                assert_eq!(queue.newest(), model.values().max_by_key(|t| t.run.seq).copied());
            }
        }
        assert_eq!(queue.len(), model.len() as u64);
        assert!(matches!(&queue, Queue::Many(many) if many.has_index() == (priorities > 2)));
        let mut by_age = Vec::from_iter(model.into_values());
        by_age.sort_by_key(|ticket| ticket.run.seq);
        for ticket in by_age {
            assert_eq!(queue.oldest(), Some(ticket));
            queue.remove(ticket.place());
        }
    }
}
