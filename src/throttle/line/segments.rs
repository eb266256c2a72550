//! A queue of any length, with any number of priorities.

use std::collections::{BTreeMap, VecDeque};

use super::columns::Column;
use super::queue::Ahead;
use crate::model::{EventPosition, PartitionSet, Rank, Selector, Tags};
use crate::throttle::{Place, Run, RunInfo};

/// A segment of 80 KiB. Growing a line never copies more than one, however long the line is.
const SEGMENT_RUNS: usize = 2048;

/// Finding the oldest run looks at each rank. With more ranks than this, an index is quicker.
const FEW_RANKS: usize = 8;

#[derive(Debug, Default)]
pub struct Segments {
    /// In order, and none of them empty.
    segments: VecDeque<Segment>,
    len: u64,
    ends: Option<Box<Ends>>,
}

/// The first and the last run of each rank, by event. The oldest and the newest are among them.
#[derive(Debug)]
struct Ends(BTreeMap<EventPosition, Rank>);

#[derive(Debug)]
struct Segment {
    rank: Rank,
    weight: u64,
    runs: VecDeque<RunInfo>,
    partitions: Column<PartitionSet>,
    tags: Column<Tags>,
}

impl Segment {
    fn new(rank: Rank) -> Self {
        let (runs, (partitions, tags)) = (VecDeque::with_capacity(2), Default::default());
        Self { rank, weight: 0, runs, partitions, tags }
    }

    /// The indexes, from `first` on, of the runs that the selector picks.
    fn among(&self, selector: Selector, first: usize) -> impl DoubleEndedIterator<Item = usize> {
        (first..self.runs.len()).filter(move |&index| selector.picks(self.tags.get(index)))
    }

    fn last_place(&self) -> Place {
        Place { rank: self.rank, event: self.runs[self.runs.len() - 1].event }
    }

    /// How many of its runs stand ahead of `place`.
    fn ahead_of(&self, place: Place) -> usize {
        self.runs.partition_point(|run| Place { rank: self.rank, event: run.event } < place)
    }

    fn run(&self, index: usize) -> Run {
        let (partitions, tags) = (self.partitions.get(index), self.tags.get(index));
        Run { partitions, tags, ..Run::queued(self.runs[index], self.rank) }
    }

    fn insert(&mut self, index: usize, run: Run) {
        self.partitions.insert(index, run.partitions, self.runs.len());
        self.tags.insert(index, run.tags, self.runs.len());
        self.runs.insert(index, run.info);
        self.weight += u64::from(run.info.weight);
    }

    fn remove(&mut self, index: usize) -> Run {
        let run = self.run(index);
        self.partitions.remove(index);
        self.tags.remove(index);
        self.runs.remove(index);
        self.weight -= u64::from(run.info.weight);
        run
    }

    fn split_off(&mut self, index: usize) -> Self {
        let runs = self.runs.split_off(index);
        let weight = runs.iter().map(|run| u64::from(run.weight)).sum();
        self.weight -= weight;
        let (partitions, tags) = (self.partitions.split_off(index), self.tags.split_off(index));
        Self { rank: self.rank, weight, runs, partitions, tags }
    }

    fn search(&self, event: EventPosition) -> Result<usize, usize> {
        // Nearly all runs join at the back and leave at the front.
        match (self.runs.front(), self.runs.back()) {
            (Some(first), _) if first.event == event => Ok(0),
            (_, Some(last)) if last.event < event => Err(self.runs.len()),
            _ => self.runs.binary_search_by_key(&event, |run| run.event),
        }
    }
}

impl Segments {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn head(&self) -> Option<Run> {
        self.segments.front().map(|segment| segment.run(0))
    }

    pub fn insert(&mut self, run: Run) {
        let segments = self.segments.len();
        self.changing(run.rank, |queue| queue.insert_in_segment(run));
        if self.segments.len() > segments.max(FEW_RANKS) && self.ends.is_none() {
            self.index_ends();
        }
    }

    fn index_ends(&mut self) {
        let ends = self.ranks().flat_map(ends_of).map(|end| (end.event(), end.rank));
        let ends = self.ranks().nth(FEW_RANKS).map(|_| Box::new(Ends(ends.collect())));
        self.ends = ends;
    }

    /// Takes out the runs that the selector picks, of all events up to the sequence `through`. It
    /// works a segment at a time, since the line's other runs wait meanwhile.
    pub fn extract(&mut self, selector: Selector, through: u64) -> Self {
        let mut parts = [Self::default(), Self::default()];
        for segment in std::mem::take(&mut self.segments) {
            let is_covered = |index: usize| {
                selector.picks(segment.tags.get(index))
                    && segment.runs[index].event.sequence() <= through
            };
            let covered = (0..segment.runs.len()).filter(|&index| is_covered(index)).count();
            if covered == 0 || covered == segment.runs.len() {
                parts[usize::from(covered > 0)].push(segment);
                continue;
            }
            let mut halves = [Segment::new(segment.rank), Segment::new(segment.rank)];
            for index in 0..segment.runs.len() {
                let half = &mut halves[usize::from(is_covered(index))];
                half.insert(half.runs.len(), segment.run(index));
            }
            parts.iter_mut().zip(halves).for_each(|(part, half)| part.push(half));
        }
        parts.iter_mut().for_each(Self::index_ends);
        let [rest, covered] = parts;
        *self = rest;
        covered
    }

    fn push(&mut self, segment: Segment) {
        self.len += segment.runs.len() as u64;
        self.segments.push_back(segment);
    }

    /// The runs at `place` and behind it that the selector picks.
    pub fn among(&self, selector: Selector, place: Place) -> impl Iterator<Item = Run> {
        self.segments.range(self.segment_at_or_after(place)..).flat_map(move |segment| {
            segment.among(selector, segment.ahead_of(place)).map(|index| segment.run(index))
        })
    }

    /// How many runs the selector picks, and the last of them.
    pub fn count_among(&self, selector: Selector) -> (u64, Option<Run>) {
        let count: usize = self.segments.iter().map(|it| it.among(selector, 0).count()).sum();
        let last_of = |it: &Segment| Some(it.run(it.among(selector, 0).next_back()?));
        (count as u64, self.segments.iter().rev().filter(|_| count > 0).find_map(last_of))
    }

    pub fn remove(&mut self, place: Place) -> Option<Run> {
        self.changing(place.rank, |queue| queue.remove_from_segment(place))
    }

    /// Makes a change among the runs of one rank, and keeps the index of ends right.
    fn changing<T>(&mut self, rank: Rank, change: impl FnOnce(&mut Self) -> T) -> T {
        let Some(mut ends) = self.ends.take() else { return change(self) };
        self.ends_of_rank(rank).for_each(|end| _ = ends.0.remove(&end.event()));
        let outcome = change(self);
        ends.0.extend(self.ends_of_rank(rank).map(|end| (end.event(), rank)));
        self.ends = Some(ends);
        outcome
    }

    fn insert_in_segment(&mut self, run: Run) {
        let at = self.segment_with_room(run.place());
        let segment = &mut self.segments[at];
        if let Err(index) = segment.search(run.event()) {
            segment.insert(index, run);
            self.len += 1;
        }
    }

    fn remove_from_segment(&mut self, place: Place) -> Option<Run> {
        let (at, index) = self.locate(place)?;
        let segment = &mut self.segments[at];
        let run = segment.remove(index);
        self.len -= 1;
        if segment.runs.is_empty() {
            self.segments.remove(at);
        }
        Some(run)
    }

    pub fn get(&self, place: Place) -> Option<Run> {
        self.locate(place).map(|(at, index)| self.segments[at].run(index))
    }

    pub fn find(&self, event: EventPosition) -> Option<Run> {
        self.ranks().find_map(|(first, _)| self.get(Place { rank: first.rank, event }))
    }

    #[cfg(test)]
    pub fn has_index(&self) -> bool {
        self.ends.is_some()
    }

    pub fn only_rank(&self) -> Option<Rank> {
        let (first, last) = (self.segments.front()?.rank, self.segments.back()?.rank);
        (first == last).then_some(first)
    }

    pub fn oldest(&self) -> Option<Run> {
        match &self.ends {
            Some(ends) => {
                ends.0.first_key_value().and_then(|(&event, &rank)| self.get(Place { rank, event }))
            }
            None => {
                let firsts = self.ranks().map(|(first, _)| first);
                firsts.min_by_key(|it| it.runs[0].event).map(|it| it.run(0))
            }
        }
    }

    pub fn newest(&self) -> Option<Run> {
        self.newest_where(|_| true)
    }

    pub fn newest_unexempt(&self) -> Option<Run> {
        self.newest_where(|rank| !rank.exempt)
    }

    fn newest_where(&self, is_chosen: impl Fn(Rank) -> bool) -> Option<Run> {
        match &self.ends {
            Some(ends) => {
                let (&event, &rank) = ends.0.iter().rfind(|&(_, &rank)| is_chosen(rank))?;
                self.get(Place { rank, event })
            }
            None => {
                let lasts = self.ranks().map(|(_, last)| last).filter(|it| is_chosen(it.rank));
                lasts.max_by_key(|it| it.last_place().event).map(|it| it.run(it.runs.len() - 1))
            }
        }
    }

    /// The runs at `place` and behind it.
    pub fn from(&self, place: Place) -> impl Iterator<Item = Run> {
        self.segments.range(self.segment_at_or_after(place)..).flat_map(move |segment| {
            (segment.ahead_of(place)..segment.runs.len()).map(|index| segment.run(index))
        })
    }

    pub fn nth(&self, mut index: usize) -> Option<Run> {
        for segment in &self.segments {
            match index.checked_sub(segment.runs.len()) {
                Some(rest) => index = rest,
                None => return Some(segment.run(index)),
            }
        }
        None
    }

    pub fn ahead_of(&self, place: Place) -> Ahead {
        let (at, mut ahead) = (self.segment_at_or_after(place), Ahead::default());
        for segment in self.segments.range(..at) {
            ahead.runs += segment.runs.len() as u64;
            ahead.units += if segment.rank.exempt { 0 } else { segment.weight };
        }
        let Some(segment) = self.segments.get(at) else { return ahead };
        (0..segment.ahead_of(place)).map(|index| segment.run(index)).fold(ahead, Ahead::and)
    }

    fn segment_at_or_after(&self, place: Place) -> usize {
        let is_before = |segment: &Segment| segment.last_place() < place;
        match self.segments.back() {
            Some(last) if is_before(last) => self.segments.len(),
            _ => self.segments.partition_point(is_before),
        }
    }

    fn segment_with_room(&mut self, place @ Place { rank, event }: Place) -> usize {
        let has_room =
            |segment: &Segment| segment.rank == rank && segment.runs.len() < SEGMENT_RUNS;
        let at = self.segment_at_or_after(place);
        let around =
            self.segments.get_mut(at).filter(|c| c.rank == rank && c.runs[0].event <= event);
        if let Some(segment) = around {
            if let (false, Err(index)) = (has_room(segment), segment.search(event)) {
                let rest = segment.split_off(index);
                self.segments.insert(at + 1, rest);
            }
            return at;
        }
        let mut neighbours = at.checked_sub(1).into_iter().chain([at]);
        neighbours.find(|&at| self.segments.get(at).is_some_and(has_room)).unwrap_or_else(|| {
            // Most lines need only one segment, and there may be millions of them.
            if self.segments.is_empty() {
                self.segments.reserve_exact(1);
            }
            self.segments.insert(at, Segment::new(rank));
            at
        })
    }

    fn locate(&self, place: Place) -> Option<(usize, usize)> {
        let at = self.segment_at_or_after(place);
        let segment = self.segments.get(at).filter(|segment| segment.rank == place.rank)?;
        Some((at, segment.search(place.event).ok()?))
    }

    fn ends_of_rank(&self, rank: Rank) -> impl Iterator<Item = Run> {
        let segments = self
            .ranks_from(self.segment_at_or_after(Place { rank, event: EventPosition::FIRST }))
            .next();
        segments.filter(|(first, _)| first.rank == rank).into_iter().flat_map(ends_of)
    }

    /// The first and the last segment of each rank.
    fn ranks(&self) -> impl Iterator<Item = (&Segment, &Segment)> {
        self.ranks_from(0)
    }

    fn ranks_from(&self, mut at: usize) -> impl Iterator<Item = (&Segment, &Segment)> {
        std::iter::from_fn(move || {
            let first = self.segments.get(at)?;
            at = self.segments.partition_point(|segment| segment.rank <= first.rank);
            Some((first, &self.segments[at - 1]))
        })
    }
}

fn ends_of((first, last): (&Segment, &Segment)) -> [Run; 2] {
    [first.run(0), last.run(last.runs.len() - 1)]
}
