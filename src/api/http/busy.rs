//! How many connections may be busy with calls.
//!
//! A busy connection is never closed to make room for another. So calls may take only some of the
//! connections, however slow their bodies or long their waits, and a probe always finds a free one.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Server;
use super::connections::MAX_CONNECTIONS;
use crate::api::load::Kind;
use crate::api::{Api, Result};

/// Calls of every kind share this many connections.
const SHARED: usize = 700;
/// Each kind of call has this many more to itself. With 10 kinds, 50 connections remain for probes.
const SPARE: usize = 15;
const _: () = assert!(SHARED + SPARE * Kind::ALL.len() + 50 <= MAX_CONNECTIONS);

pub struct BusyConnections {
    shared: Arc<Semaphore>,
    spare: [Arc<Semaphore>; Kind::ALL.len()],
}

impl BusyConnections {
    pub fn new() -> Self {
        let spare = Kind::ALL.map(|_| Semaphore::new(SPARE).into());
        Self { shared: Semaphore::new(SHARED).into(), spare }
    }
}

impl Server {
    /// Counts the caller's connection as busy until the permit is dropped. Check access first.
    pub(super) fn begin_call(&self, kind: Kind) -> Result<(Api, OwnedSemaphorePermit)> {
        let api = self.api()?;
        if let Ok(permit) = self.busy.shared.clone().try_acquire_owned() {
            return Ok((api, permit));
        }
        let spare = self.busy.spare[kind as usize].clone().try_acquire_owned();
        let permit = spare.map_err(|_| api.load.refuse(kind))?;
        // A reservation that waited on a spare connection would keep out calls that do not wait.
        Ok((Api { waiting: Semaphore::new(0).into(), ..api }, permit))
    }
}
