//! Runs that have never started, in the order in which they will.

use super::segments::Segments;
use crate::model::{EventPosition, PartitionSet, Rank, Selector, Tags};
use crate::throttle::{Place, Run, RunInfo};

/// What stands ahead of a place in a line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ahead {
    pub runs: u64,
    /// What those runs will take from the throttle.
    pub units: u64,
}

impl Ahead {
    pub fn and(self, run: Run) -> Self {
        Self { runs: self.runs + 1, units: self.units + u64::from(run.charge()) }
    }
}

#[derive(Debug)]
pub enum Queue {
    /// Most lines hold one run or none, and there may be millions of them. They allocate nothing
    /// but their tags, if they have any.
    Short(Option<(RunInfo, Rank, PartitionSet, Option<Box<Tags>>)>),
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

    pub fn head(&self) -> Option<Run> {
        self.only().or_else(|| self.many()?.head())
    }

    pub fn insert(&mut self, run: Run) {
        if let Self::Many(segments) = self {
            segments.insert(run);
        } else if let Some(first) = self.only() {
            *self = Self::Many(Segments::default());
            [first, run].into_iter().for_each(|run| self.insert(run));
        } else {
            *self = Self::short(Some(run));
        }
    }

    pub fn remove(&mut self, place: Place) -> Option<Run> {
        let (removed, remaining) = match self {
            Self::Short(_) => (self.get(place)?, 0),
            Self::Many(segments) => (segments.remove(place)?, segments.len()),
        };
        if remaining <= 1 {
            *self = Self::short(self.many().and_then(Segments::head));
        }
        Some(removed)
    }

    pub fn get(&self, place: Place) -> Option<Run> {
        self.only().filter(|only| only.place() == place).or_else(|| self.many()?.get(place))
    }

    pub fn find(&self, event: EventPosition) -> Option<Run> {
        self.only().filter(|only| only.event() == event).or_else(|| self.many()?.find(event))
    }

    pub fn only_rank(&self) -> Option<Rank> {
        self.only().map(|only| only.rank).or_else(|| self.many()?.only_rank())
    }

    pub fn oldest(&self) -> Option<Run> {
        self.only().or_else(|| self.many()?.oldest())
    }

    pub fn newest(&self) -> Option<Run> {
        self.only().or_else(|| self.many()?.newest())
    }

    pub fn newest_unexempt(&self) -> Option<Run> {
        self.only().filter(|only| !only.rank.exempt).or_else(|| self.many()?.newest_unexempt())
    }

    /// The runs at `place` and behind it.
    pub fn from(&self, place: Place) -> impl Iterator<Item = Run> {
        let only = self.only().filter(|only| only.place() >= place);
        only.into_iter().chain(self.many().into_iter().flat_map(move |many| many.from(place)))
    }

    /// The runs at `place` and behind it that the selector picks.
    pub fn among(&self, selector: Selector, place: Place) -> impl Iterator<Item = Run> {
        let only = self.only().filter(|only| only.place() >= place && selector.picks(only.tags));
        only.into_iter()
            .chain(self.many().into_iter().flat_map(move |it| it.among(selector, place)))
    }

    /// How many runs the selector picks, and the last of them.
    pub fn count_among(&self, selector: Selector) -> (u64, Option<Run>) {
        let only = self.only().filter(|only| selector.picks(only.tags));
        self.many().map_or((only.is_some().into(), only), |many| many.count_among(selector))
    }

    /// Takes out the runs that the selector picks, of all events up to the sequence `through`.
    pub fn extract(&mut self, selector: Selector, through: u64) -> Self {
        let Self::Many(segments) = self else {
            let is_covered = |it: Run| selector.picks(it.tags) && it.event().sequence() <= through;
            return if self.only().is_some_and(is_covered) {
                std::mem::take(self)
            } else {
                Self::default()
            };
        };
        let covered = segments.extract(selector, through);
        if segments.len() <= 1 {
            *self = Self::short(segments.head());
        }
        Self::Many(covered)
    }

    pub fn nth(&self, index: usize) -> Option<Run> {
        self.only().filter(|_| index == 0).or_else(|| self.many()?.nth(index))
    }

    pub fn ahead_of(&self, place: Place) -> Ahead {
        let only = self.only().into_iter().filter(|only| only.place() < place);
        only.fold(self.many().map(|many| many.ahead_of(place)).unwrap_or_default(), Ahead::and)
    }

    fn short(only: Option<Run>) -> Self {
        let tags = |run: Run| (run.tags != Tags::default()).then(|| Box::new(run.tags));
        Self::Short(only.map(|run| (run.info, run.rank, run.partitions, tags(run))))
    }

    fn only(&self) -> Option<Run> {
        let &Self::Short(Some((run, rank, partitions, ref tags))) = self else { return None };
        let tags = tags.as_deref().copied().unwrap_or_default();
        Some(Run { partitions, tags, ..Run::queued(run, rank) })
    }

    fn many(&self) -> Option<&Segments> {
        if let Self::Many(segments) = self { Some(segments) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::model::Tag;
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
            let place = Place { rank: rank_of(seq), event: EventPosition::of(seq) };
            if seq < step && random.bool() {
                assert_eq!(queue.remove(place), model.remove(&place));
            } else {
                let partition = if seq % 7 == 6 { seq.to_string() } else { String::new() };
                let partitions = PartitionSet::of([("a", &partition.as_str().into())].into_iter());
                let tags = Tags { label: Tag::of(&partition), ..Tags::default() };
                let run =
                    Run { partitions, tags, ..Run::queued(run(seq, (seq % 5) as u32), place.rank) };
                queue.insert(run);
                model.insert(place, run);
            }
            assert_eq!(queue.head(), model.values().next().copied());
            if step < 20 || step % 997 == 0 {
                let ahead = model.range(..place).fold(Ahead::default(), |sum, it| sum.and(*it.1));
                assert_eq!(queue.ahead_of(place), ahead);
                assert!(queue.from(place).eq(model.range(place..).map(|(_, run)| *run)));
                assert_eq!(queue.find(place.event), model.get(&place).copied());
                assert_eq!(
                    queue.nth(seq as usize / 2),
                    model.values().nth(seq as usize / 2).copied()
                );
                assert_eq!(queue.oldest(), model.values().min_by_key(|t| t.event()).copied());
                assert_eq!(queue.newest(), model.values().max_by_key(|t| t.event()).copied());
            }
        }
        assert_eq!(queue.len(), model.len() as u64);
        assert!(matches!(&queue, Queue::Many(many) if many.has_index() == (priorities > 2)));
        let mut by_age = Vec::from_iter(model.into_values());
        by_age.sort_by_key(|run| run.event());
        for run in by_age {
            assert_eq!(queue.oldest(), Some(run));
            queue.remove(run.place());
        }
    }
}
