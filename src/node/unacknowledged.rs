//! Which runs the durable consumers of the runs stream still need.

use std::ops::Range;

use crate::protocol::Stream;
use crate::store::{self, Durable, Select, Store};

/// The oldest run that a consumer has not acknowledged on one of its filters.
pub struct Need {
    pub seq: u64,
    pub consumer: String,
    filter: String,
}

pub struct Needs {
    /// The oldest first.
    needs: Vec<Need>,
    has_consumer_of_several: bool,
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
        let has_consumer_of_several = durables.iter().any(|Durable { subjects, .. }| {
            subjects.len() > 1 || subjects.iter().any(|filter| filter.contains(['*', '>']))
        });
        Ok(Self { needs, has_consumer_of_several })
    }

    pub fn oldest(&self) -> Option<&Need> {
        self.needs.first()
    }

    /// Every run before this sequence may go, and it is no later than `before`.
    pub fn none_before(&self, before: u64) -> u64 {
        self.oldest().map_or(before, |need| need.seq.min(before))
    }

    /// For each function with runs before `before` that nobody needs: its subject, and the sequences
    /// among which those are.
    pub async fn spare_runs(
        &self,
        store: &dyn Store,
        before: u64,
    ) -> store::Result<Vec<(String, Range<u64>)>> {
        // When one subject is purged, NATS can move a consumer of several past its other runs.
        if self.has_consumer_of_several {
            return Ok(Vec::new());
        }
        let mut spare = Vec::new();
        for subject in store.subjects(Stream::Runs).await? {
            let need = self.needs.iter().find(|need| need.filter == subject);
            let end = need.map_or(before, |need| need.seq.min(before));
            let first = store.get(Stream::Runs, Select::Next(&subject, 1)).await?;
            spare.extend(first.filter(|it| it.seq < end).map(|it| (subject, it.seq..end)));
        }
        Ok(spare)
    }
}
