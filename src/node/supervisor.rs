//! Keeps one actor running for each role that the roster gives this node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::contexts::Contexts;
use super::pool::PoolHolder;
use super::role::{Assignment, RoleActor};
use super::router::Router;
use super::shard::ShardActor;
use super::{Halt, membership};
use crate::cluster::{Epoch, Role, ShardId};

/// A change of the roster is reviewed at once. The timer serves the deadlines and delays below, the
/// shortest of which is this long.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// How long a holder works on after its assignment has ended, waiting for its successor to ask it
/// to yield. A successor hears of the new roster within one poll, which is a second.
const HANDOVER_GRACE: Duration = Duration::from_secs(1);
/// A holder that has not stopped by then is killed. That is safe, since its successor recovers as
/// after a crash. With `LEAVE_TIMEOUT`, a node stops within the 10 seconds that Docker allows.
const STOP_DEADLINE: Duration = Duration::from_secs(6);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);
/// The delay doubles while an actor keeps failing, so a lasting fault logs one line in 5 seconds.
const SHORTEST_RESTART_DELAY: Duration = Duration::from_millis(100);
const LONGEST_RESTART_DELAY: Duration = Duration::from_secs(5);

/// Supervises until `stop`, and then until the roles are handed over.
pub async fn run(contexts: Contexts, stop: CancellationToken) -> Result<(), Halt> {
    let context = contexts.shared.clone();
    let spawned = Actor::spawn(None, Supervisor, contexts).await;
    let (supervisor, _) = spawned.map_err(|error| Halt::Fatal(error.to_string()))?;
    let _tree = KillOnDrop(supervisor.get_cell());
    let leave = async {
        stop.cancelled().await;
        match timeout(LEAVE_TIMEOUT, membership::leave(&context)).await {
            Ok(Ok(())) => tracing::info!("left the roster"),
            _ => tracing::warn!("could not leave the roster; other nodes will notice the absence"),
        }
    };
    let mut leave = std::pin::pin!(leave);
    let (mut roster, mut has_resigned) = (context.roster.subscribe(), false);
    loop {
        let (reply, roles_running) = oneshot::channel();
        let _ = supervisor.cast(Review { has_resigned, reply });
        let failed = |_| Halt::Fatal("the supervisor failed".into());
        if roles_running.await.map_err(failed)?? == 0 && has_resigned {
            return Ok(());
        }
        tokio::select! {
            biased;
            () = &mut leave, if !has_resigned => has_resigned = true,
            _ = timeout(REVIEW_INTERVAL, roster.changed()) => {}
        }
    }
}

struct KillOnDrop(ActorCell);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}

struct Supervisor;

/// Asks the supervisor to match its actors with the roster. Only one is sent at a time, which
/// bounds the mailbox.
struct Review {
    has_resigned: bool,
    /// How many roles still have an actor.
    reply: oneshot::Sender<Result<usize, Halt>>,
}

struct Roles {
    contexts: Contexts,
    held: BTreeMap<(Role, Epoch), Held>,
    fatal: Option<Halt>,
}

struct Held {
    actor: Option<ActorCell>,
    released: CancellationToken,
    ended_at: Option<Instant>,
    /// When the role's actor was last started, or will be next.
    start: Instant,
    restart_delay: Duration,
}

impl Roles {
    async fn review(&mut self, has_resigned: bool, supervisor: ActorCell) -> Result<usize, Halt> {
        self.fatal.take().map_or(Ok(()), Err)?;
        let (roster, now) = (self.contexts.shared.roster.borrow().value.clone(), Instant::now());
        let assigned = roster.roles_of(self.contexts.shared.incarnation).filter(|_| !has_resigned);
        let mut assigned = BTreeSet::from_iter(assigned);
        let live = self.contexts.shared.config();
        for pool in live.config.limits.0.keys().flat_map(|limit| live.pools_of(limit)) {
            let shard = ShardId::of_pool(pool, self.contexts.shared.shards);
            let assignment = assigned.iter().find(|(role, _)| *role == Role::Shard(shard));
            assigned.extend(assignment.map(|&(_, epoch)| (Role::Pool(shard), epoch)));
        }
        for &assignment in &assigned {
            self.held.entry(assignment).or_insert_with(|| Held {
                actor: None,
                released: CancellationToken::new(),
                ended_at: None,
                start: now,
                restart_delay: SHORTEST_RESTART_DELAY,
            });
        }
        self.held.retain(|assignment, held| held.actor.is_some() || assigned.contains(assignment));

        // A role can come back to this node before its last actor here has ended. The new actor
        // waits for that, because NATS tells only one subscription of a connection that a request
        // has found no worker. The old one comes first in the map.
        let mut last_running = None;
        for (&(role, epoch), held) in &mut self.held {
            match &held.actor {
                Some(actor) if !assigned.contains(&(role, epoch)) => {
                    let overdue = now - *held.ended_at.get_or_insert(now);
                    let has_come_back = assigned.iter().any(|&(other, _)| other == role);
                    last_running = Some(role);
                    if overdue >= if has_come_back { HANDOVER_GRACE } else { STOP_DEADLINE } {
                        actor.kill();
                    } else if overdue >= HANDOVER_GRACE
                        || has_come_back
                        || roster.members().is_empty()
                    {
                        held.released.cancel();
                    }
                }
                None if held.start <= now && last_running != Some(role) => {
                    (held.released, held.ended_at) = (CancellationToken::new(), None);
                    let (context, released) = (self.contexts.shared.clone(), held.released.clone());
                    let assignment = Assignment { context, role, epoch, released };
                    held.actor = Some(start(assignment, &self.contexts, supervisor.clone()).await?);
                }
                _ => {}
            }
        }
        Ok(self.held.len())
    }

    fn ended(&mut self, actor: &ActorCell, cause: Halt) {
        let mut roles = self.held.iter_mut();
        let Some(((role, _), held)) = roles.find(|(_, held)| held.actor.as_ref() == Some(actor))
        else {
            return;
        };
        let was_healthy = held.start.elapsed() > LONGEST_RESTART_DELAY;
        held.restart_delay = if was_healthy {
            SHORTEST_RESTART_DELAY
        } else {
            LONGEST_RESTART_DELAY.min(held.restart_delay * 2)
        };
        (held.actor, held.start) = (None, Instant::now() + held.restart_delay);
        match cause {
            Halt::Replaced => tracing::debug!(%role, "gave up a role"),
            Halt::Broken(error) => tracing::error!(%role, error, "restarting from JetStream"),
            Halt::Mismatch(_) | Halt::Fatal(_) | Halt::Invalid(_) => self.fatal = Some(cause),
        }
    }
}

async fn start(
    assignment: Assignment,
    contexts: &Contexts,
    supervisor: ActorCell,
) -> Result<ActorCell, Halt> {
    let Contexts { router, shard, pool, .. } = contexts.clone();
    match assignment.role {
        Role::Router => RoleActor::<Router>(router).start(assignment, supervisor).await,
        Role::Shard(_) => RoleActor::<ShardActor>(shard).start(assignment, supervisor).await,
        Role::Pool(_) => RoleActor::<PoolHolder>(pool).start(assignment, supervisor).await,
    }
}

impl Actor for Supervisor {
    type Msg = Review;
    type State = Roles;
    type Arguments = Contexts;

    async fn pre_start(
        &self,
        _: ActorRef<Review>,
        contexts: Contexts,
    ) -> Result<Roles, ActorProcessingErr> {
        Ok(Roles { contexts, held: BTreeMap::new(), fatal: None })
    }

    async fn handle(
        &self,
        myself: ActorRef<Review>,
        Review { has_resigned, reply }: Review,
        roles: &mut Roles,
    ) -> Result<(), ActorProcessingErr> {
        let _ = reply.send(roles.review(has_resigned, myself.get_cell()).await);
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<Review>,
        event: SupervisionEvent,
        roles: &mut Roles,
    ) -> Result<(), ActorProcessingErr> {
        match event {
            SupervisionEvent::ActorTerminated(actor, ..) => roles.ended(&actor, Halt::Replaced),
            SupervisionEvent::ActorFailed(actor, error) => {
                let panic = |error| Halt::Broken(format!("its actor panicked: {error}"));
                roles.ended(&actor, error.downcast().map_or_else(panic, |halt| *halt));
            }
            _ => {}
        }
        Ok(())
    }
}
