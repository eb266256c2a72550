//! Bounds on the calls that a node holds and works on, over NATS and HTTP together.
//!
//! A call is first admitted, which counts its bytes, and then waits for its turn. Each kind of call
//! has bounds of its own, so a flood of one kind keeps out no other.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::Kind::*;
use super::{ApiError, Result};
use crate::store::SMALL_REQUEST_BYTES;

/// A call or an event takes up about this much memory beside its text.
pub const OVERHEAD_BYTES: usize = 1024;
/// This many bytes of requests of one kind are worked on at once, which is one HTTP body of the
/// largest size. The work takes several times as much memory, and its writes delay commits.
const WORK_BYTES: usize = 4 << 20;
/// Slow uploads may take three quarters of the held bytes, so that requests over NATS find room.
const UNREAD_PER_MIB: usize = 768 << 10;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Changes what runs may start, as `pause` and `cancel` do.
    Control,
    Reserve,
    /// Settling is apart from `Reserve`, because it frees what waiting reservations need.
    Settle,
    /// Only reads the present state, as `status` and `list` do.
    Report,
    /// Each search reads a stream through a consumer of its own.
    Search,
    /// Scrapes have bounds of their own, because the metrics matter most under a flood.
    Scrape,
    Apply,
    Events,
    LargeEvents,
    LargeCalls,
}

struct Bounds {
    name: &'static str,
    /// The total size of the calls that wait for their turn or have it.
    held_mib: usize,
    calls_at_once: usize,
    /// How long a call waits for its turn.
    patience: Duration,
}

impl Kind {
    pub const ALL: [Self; 10] =
        [Control, Reserve, Settle, Report, Search, Scrape, Apply, Events, LargeEvents, LargeCalls];

    /// A large request counts against other bounds, so that a flood of them keeps out no small one.
    pub fn for_size(self, bytes: usize) -> Self {
        match self {
            _ if bytes <= SMALL_REQUEST_BYTES => self,
            Events => LargeEvents,
            Control | Reserve | Settle | Report => LargeCalls,
            _ => self,
        }
    }

    pub fn name(self) -> &'static str {
        self.bounds().name
    }

    /// The held bytes add up to 265 MiB. A wait of 4 seconds is half of a call's own time limit.
    /// A report may wait for 8 of the command line's 10, since its work takes milliseconds. It
    /// takes about nine round trips, so with NATS 10 ms away, 256 at once make 2,800 a second.
    fn bounds(self) -> Bounds {
        let (name, held_mib, calls_at_once, seconds) = match self {
            Control => ("control", 16, 256, 4),
            Reserve => ("reserve", 64, 2048, 4),
            Settle => ("settle", 32, 2048, 4),
            Report => ("report", 16, 256, 8),
            Search => ("search", 8, 8, 4),
            Scrape => ("scrape", 1, 4, 4),
            Apply => ("apply", 16, 1, 30),
            Events => ("events", 32, 1024, 4),
            LargeEvents => ("large_events", 64, 256, 8),
            LargeCalls => ("large_calls", 16, 256, 4),
        };
        Bounds { name, held_mib, calls_at_once, patience: Duration::from_secs(seconds) }
    }
}

pub struct Load([Arc<Budget>; Kind::ALL.len()]);

/// The room that remains for one kind of call.
struct Budget {
    bounds: Bounds,
    held_bytes: Arc<Semaphore>,
    /// The part of `held_bytes` that requests may take while they are still being uploaded.
    unread_bytes: Arc<Semaphore>,
    work_bytes: Arc<Semaphore>,
    refusals: AtomicU64,
    complained: Mutex<Option<Instant>>,
    stopping: CancellationToken,
}

/// A call's part of its kind's budget, which is free again once this is dropped.
pub struct Ticket {
    budget: Arc<Budget>,
    held: OwnedSemaphorePermit,
    unread: Option<OwnedSemaphorePermit>,
    work: Option<OwnedSemaphorePermit>,
}

impl Load {
    /// Once `stopping` is cancelled, calls that would have to wait are refused.
    pub fn new(stopping: &CancellationToken) -> Self {
        Self(Kind::ALL.map(|kind| {
            Arc::new(Budget {
                bounds: kind.bounds(),
                held_bytes: Semaphore::new(kind.bounds().held_mib << 20).into(),
                unread_bytes: Semaphore::new(kind.bounds().held_mib * UNREAD_PER_MIB).into(),
                work_bytes: Semaphore::new(WORK_BYTES).into(),
                refusals: AtomicU64::default(),
                complained: Mutex::default(),
                stopping: stopping.child_token(),
            })
        }))
    }

    /// Admits a request that is in memory already, and so cannot wait for room.
    pub fn admit(&self, kind: Kind, bytes: usize) -> Result<Ticket> {
        let budget = self.0[kind.for_size(bytes) as usize].clone();
        let held = budget.held_bytes.clone().try_acquire_many_owned(budget.held_cost(bytes));
        Ok(Ticket { held: held.map_err(|_| budget.refuse())?, budget, unread: None, work: None })
    }

    /// Admits a request that can stay in its socket until there is room for it.
    pub async fn admit_unread(&self, kind: Kind, most_bytes: usize) -> Result<Ticket> {
        let budget = self.0[kind.for_size(most_bytes) as usize].clone();
        let cost = budget.held_cost(most_bytes);
        let unread_cost = cost.min((budget.bounds.held_mib * UNREAD_PER_MIB) as u32);
        let unread = Some(budget.wait_for(&budget.unread_bytes, unread_cost).await?);
        let held = budget.wait_for(&budget.held_bytes, cost).await?;
        Ok(Ticket { held, budget, unread, work: None })
    }

    /// Counts a call that met a bound elsewhere, and gives its error.
    pub fn refuse(&self, kind: Kind) -> ApiError {
        self.0[kind as usize].refuse()
    }

    pub fn refusals(&self, kind: Kind) -> u64 {
        self.0[kind as usize].refusals.load(Ordering::Relaxed)
    }
}

impl Budget {
    /// A server's `max_payload` may be larger than the budget, and such a request takes all of it.
    fn held_cost(&self, bytes: usize) -> u32 {
        (bytes + OVERHEAD_BYTES).min(self.bounds.held_mib << 20) as u32
    }

    async fn wait_for(&self, room: &Arc<Semaphore>, bytes: u32) -> Result<OwnedSemaphorePermit> {
        if let Ok(permit) = room.clone().try_acquire_many_owned(bytes) {
            return Ok(permit);
        }
        tokio::select! {
            biased;
            Ok(permit) = room.clone().acquire_many_owned(bytes) => Ok(permit),
            () = sleep(self.bounds.patience) => Err(self.refuse()),
            () = self.stopping.cancelled() => Err(ApiError::stopping()),
        }
    }

    fn refuse(&self) -> ApiError {
        let (kind, total) = (self.bounds.name, self.refusals.fetch_add(1, Ordering::Relaxed) + 1);
        let mut complained = self.complained.lock().unwrap();
        if complained.is_none_or(|at| at.elapsed() > COMPLAINT_INTERVAL) {
            *complained = Some(Instant::now());
            tracing::warn!(kind, total, "the API is too busy, and refuses calls");
        }
        ApiError::unavailable(format!(
            "this node is too busy with calls of the kind `{kind}`, and did nothing; try again"
        ))
    }
}

impl Ticket {
    /// Frees the room that an upload turns out not to need, once it has been read.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.unread = None;
        let spare = self.held.num_permits().saturating_sub(self.budget.held_cost(bytes) as usize);
        drop(self.held.split(spare));
    }

    /// Calls get their turns in order of arrival. `bytes` measures the call's work.
    pub async fn wait_for_turn(&mut self, bytes: usize) -> Result<()> {
        let budget = &self.budget;
        let cost = bytes.clamp(WORK_BYTES / budget.bounds.calls_at_once, WORK_BYTES);
        self.work = Some(budget.wait_for(&budget.work_bytes, cost as u32).await?);
        Ok(())
    }

    /// Like `wait_for_turn`, for a call that is as much work as so many small ones.
    pub async fn wait_for_turns(&mut self, calls: usize, bytes: usize) -> Result<()> {
        self.wait_for_turn(bytes.max(calls * WORK_BYTES / self.budget.bounds.calls_at_once)).await
    }

    /// Frees the call's part of the budget, once another bound counts the call. Returns the size of
    /// its request.
    pub fn give_back(&mut self) -> usize {
        let held = self.held.num_permits();
        drop((self.held.split(held), self.work.take()));
        held.saturating_sub(OVERHEAD_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use std::iter::from_fn;

    use futures_util::future::join_all;

    use super::*;

    fn load() -> Load {
        Load::new(&CancellationToken::new())
    }

    async fn take_turn(load: &Load, kind: Kind, bytes: usize) -> Result<Ticket> {
        let mut ticket = load.admit(kind, bytes)?;
        ticket.wait_for_turn(bytes).await.map(|()| ticket)
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_of_large_calls_is_bounded_in_bytes_and_keeps_out_no_small_one() {
        let (load, began) = (load(), Instant::now());
        let mut flood = Vec::from_iter(from_fn(|| load.admit(Kind::Events, 900_000).ok()));
        assert_eq!((flood.len(), load.refusals(Kind::LargeEvents)), (74, 1));
        for ticket in &mut flood[..4] {
            ticket.wait_for_turn(900_000).await.unwrap();
        }
        for verb in crate::api::VERBS.iter() {
            take_turn(&load, verb.kind, 100).await.unwrap();
        }
        assert_eq!(began.elapsed(), Duration::ZERO);

        assert_eq!(flood[4].wait_for_turn(900_000).await.unwrap_err().code, 503);
        assert_eq!(began.elapsed(), Duration::from_secs(8));
        flood[0].give_back();
        take_turn(&load, Kind::Events, 900_000).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn applies_take_turns_and_wait_for_30_seconds_at_most() {
        let (load, began) = (load(), Instant::now());
        let apply = async || {
            let turn = take_turn(&load, Kind::Apply, 100).await;
            let at = began.elapsed().as_secs();
            sleep(Duration::from_secs(12)).await;
            (at, turn.is_ok())
        };
        let turns = join_all([apply(), apply(), apply(), apply()]).await;
        assert_eq!(turns, [(0, true), (12, true), (24, true), (30, false)]);
    }

    #[tokio::test(start_paused = true)]
    async fn uploads_that_stall_keep_out_no_request_that_has_arrived() {
        let load = load();
        let uploads = join_all((0..20).map(|_| load.admit_unread(Kind::Events, 4 << 20))).await;
        assert_eq!(uploads.iter().flatten().count(), 11);
        take_turn(&load, Kind::Events, 900_000).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn an_unread_request_waits_for_room_unless_the_node_stops() {
        let stopping = CancellationToken::new();
        let load = Load::new(&stopping);
        let mut whole = load.admit(Kind::Apply, 64 << 20).unwrap();
        let shrink = async { whole.shrink_to(100) };
        let (next, ()) = tokio::join!(biased; load.admit_unread(Kind::Apply, 4 << 20), shrink);
        assert!(next.is_ok());
        stopping.cancel();
        assert_eq!(
            load.admit_unread(Kind::Apply, 16 << 20).await.err(),
            Some(ApiError::stopping())
        );
    }
}
