//! One round of the pure shard, in the order that [`crate::shard`] sets out.

use super::ShardActor;
use super::doubts::Doubts;
use super::observe::observe;
use super::sender::Sent;
use crate::model::Time;
use crate::node::Halt;
use crate::shard::{Budget, Pace, Record};

impl ShardActor {
    pub(super) async fn round(&mut self, budget: Budget) -> Result<(), Halt> {
        let heard_until = self.now();
        let shard = &mut self.pacer.shard;
        shard.handle_clock_lead(self.pacer.time.lead());
        shard.handle_lookahead(self.context.round_trips.lookahead());
        if budget.urgent > 0 && shard.first_deadline() <= heard_until {
            self.hear_all_replies().await?;
        }
        self.restart_panicked_keys().await?;
        let began = self.now();
        let jobs = self.pacer.shard.poll_jobs(began, heard_until, budget);
        let upcoming = self.pacer.run(jobs, began).await?;
        self.restart_panicked_keys().await?;
        if self.pacer.shard.has_ready_lines() {
            self.context.budget.note_exhausted();
        }
        if self.pacer.shard.snapshot_is_due() {
            self.hibernate_all().await?;
        }
        let marks = &mut self.pacer.shard.marks;
        self.context.floors.mark(marks);
        marks.runs_floor = marks.runs_floor.min(self.doubts.floor());
        if let Some(commit) = self.pacer.shard.poll_commit(began) {
            self.doubts.review(&self.pacer.shard);
            let sent = self.sender.commit_and_send(&commit, &mut self.pacer).await?;
            self.compaction.note_commit(commit.record.marks);
            observe(&self.context, self.id, &self.pacer.shard, &commit.record, &sent);
            let pace = self.report_sent(&commit.record, &sent);
            if commit.record.departures().next().is_some() {
                self.context.budget.adapt_to_round(self.now().since(began), pace);
            }
        }
        self.sender.bodies.read_ahead(upcoming)?;
        self.end_round(began).await
    }

    /// The last owner may have died between its last commit and the sending of those runs.
    pub(super) async fn finish_round(&mut self, last: &Record) -> Result<(), Halt> {
        let entries = self.sender.bodies.load_for(last).await?;
        let sent = self.sender.send(last, entries, Some(last.at), &mut self.pacer).await?;
        self.report_sent(last, &sent);
        let (context, now) = (self.context.clone(), self.now());
        self.doubts = Doubts::resolve(context, &mut self.pacer.shard, last, now).await;
        self.pacer.shard.repeat_label_cancels(now);
        if self.doubts.is_open() {
            // The server may have refused the first of those runs, and remember its id.
            let until = self.now() + self.context.round_trips.lookahead().for_runs();
            self.pacer.shard.be_careful_until(until);
        }
        self.end_round(self.now()).await
    }

    /// An attempt is about to time out. But a reply that is on its way, or behind thousands of
    /// others, is no silence.
    async fn hear_all_replies(&mut self) -> Result<(), Halt> {
        let nothing = Record { at: Time::NEVER, ..Record::default() };
        if self.pacer.request(&nothing, &Vec::new()).await?.at.is_none() {
            self.pacer.shard.handle_replies_lost();
        }
        let members = self.context.roster.borrow().value.members().len();
        self.context.workers.silences.set_has_peers(members > 1);
        Ok(())
    }

    /// Rebuilds the lines whose actors have panicked from the journal.
    pub(super) async fn restart_panicked_keys(&mut self) -> Result<(), Halt> {
        if self.pacer.panicked.is_empty() {
            return Ok(());
        }
        let mut committed = self.pacer.during(self.sender.journal.recover()).await??.shard;
        let now = self.now();
        for index in std::mem::take(&mut self.pacer.panicked) {
            let function = &self.pacer.shard.line_id(index).function;
            tracing::error!(shard = %self.id, %function, "restarting a key from the journal");
            self.pacer.shard.handle_lost_line(index, &mut committed, now);
        }
        Ok(())
    }

    fn report_sent(&mut self, record: &Record, sent: &Sent) -> Pace {
        let pacer = &mut self.pacer;
        pacer.shard.handle_sent(record, sent.at + pacer.time.lead(), pacer.time.now())
    }

    async fn end_round(&mut self, began: Time) -> Result<(), Halt> {
        let claims = self.pacer.shard.poll_claims();
        let bodies = claims.iter().flat_map(|claim| &claim.runs).map(|it| it.run.info.sized_body());
        let entries = self.pacer.during(self.sender.bodies.load(bodies.collect())).await??;
        self.pools.work_out_demands(claims, entries, &mut self.pacer.shard);
        // A line with a grant is served at once, so it is the credit that makes its flood give way.
        // Grants are on their way for about two rounds.
        let credit =
            self.context.round_trips.lookahead().scale(2 * self.context.budget.get().other);
        let (now, room_bytes) = (self.now(), self.context.room_bytes());
        let exchanges = self.pacer.shard.poll_exchanges(began, now, credit, room_bytes);
        self.pools.warn_of_late_bookings(self.pacer.shard.refuses_bookings(now));
        self.pools.send(exchanges).await;
        Ok(())
    }
}
