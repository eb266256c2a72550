//! Which runs the durable consumers of the runs stream still need.

use crate::protocol::Stream;
use crate::store::{self, Durable, Select, Store};

/// The oldest run that a consumer has not acknowledged on one of its filters.
pub struct Need {
    pub seq: u64,
    pub consumer: String,
    filter: String,
}

/// The runs of one function, from the sequence `first` to before `end`, that no consumer needs.
pub struct SpareRuns {
    pub subject: String,
    pub first: u64,
    pub end: u64,
}

pub struct Needs {
    /// The oldest first.
    needs: Vec<Need>,
    /// Whether some consumer reads more than one subject.
    has_multi_subject_consumer: bool,
}

impl Needs {
    pub async fn read(store: &dyn Store, durables: &[Durable]) -> store::Result<Self> {
        let mut needs = Vec::new();
        for Durable { name, subjects, acknowledged } in durables {
            for filter in subjects {
                let next = store.get(Stream::Runs, Select::Next(filter, acknowledged + 1)).await?;
                let (consumer, filter) = (name.clone(), filter.clone());
                needs.extend(next.map(|run| Need { seq: run.seq, consumer, filter }));
            }
        }
        needs.sort_by_key(|need| need.seq);
        let has_multi_subject_consumer = durables.iter().any(|Durable { subjects, .. }| {
            subjects.len() > 1 || subjects.iter().any(|filter| filter.contains(['*', '>']))
        });
        Ok(Self { needs, has_multi_subject_consumer })
    }

    pub fn oldest(&self) -> Option<&Need> {
        self.needs.first()
    }

    /// Where a purge of all runs before `before` must stop: at the oldest needed run, if earlier.
    pub fn first_kept(&self, before: u64) -> u64 {
        self.oldest().map_or(before, |need| need.seq.min(before))
    }

    /// The runs before the sequence `before` that no consumer needs.
    pub async fn spare_runs(
        &self,
        store: &dyn Store,
        before: u64,
    ) -> store::Result<Vec<SpareRuns>> {
        // A purge of one subject can make such a consumer skip the runs on its other subjects.
        if self.has_multi_subject_consumer {
            return Ok(Vec::new());
        }
        let mut spare = Vec::new();
        for subject in store.subjects(Stream::Runs).await? {
            let need = self.needs.iter().find(|need| need.filter == subject);
            let end = need.map_or(before, |need| need.seq.min(before));
            let first = store.get(Stream::Runs, Select::Next(&subject, 1)).await?;
            let first = first.map(|run| run.seq).filter(|&first| first < end);
            spare.extend(first.map(|first| SpareRuns { subject, first, end }));
        }
        Ok(spare)
    }
}
