//! Keeps one actor running for each role that the roster gives this node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::pool::PoolHolder;
use super::role::{Assignment, RoleActor};
use super::router::Router;
use super::shard::Shard;
use super::{Context, Halt, membership};
use crate::cluster::{Epoch, Role, ShardId};

const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// How long a role whose lease has ended goes on working while it waits for its successor's call.
const HANDOVER_GRACE: Duration = Duration::from_secs(1);
/// After this it is killed, which is safe: the successor recovers it as after a crash.
const STOP_DEADLINE: Duration = Duration::from_secs(6);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);
const SHORTEST_REST: Duration = Duration::from_millis(100);
const LONGEST_REST: Duration = Duration::from_secs(5);

/// Supervises until `stop`, and then until the roles are handed over.
pub async fn run(context: Arc<Context>, stop: CancellationToken) -> Result<(), Halt> {
    let spawned = Actor::spawn(None, Supervisor, context.clone()).await;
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
    let (mut roster, mut has_left) = (context.roster.subscribe(), false);
    loop {
        let (answer, roles_running) = oneshot::channel();
        let _ = supervisor.cast(Review { has_left, answer });
        let failed = |_| Halt::Fatal("the supervisor failed".into());
        if roles_running.await.map_err(failed)?? == 0 && has_left {
            return Ok(());
        }
        tokio::select! {
            biased;
            () = &mut leave, if !has_left => has_left = true,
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

/// Asks for the actors to be matched with the leases. One at a time, which bounds the mailbox.
struct Review {
    has_left: bool,
    /// How many roles still have an actor.
    answer: oneshot::Sender<Result<usize, Halt>>,
}

struct Roles {
    context: Arc<Context>,
    held: BTreeMap<(Role, Epoch), Held>,
    fatal: Option<Halt>,
}

struct Held {
    actor: Option<ActorCell>,
    released: CancellationToken,
    lease_ended: Option<Instant>,
    /// When its actor was last started, or will be next.
    start: Instant,
    rest: Duration,
}

impl Roles {
    async fn review(&mut self, has_left: bool, supervisor: ActorCell) -> Result<usize, Halt> {
        self.fatal.take().map_or(Ok(()), Err)?;
        let (roster, now) = (self.context.roster.borrow().value.clone(), Instant::now());
        let leases = roster.roles_of(self.context.incarnation).filter(|_| !has_left);
        let mut leases = BTreeSet::from_iter(leases);
        let live = self.context.config();
        for pool in live.config.limits.0.keys().flat_map(|limit| live.pools_of(limit)) {
            let shard = ShardId::of_pool(pool, self.context.shards);
            let lease = leases.iter().find(|(role, _)| *role == Role::Shard(shard));
            leases.extend(lease.map(|&(_, epoch)| (Role::Pool(shard), epoch)));
        }
        for &lease in &leases {
            self.held.entry(lease).or_insert_with(|| Held {
                actor: None,
                released: CancellationToken::new(),
                lease_ended: None,
                start: now,
                rest: SHORTEST_REST,
            });
        }
        self.held.retain(|lease, held| held.actor.is_some() || leases.contains(lease));

        for (&(role, epoch), held) in &mut self.held {
            match &held.actor {
                Some(actor) if !leases.contains(&(role, epoch)) => {
                    let overdue = now - *held.lease_ended.get_or_insert(now);
                    if overdue >= STOP_DEADLINE {
                        actor.kill();
                    } else if overdue >= HANDOVER_GRACE || roster.members().is_empty() {
                        held.released.cancel();
                    }
                }
                None if held.start <= now => {
                    (held.released, held.lease_ended) = (CancellationToken::new(), None);
                    let (context, released) = (self.context.clone(), held.released.clone());
                    let assignment = Assignment { context, role, epoch, released };
                    held.actor = Some(start(assignment, supervisor.clone()).await?);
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
        let was_healthy = held.start.elapsed() > LONGEST_REST;
        held.rest = if was_healthy { SHORTEST_REST } else { LONGEST_REST.min(held.rest * 2) };
        (held.actor, held.start) = (None, Instant::now() + held.rest);
        match cause {
            Halt::Replaced => tracing::debug!(%role, "gave up a role"),
            Halt::Broken(error) => tracing::error!(%role, error, "restarting from JetStream"),
            Halt::Mismatch(_) | Halt::Fatal(_) => self.fatal = Some(cause),
        }
    }
}

async fn start(assignment: Assignment, supervisor: ActorCell) -> Result<ActorCell, Halt> {
    match assignment.role {
        Role::Router => RoleActor::<Router>::start(assignment, supervisor).await,
        Role::Shard(_) => RoleActor::<Shard>::start(assignment, supervisor).await,
        Role::Pool(_) => RoleActor::<PoolHolder>::start(assignment, supervisor).await,
    }
}

impl Actor for Supervisor {
    type Msg = Review;
    type State = Roles;
    type Arguments = Arc<Context>;

    async fn pre_start(
        &self,
        _: ActorRef<Review>,
        context: Arc<Context>,
    ) -> Result<Roles, ActorProcessingErr> {
        Ok(Roles { context, held: BTreeMap::new(), fatal: None })
    }

    async fn handle(
        &self,
        myself: ActorRef<Review>,
        Review { has_left, answer }: Review,
        roles: &mut Roles,
    ) -> Result<(), ActorProcessingErr> {
        let _ = answer.send(roles.review(has_left, myself.get_cell()).await);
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
