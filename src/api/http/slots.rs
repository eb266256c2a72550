//! How many connections may be busy with calls.
//!
//! A busy connection is never closed to make room for another. So calls get fewer than all of
//! them, however slow their bodies or long their waits, and a probe always finds one.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::connections::MAX_CONNECTIONS;
use crate::api::load::Kind;

const SHARED: usize = 700;
/// The slots that each kind of call has to itself, for when the shared ones are taken.
const SPARE: usize = 15;
const _: () = assert!(SHARED + SPARE * Kind::ALL.len() + 50 <= MAX_CONNECTIONS);

pub struct Slots {
    shared: Arc<Semaphore>,
    spare: [Arc<Semaphore>; Kind::ALL.len()],
}

pub struct Slot {
    _permit: OwnedSemaphorePermit,
    /// A reservation must not wait in a spare slot, or it would keep out the calls that do not wait.
    pub is_spare: bool,
}

impl Slots {
    pub fn new() -> Self {
        let spare = Kind::ALL.map(|_| Semaphore::new(SPARE).into());
        Self { shared: Semaphore::new(SHARED).into(), spare }
    }

    pub fn take(&self, kind: Kind) -> Option<Slot> {
        let take = |slots: &Arc<Semaphore>, is_spare| {
            Some(Slot { _permit: slots.clone().try_acquire_owned().ok()?, is_spare })
        };
        take(&self.shared, false).or_else(|| take(&self.spare[kind as usize], true))
    }
}
