//! A queue of any length, with any number of priorities.

use std::collections::{BTreeMap, VecDeque};

use super::Place;
use crate::model::Rank;
use crate::throttle::{Run, Ticket};

/// Growing a line never copies more runs than this, however long the line is.
const SEGMENT_RUNS: usize = 2048;

/// With more ranks than this, a line keeps an index of their ends.
const FEW_RANKS: usize = 8;

#[derive(Debug, Default)]
pub struct Segments {
    /// In order, and none of them empty.
    segments: VecDeque<Segment>,
    len: u64,
    ends: Option<Box<Ends>>,
}

/// The first and the last run of each rank, by sequence. The oldest and the newest are among them.
#[derive(Debug)]
struct Ends(BTreeMap<u64, Rank>);

#[derive(Debug)]
struct Segment {
    rank: Rank,
    weight: u64,
    runs: VecDeque<Run>,
}

impl Segment {
    fn last_place(&self) -> Place {
        (self.rank, self.runs.back().map_or(0, |run| run.seq))
    }

    fn ticket(&self, index: usize) -> Ticket {
        Ticket::fresh(self.runs[index], self.rank)
    }

    fn split_off(&mut self, index: usize) -> Self {
        let runs = self.runs.split_off(index);
        let weight = runs.iter().map(|run| u64::from(run.weight)).sum();
        self.weight -= weight;
        Self { rank: self.rank, weight, runs }
    }

    fn search(&self, seq: u64) -> Result<usize, usize> {
        // Nearly all runs join at the back and leave at the front.
        match (self.runs.front(), self.runs.back()) {
            (Some(first), _) if first.seq == seq => Ok(0),
            (_, Some(last)) if last.seq < seq => Err(self.runs.len()),
            _ => self.runs.binary_search_by_key(&seq, |run| run.seq),
        }
    }
}

impl Segments {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn head(&self) -> Option<Ticket> {
        self.segments.front().map(|segment| segment.ticket(0))
    }

    pub fn insert(&mut self, run: Run, rank: Rank) {
        let segments = self.segments.len();
        self.changing(rank, |queue| queue.insert_in_segment(run, rank));
        let has_grown = self.segments.len() > segments.max(FEW_RANKS);
        if has_grown && self.ends.is_none() && self.lanes().nth(FEW_RANKS).is_some() {
            let ends = self.lanes().flat_map(ends_of).map(|end| (end.run.seq, end.rank));
            self.ends = Some(Box::new(Ends(ends.collect())));
        }
    }

    pub fn remove(&mut self, place: Place) -> Option<Ticket> {
        self.changing(place.0, |queue| queue.remove_from_segment(place))
    }

    fn changing<T>(&mut self, rank: Rank, change: impl FnOnce(&mut Self) -> T) -> T {
        let Some(mut ends) = self.ends.take() else { return change(self) };
        self.ends_of_rank(rank).for_each(|end| _ = ends.0.remove(&end.run.seq));
        let outcome = change(self);
        ends.0.extend(self.ends_of_rank(rank).map(|end| (end.run.seq, rank)));
        self.ends = Some(ends);
        outcome
    }

    fn insert_in_segment(&mut self, run: Run, rank: Rank) {
        let at = self.segment_with_room((rank, run.seq));
        let segment = &mut self.segments[at];
        if let Err(index) = segment.search(run.seq) {
            segment.runs.insert(index, run);
            segment.weight += u64::from(run.weight);
            self.len += 1;
        }
    }

    fn remove_from_segment(&mut self, place: Place) -> Option<Ticket> {
        let (at, index) = self.locate(place)?;
        let segment = &mut self.segments[at];
        let run = segment.runs.remove(index)?;
        segment.weight -= u64::from(run.weight);
        self.len -= 1;
        if segment.runs.is_empty() {
            self.segments.remove(at);
        }
        Some(Ticket::fresh(run, place.0))
    }

    pub fn get(&self, place: Place) -> Option<Ticket> {
        self.locate(place).map(|(at, index)| self.segments[at].ticket(index))
    }

    pub fn find(&self, seq: u64) -> Option<Ticket> {
        self.lanes().find_map(|(first, _)| self.get((first.rank, seq)))
    }

    #[cfg(test)]
    pub fn has_index(&self) -> bool {
        self.ends.is_some()
    }

    pub fn only_rank(&self) -> Option<Rank> {
        let (first, last) = (self.segments.front()?.rank, self.segments.back()?.rank);
        (first == last).then_some(first)
    }

    pub fn oldest(&self) -> Option<Ticket> {
        match &self.ends {
            Some(ends) => ends.0.first_key_value().and_then(|(&seq, &rank)| self.get((rank, seq))),
            None => self.lanes().map(|(first, _)| first.ticket(0)).min_by_key(|it| it.run.seq),
        }
    }

    pub fn newest(&self) -> Option<Ticket> {
        match &self.ends {
            Some(ends) => ends.0.last_key_value().and_then(|(&seq, &rank)| self.get((rank, seq))),
            None => self.lanes().flat_map(ends_of).max_by_key(|ticket| ticket.run.seq),
        }
    }

    /// The runs at `place` and behind it.
    pub fn from(&self, place: Place) -> impl Iterator<Item = Ticket> {
        self.segments.range(self.segment_at_or_after(place)..).flat_map(move |segment| {
            let ahead = segment.runs.partition_point(|run| (segment.rank, run.seq) < place);
            (ahead..segment.runs.len()).map(|index| segment.ticket(index))
        })
    }

    pub fn nth(&self, mut index: usize) -> Option<Ticket> {
        for segment in &self.segments {
            match index.checked_sub(segment.runs.len()) {
                Some(rest) => index = rest,
                None => return Some(segment.ticket(index)),
            }
        }
        None
    }

    /// How many runs stand ahead of `place`, and what they will take from the throttle.
    pub fn ahead_of(&self, place: Place) -> (u64, u64) {
        let at = self.segment_at_or_after(place);
        let whole = self.segments.range(..at).map(|segment| {
            (segment.runs.len() as u64, if segment.rank.exempt { 0 } else { segment.weight })
        });
        let part = self.segments.get(at).into_iter().flat_map(|segment| {
            let ahead = segment.runs.partition_point(|run| (segment.rank, run.seq) < place);
            (0..ahead).map(|index| (1, segment.ticket(index).charge().into()))
        });
        whole.chain(part).fold((0, 0), |sum, more| (sum.0 + more.0, sum.1 + more.1))
    }

    fn segment_at_or_after(&self, place: Place) -> usize {
        let is_before = |segment: &Segment| segment.last_place() < place;
        match self.segments.back() {
            Some(last) if is_before(last) => self.segments.len(),
            _ => self.segments.partition_point(is_before),
        }
    }

    fn segment_with_room(&mut self, place @ (rank, seq): Place) -> usize {
        let has_room =
            |segment: &Segment| segment.rank == rank && segment.runs.len() < SEGMENT_RUNS;
        let at = self.segment_at_or_after(place);
        let around = self.segments.get_mut(at).filter(|c| c.rank == rank && c.runs[0].seq <= seq);
        if let Some(segment) = around {
            if let (false, Err(index)) = (has_room(segment), segment.search(seq)) {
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
            self.segments.insert(at, Segment { rank, weight: 0, runs: VecDeque::with_capacity(2) });
            at
        })
    }

    fn locate(&self, place: Place) -> Option<(usize, usize)> {
        let at = self.segment_at_or_after(place);
        let segment = self.segments.get(at).filter(|segment| segment.rank == place.0)?;
        Some((at, segment.search(place.1).ok()?))
    }

    fn ends_of_rank(&self, rank: Rank) -> impl Iterator<Item = Ticket> {
        let lane = self.lanes_from(self.segment_at_or_after((rank, 0))).next();
        lane.filter(|(first, _)| first.rank == rank).into_iter().flat_map(ends_of)
    }

    /// The first and the last segment of each rank.
    fn lanes(&self) -> impl Iterator<Item = (&Segment, &Segment)> {
        self.lanes_from(0)
    }

    fn lanes_from(&self, mut at: usize) -> impl Iterator<Item = (&Segment, &Segment)> {
        std::iter::from_fn(move || {
            let first = self.segments.get(at)?;
            at = self.segments.partition_point(|segment| segment.rank <= first.rank);
            Some((first, &self.segments[at - 1]))
        })
    }
}

fn ends_of((first, last): (&Segment, &Segment)) -> [Ticket; 2] {
    [first.ticket(0), last.ticket(last.runs.len() - 1)]
}
