//! The actors of a shard's keys.
//!
//! A key has an actor while it has a turn, and keeps it while its next turn is near. Otherwise it
//! hibernates in the shard's state, and its actor serves another key.

use std::collections::BTreeMap;
use std::sync::Arc;

use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef};
use tokio::sync::oneshot;

use super::doors::Doors;
use super::gate::NodeGate;
use crate::model::LineId;
use crate::node::{Context, Halt};
use crate::throttle::{Job, Line, Report, ShardState, SlotId};

/// An actor takes some 8 KB, against some hundred bytes for a hibernating key.
const MAX_AWAKE: usize = 64;
const JOBS_AT_ONCE: usize = 32;

pub struct Keys {
    context: Arc<Context>,
    shard: ActorCell,
    awake: BTreeMap<SlotId, ActorRef<Request>>,
    idle: Vec<ActorRef<Request>>,
}

impl Keys {
    pub fn new(context: Arc<Context>, shard: ActorCell) -> Self {
        Self { context, shard, awake: BTreeMap::new(), idle: Vec::new() }
    }

    /// Returns the reports, and the keys whose actors panicked.
    pub async fn run(
        &mut self,
        jobs: Vec<Job>,
        doors: &mut Doors,
        state: &ShardState,
    ) -> Result<(Vec<Report>, Vec<SlotId>), Halt> {
        let (mut reports, mut panicked) = (Vec::with_capacity(jobs.len()), Vec::new());
        let (mut jobs, mut asked) = (jobs.into_iter(), Vec::new());
        while jobs.len() > 0 {
            for mut job in jobs.by_ref().take(JOBS_AT_ONCE) {
                let (slot, gate) = (job.slot, doors.gate(&job.function, state));
                let actor = self.actor_for(slot).await?;
                job.may_stay_awake = self.awake.len() + asked.len() < MAX_AWAKE;
                let (answer, report) = oneshot::channel();
                let _ = actor.cast(Request::Turn(Box::new(job), gate, answer));
                asked.push((slot, actor, report));
            }
            for (slot, actor, report) in asked.drain(..) {
                let Ok(report) = report.await else {
                    panicked.push(slot);
                    continue;
                };
                match report.line {
                    Some(_) => self.idle.push(actor),
                    None => drop(self.awake.insert(slot, actor)),
                }
                reports.push(report);
            }
        }
        Ok((reports, panicked))
    }

    pub async fn hibernate_all(&mut self, state: &mut ShardState) -> Result<(), Halt> {
        self.hibernate_where(state, |_| true).await
    }

    /// Takes lines back from their actors, so that the shard can read or change them.
    pub async fn hibernate_where(
        &mut self,
        state: &mut ShardState,
        chosen: impl Fn(&LineId) -> bool,
    ) -> Result<(), Halt> {
        let ask = |(slot, actor): (SlotId, ActorRef<Request>)| {
            let (answer, line) = oneshot::channel();
            let _ = actor.cast(Request::Hibernate(answer));
            (slot, actor, line)
        };
        let chosen = self.awake.extract_if(.., |&slot, _| chosen(state.line_id(slot)));
        for (slot, actor, line) in Vec::from_iter(chosen.map(ask)) {
            let lost = || Halt::Broken("a key's actor stopped between two turns".into());
            state.hibernate(slot, line.await.ok().flatten().ok_or_else(lost)?);
            self.idle.push(actor);
        }
        Ok(())
    }

    async fn actor_for(&mut self, slot: SlotId) -> Result<ActorRef<Request>, Halt> {
        if let Some(actor) = self.awake.remove(&slot).or_else(|| self.idle.pop()) {
            return Ok(actor);
        }
        let spawned = Actor::spawn_linked(None, KeyActor, self.context.clone(), self.shard.clone());
        Ok(spawned.await.map_err(|error| Halt::Broken(error.to_string()))?.0)
    }
}

/// The shard waits for each answer, so a mailbox holds one request at most.
enum Request {
    Turn(Box<Job>, NodeGate, oneshot::Sender<Report>),
    Hibernate(oneshot::Sender<Option<Box<Line>>>),
}

struct KeyActor;

impl Actor for KeyActor {
    type Msg = Request;
    type State = (Arc<Context>, Option<Box<Line>>);
    type Arguments = Arc<Context>;

    async fn pre_start(
        &self,
        _: ActorRef<Request>,
        context: Arc<Context>,
    ) -> Result<Self::State, ActorProcessingErr> {
        Ok((context, None))
    }

    async fn handle(
        &self,
        _: ActorRef<Request>,
        request: Request,
        (_context, line): &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        match request {
            Request::Turn(job, mut gate, answer) => {
                let report = job.run(line, &mut gate);
                #[cfg(test)]
                _context.sabotage.key.panic_if_armed();
                drop(answer.send(report));
            }
            Request::Hibernate(answer) => drop(answer.send(line.take())),
        }
        Ok(())
    }
}
