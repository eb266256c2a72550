//! Cutting a list into pages that each fit one NATS message.

use serde::Serialize;

use super::{Api, ApiError, Result, json};

/// A page of runs may take a read of each run's event, and this many fit one call's time.
const MAX_COUNT: usize = 1000;
/// The fields around a reply's list (a time, counts and a cursor) seldom take more than this.
const REPLY_FRAME_BYTES: usize = 512;

impl Api {
    /// How many bytes the list in a reply may take up, so that the reply fits one NATS message.
    pub(super) fn reply_room(&self) -> usize {
        self.node.nats.once().max_payload() - REPLY_FRAME_BYTES
    }
}

pub fn page_size(count: Option<usize>, default: usize) -> Result<usize> {
    let count = Some(count.unwrap_or(default)).filter(|count| (1..=MAX_COUNT).contains(count));
    count.ok_or_else(|| ApiError::invalid(format!("`count` is from 1 to {MAX_COUNT}")))
}

/// How many more items, and bytes of JSON, a page can take.
pub struct Room {
    items: usize,
    bytes: usize,
    is_empty: bool,
}

impl Room {
    pub fn new(items: usize, bytes: usize) -> Self {
        Self { items, bytes, is_empty: true }
    }

    /// Counts the item, and returns whether it fits. The first item always fits, so that paging
    /// moves on. Once an item has not fitted, no later one does, so that the page has no gap.
    pub fn take(&mut self, item: &impl Serialize) -> bool {
        let bytes = json(item).map_or(0, |it| it.len() + 1);
        let fits = self.items > 0 && (bytes <= self.bytes || self.is_empty);
        self.items = if fits { self.items - 1 } else { 0 };
        (self.bytes, self.is_empty) = (self.bytes.saturating_sub(bytes), false);
        fits
    }

    pub fn is_full(&self) -> bool {
        self.items == 0
    }
}
