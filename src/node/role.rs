//! The actor that holds one role for one epoch, and how roles change hands.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, Stream, StreamExt};
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::{Context, Halt, integrity};
use crate::cluster::{Epoch, Role};
use crate::protocol::codec;
use crate::protocol::peer::{Request, RoleRequest};
use crate::store::{Listener, Message, StoreError};

/// The last holder is fenced after this long, whether or not it has finished. It needs a commit and
/// a send, which is four round trips of 50 ms at most.
pub const YIELD_TIMEOUT: Duration = Duration::from_millis(200);

/// The work that a role stands for.
pub trait RoleHolder: Sized + Send + 'static {
    /// The part of the node's state that this role may use.
    type Context: Send + Sync;

    /// Fences the last holder, and recovers its state.
    fn take_over(
        assignment: Assignment,
        context: Arc<Self::Context>,
        actor: ActorCell,
    ) -> impl Future<Output = Result<Self, Halt>> + Send;

    /// Waits for something to do, and does it.
    fn cycle(&mut self) -> impl Future<Output = Result<(), Halt>> + Send;
}

#[derive(Clone)]
pub struct Assignment {
    pub context: Arc<Context>,
    pub role: Role,
    pub epoch: Epoch,
    /// Cancelled when the assignment has ended, and no successor has asked the holder to yield.
    pub released: CancellationToken,
}

impl Assignment {
    /// Lets the last holder finish what is under way, so that nothing has to be done twice. Returns
    /// whether the last holder did so.
    pub async fn ask_to_yield(&self) -> bool {
        self.context.nats.once().request(self.yield_request(), YIELD_TIMEOUT).await.is_ok()
    }

    fn yield_request(&self) -> Message {
        let request = codec::encode(&RoleRequest::<()>::Yield(self.epoch));
        Message::new(self.context.names().role(self.role), request)
    }

    /// Starts to take requests. The role counts as served for as long as the inbox exists.
    pub async fn open_inbox(&self) -> Inbox {
        let context = &self.context;
        let requests = context.nats.listen(&context.names().role(self.role), None).await;
        // A last holder that was still starting has missed the first request to yield. It is fenced
        // by now, but would go on replying until its next write.
        let _ = context.nats.once().publish(vec![self.yield_request()]).await;
        context.serving.lock().unwrap().insert((self.role, self.epoch));
        tracing::debug!(role = %self.role, epoch = self.epoch.0, "serving");
        Inbox { assignment: self.clone(), requests }
    }
}

/// Where a role's holder gets requests from other nodes, and its release from the supervisor.
pub struct Inbox {
    assignment: Assignment,
    requests: Listener,
}

pub enum Call<R> {
    /// The holder must finish what is under way and stop. A successor may be waiting for the reply.
    Yield(Option<Caller>),
    Request(R, Caller),
}

/// The reply subject of a request.
pub struct Caller(String);

impl Caller {
    pub fn reply<R: Request>(self, reply: R::Reply) -> Message {
        Message::new(self.0, codec::encode(&reply))
    }
}

impl Inbox {
    pub async fn next<R: DeserializeOwned>(&mut self) -> Call<R> {
        loop {
            let next = self.assignment.released.run_until_cancelled(self.requests.next()).await;
            let Some(Some(Message { reply, body, .. })) = next else { return Call::Yield(None) };
            match (codec::decode(&body), reply.map(Caller)) {
                (Ok(RoleRequest::Yield(epoch)), caller) if epoch > self.assignment.epoch => {
                    return Call::Yield(caller);
                }
                (Ok(RoleRequest::Request(request)), Some(caller)) => {
                    return Call::Request(request, caller);
                }
                (Err(error), _) => tracing::warn!(%error, "ignored a request from a peer"),
                _ => {}
            }
        }
    }

    /// Sends replies once. A caller whose reply is lost repeats its request.
    pub fn send(&self, mut replies: Vec<Message>) -> impl Future<Output = ()> + use<> {
        let nats = self.assignment.context.nats.clone();
        // The store would refuse all the replies if one were too large.
        let most = nats.once().max_payload();
        for reply in replies.extract_if(.., |reply| reply.body.len() > most) {
            let bytes = reply.body.len();
            nats.note(&StoreError::TooLarge(format!("a reply to a peer has {bytes} bytes")));
        }
        async move { drop(nats.once().publish(replies).await) }
    }

    pub async fn hand_over(&mut self, successor: Option<Caller>) -> Result<(), Halt> {
        self.send(Vec::from_iter(successor.map(|it| Message::new(it.0, codec::encode(&()))))).await;
        Err(Halt::Replaced)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        let Assignment { context, role, epoch, .. } = &self.assignment;
        context.serving.lock().unwrap().remove(&(*role, *epoch));
    }
}

/// The future's output, if it is ready at once.
pub fn if_ready<F: Future>(future: F) -> Option<F::Output> {
    // Tokio's budget for a task would otherwise make a full channel look empty.
    tokio::task::unconstrained(future).now_or_never()
}

pub fn ready_now<S: Stream + Unpin>(stream: &mut S) -> Option<S::Item> {
    if_ready(stream.next()).flatten()
}

/// Runs a holder's cycles. It sends itself one message for each, so its mailbox never holds two.
pub struct RoleActor<H: RoleHolder>(pub Arc<H::Context>);

pub struct Cycle;

impl<H: RoleHolder> RoleActor<H> {
    pub async fn start(
        self,
        assignment: Assignment,
        supervisor: ActorCell,
    ) -> Result<ActorCell, Halt> {
        let spawned = Actor::spawn_linked(None, self, assignment, supervisor).await;
        Ok(spawned.map_err(|error| Halt::Fatal(error.to_string()))?.0.get_cell())
    }
}

impl<H: RoleHolder> Actor for RoleActor<H> {
    type Msg = Cycle;
    type State = (Assignment, Option<H>);
    type Arguments = Assignment;

    async fn pre_start(
        &self,
        myself: ActorRef<Cycle>,
        assignment: Assignment,
    ) -> Result<Self::State, ActorProcessingErr> {
        myself.cast(Cycle)?;
        Ok((assignment, None))
    }

    async fn handle(
        &self,
        myself: ActorRef<Cycle>,
        _: Cycle,
        (assignment, holder): &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        match holder {
            Some(holder) => holder.cycle().await?,
            None => {
                integrity::check_role(assignment).await?;
                *holder = Some(
                    H::take_over(assignment.clone(), self.0.clone(), myself.get_cell()).await?,
                );
            }
        }
        Ok(myself.cast(Cycle)?)
    }

    /// By default an actor stops with its child. A holder instead learns of a child's panic from
    /// the reply that it does not get.
    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<Cycle>,
        _: SupervisionEvent,
        _: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        Ok(())
    }
}
