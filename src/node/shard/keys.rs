//! The actors of a shard's keys.
//!
//! A key has an actor while it has a turn, and keeps it while its next turn is near. Otherwise it
//! hibernates in the shard's state, and its actor serves another key.

use std::collections::BTreeMap;
use std::sync::Arc;

use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef};
use tokio::sync::oneshot;

use crate::model::LineId;
use crate::node::{Halt, ShardContext};
use crate::shard::{Job, LineIndex, Report, Shard};
use crate::throttle::Line;

/// An actor takes some 8 KB, against some hundred bytes for a hibernating key. So a shard's actors
/// take under a megabyte.
const MAX_AWAKE: usize = 64;
/// Enough to keep every core busy, and few enough that a round of a thousand keys reuses its
/// actors.
const JOBS_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Turns {
    pub reports: Vec<Report>,
    /// The lines whose actors panicked.
    pub panicked: Vec<LineIndex>,
}

pub struct Keys {
    context: Arc<ShardContext>,
    supervisor: ActorCell,
    awake: BTreeMap<LineIndex, ActorRef<Request>>,
    idle: Vec<ActorRef<Request>>,
}

impl Keys {
    pub fn new(context: Arc<ShardContext>, supervisor: ActorCell) -> Self {
        Self { context, supervisor, awake: BTreeMap::new(), idle: Vec::new() }
    }

    pub async fn run(&mut self, jobs: Vec<Job>) -> Result<Turns, Halt> {
        let (mut turns, mut jobs, mut busy) = (Turns::default(), jobs.into_iter(), Vec::new());
        while jobs.len() > 0 {
            for mut job in jobs.by_ref().take(JOBS_AT_ONCE) {
                let (index, actor) = (job.index, self.actor_for(job.index).await?);
                job.may_stay_awake = self.awake.len() + busy.len() < MAX_AWAKE;
                let (reply, report) = oneshot::channel();
                let _ = actor.cast(Request::Turn(Box::new(job), reply));
                busy.push((index, actor, report));
            }
            for (index, actor, report) in busy.drain(..) {
                let Ok(report) = report.await else {
                    turns.panicked.push(index);
                    continue;
                };
                match report.line {
                    Some(_) => self.idle.push(actor),
                    None => drop(self.awake.insert(index, actor)),
                }
                turns.reports.push(report);
            }
        }
        Ok(turns)
    }

    /// Takes lines back from their actors, so that the shard can read or change them.
    pub async fn hibernate_where(
        &mut self,
        shard: &mut Shard,
        chosen: impl Fn(&LineId) -> bool,
    ) -> Result<(), Halt> {
        let request = |(index, actor): (LineIndex, ActorRef<Request>)| {
            let (reply, line) = oneshot::channel();
            let _ = actor.cast(Request::Hibernate(reply));
            (index, actor, line)
        };
        let chosen = self.awake.extract_if(.., |&index, _| chosen(shard.line_id(index)));
        for (index, actor, line) in Vec::from_iter(chosen.map(request)) {
            let lost = || Halt::Broken("a key's actor stopped between two turns".into());
            shard.handle_hibernation(index, line.await.ok().flatten().ok_or_else(lost)?);
            self.idle.push(actor);
        }
        Ok(())
    }

    async fn actor_for(&mut self, index: LineIndex) -> Result<ActorRef<Request>, Halt> {
        if let Some(actor) = self.awake.remove(&index).or_else(|| self.idle.pop()) {
            return Ok(actor);
        }
        let spawned =
            Actor::spawn_linked(None, KeyActor, self.context.clone(), self.supervisor.clone());
        Ok(spawned.await.map_err(|error| Halt::Broken(error.to_string()))?.0)
    }
}

/// The shard waits for each reply, so a mailbox holds one request at most.
enum Request {
    Turn(Box<Job>, oneshot::Sender<Report>),
    Hibernate(oneshot::Sender<Option<Box<Line>>>),
}

struct KeyActor;

impl Actor for KeyActor {
    type Msg = Request;
    type State = (Arc<ShardContext>, Option<Box<Line>>);
    type Arguments = Arc<ShardContext>;

    async fn pre_start(
        &self,
        _: ActorRef<Request>,
        context: Arc<ShardContext>,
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
            Request::Turn(job, reply) => {
                let report = job.run(line);
                #[cfg(test)]
                _context.sabotage.key.panic_if_armed();
                drop(reply.send(report));
            }
            Request::Hibernate(reply) => drop(reply.send(line.take())),
        }
        Ok(())
    }
}
