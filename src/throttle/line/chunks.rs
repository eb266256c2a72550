//! A queue of any length, with any number of priorities.

use std::collections::{BTreeMap, VecDeque};

use super::Place;
use crate::model::Rank;
use crate::throttle::{Run, Ticket};

/// Growing a line never copies more runs than this, however long the line is.
const CHUNK_RUNS: usize = 2048;

/// With more ranks than this, a line keeps an index of their ends.
const FEW_RANKS: usize = 8;

#[derive(Debug, Default)]
pub struct Chunks {
    /// In order, and none of them empty.
    chunks: VecDeque<Chunk>,
    len: u64,
    ends: Option<Box<Ends>>,
}

/// The first and the last run of each rank, by sequence. The oldest and the newest are among them.
#[derive(Debug)]
struct Ends(BTreeMap<u64, Rank>);

#[derive(Debug)]
struct Chunk {
    rank: Rank,
    weight: u64,
    runs: VecDeque<Run>,
}

impl Chunk {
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

impl Chunks {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn head(&self) -> Option<Ticket> {
        self.chunks.front().map(|chunk| chunk.ticket(0))
    }

    pub fn insert(&mut self, run: Run, rank: Rank) {
        let chunks = self.chunks.len();
        self.changing(rank, |queue| queue.insert_in_chunk(run, rank));
        let has_grown = self.chunks.len() > chunks.max(FEW_RANKS);
        if has_grown && self.ends.is_none() && self.lanes().nth(FEW_RANKS).is_some() {
            let ends = self.lanes().flat_map(ends_of).map(|end| (end.run.seq, end.rank));
            self.ends = Some(Box::new(Ends(ends.collect())));
        }
    }

    pub fn remove(&mut self, place: Place) -> Option<Ticket> {
        self.changing(place.0, |queue| queue.remove_from_chunk(place))
    }

    fn changing<T>(&mut self, rank: Rank, change: impl FnOnce(&mut Self) -> T) -> T {
        let Some(mut ends) = self.ends.take() else { return change(self) };
        self.ends_of_rank(rank).for_each(|end| _ = ends.0.remove(&end.run.seq));
        let outcome = change(self);
        ends.0.extend(self.ends_of_rank(rank).map(|end| (end.run.seq, rank)));
        self.ends = Some(ends);
        outcome
    }

    fn insert_in_chunk(&mut self, run: Run, rank: Rank) {
        let at = self.chunk_with_room((rank, run.seq));
        let chunk = &mut self.chunks[at];
        if let Err(index) = chunk.search(run.seq) {
            chunk.runs.insert(index, run);
            chunk.weight += u64::from(run.weight);
            self.len += 1;
        }
    }

    fn remove_from_chunk(&mut self, place: Place) -> Option<Ticket> {
        let (at, index) = self.locate(place)?;
        let chunk = &mut self.chunks[at];
        let run = chunk.runs.remove(index)?;
        chunk.weight -= u64::from(run.weight);
        self.len -= 1;
        if chunk.runs.is_empty() {
            self.chunks.remove(at);
        }
        Some(Ticket::fresh(run, place.0))
    }

    pub fn get(&self, place: Place) -> Option<Ticket> {
        self.locate(place).map(|(at, index)| self.chunks[at].ticket(index))
    }

    pub fn find(&self, seq: u64) -> Option<Ticket> {
        self.lanes().find_map(|(first, _)| self.get((first.rank, seq)))
    }

    #[cfg(test)]
    pub fn has_index(&self) -> bool {
        self.ends.is_some()
    }

    pub fn only_rank(&self) -> Option<Rank> {
        let (first, last) = (self.chunks.front()?.rank, self.chunks.back()?.rank);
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
        self.chunks.range(self.chunk_at_or_after(place)..).flat_map(move |chunk| {
            let ahead = chunk.runs.partition_point(|run| (chunk.rank, run.seq) < place);
            (ahead..chunk.runs.len()).map(|index| chunk.ticket(index))
        })
    }

    pub fn nth(&self, mut index: usize) -> Option<Ticket> {
        for chunk in &self.chunks {
            match index.checked_sub(chunk.runs.len()) {
                Some(rest) => index = rest,
                None => return Some(chunk.ticket(index)),
            }
        }
        None
    }

    /// How many runs stand ahead of `place`, and what they will take from the throttle.
    pub fn ahead_of(&self, place: Place) -> (u64, u64) {
        let at = self.chunk_at_or_after(place);
        let whole = self.chunks.range(..at).map(|chunk| {
            (chunk.runs.len() as u64, if chunk.rank.exempt { 0 } else { chunk.weight })
        });
        let part = self.chunks.get(at).into_iter().flat_map(|chunk| {
            let ahead = chunk.runs.partition_point(|run| (chunk.rank, run.seq) < place);
            (0..ahead).map(|index| (1, chunk.ticket(index).charge().into()))
        });
        whole.chain(part).fold((0, 0), |sum, more| (sum.0 + more.0, sum.1 + more.1))
    }

    fn chunk_at_or_after(&self, place: Place) -> usize {
        let is_before = |chunk: &Chunk| chunk.last_place() < place;
        match self.chunks.back() {
            Some(last) if is_before(last) => self.chunks.len(),
            _ => self.chunks.partition_point(is_before),
        }
    }

    fn chunk_with_room(&mut self, place @ (rank, seq): Place) -> usize {
        let has_room = |chunk: &Chunk| chunk.rank == rank && chunk.runs.len() < CHUNK_RUNS;
        let at = self.chunk_at_or_after(place);
        let around = self.chunks.get_mut(at).filter(|c| c.rank == rank && c.runs[0].seq <= seq);
        if let Some(chunk) = around {
            if let (false, Err(index)) = (has_room(chunk), chunk.search(seq)) {
                let rest = chunk.split_off(index);
                self.chunks.insert(at + 1, rest);
            }
            return at;
        }
        let mut neighbours = at.checked_sub(1).into_iter().chain([at]);
        neighbours.find(|&at| self.chunks.get(at).is_some_and(has_room)).unwrap_or_else(|| {
            // Most lines need only one chunk, and there may be millions of them.
            if self.chunks.is_empty() {
                self.chunks.reserve_exact(1);
            }
            self.chunks.insert(at, Chunk { rank, weight: 0, runs: VecDeque::with_capacity(2) });
            at
        })
    }

    fn locate(&self, place: Place) -> Option<(usize, usize)> {
        let at = self.chunk_at_or_after(place);
        let chunk = self.chunks.get(at).filter(|chunk| chunk.rank == place.0)?;
        Some((at, chunk.search(place.1).ok()?))
    }

    fn ends_of_rank(&self, rank: Rank) -> impl Iterator<Item = Ticket> {
        let lane = self.lanes_from(self.chunk_at_or_after((rank, 0))).next();
        lane.filter(|(first, _)| first.rank == rank).into_iter().flat_map(ends_of)
    }

    /// The first and the last chunk of each rank.
    fn lanes(&self) -> impl Iterator<Item = (&Chunk, &Chunk)> {
        self.lanes_from(0)
    }

    fn lanes_from(&self, mut at: usize) -> impl Iterator<Item = (&Chunk, &Chunk)> {
        std::iter::from_fn(move || {
            let first = self.chunks.get(at)?;
            at = self.chunks.partition_point(|chunk| chunk.rank <= first.rank);
            Some((first, &self.chunks[at - 1]))
        })
    }
}

fn ends_of((first, last): (&Chunk, &Chunk)) -> [Ticket; 2] {
    [first.ticket(0), last.ticket(last.runs.len() - 1)]
}
