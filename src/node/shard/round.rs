//! One round of the pure shard, in the order that [`crate::shard`] sets out.

use super::outbox::Doubt;
use super::sender::Sent;
use super::workers::Delivery;
use super::{RoundBudget, ShardActor};
use crate::model::Time;
use crate::node::Halt;
use crate::shard::{Budget, Pace, Record};
use crate::throttle::BodyRef;

impl ShardActor {
    pub(super) async fn round(&mut self, budget: Budget) -> Result<(), Halt> {
        let began = self.now();
        self.shard.handle_clock_lead(self.clock_lead());
        if budget.other > 0 && self.shard.first_deadline() <= began {
            // An attempt is about to time out. But a reply that is on its way, or behind thousands
            // of others, is no silence.
            self.sender.workers.catch_up(&mut self.shard).await;
            let members = self.context.roster.borrow().value.members().len();
            self.context.workers.silences.set_has_peers(members > 1);
        }
        let upcoming = self.decide(began, budget).await?;
        if self.shard.snapshot_is_due() {
            self.keys.hibernate_all(&mut self.shard).await?;
        }
        self.context.floors.mark(&mut self.shard.marks);
        if let Some(commit) = self.shard.poll_commit(began) {
            let sent = self.sender.commit_and_send(&commit, &mut self.shard).await?;
            self.compaction.note_commit(commit.record.marks);
            self.observe(&commit.record, &sent);
            let pace = self.report_sent(&commit.record, sent);
            if commit.record.departures().next().is_some() {
                self.context.budget.adapt(self.now().since(began), pace);
            }
        }
        self.sender.bodies.read_ahead(upcoming);
        self.end_round(began).await
    }

    /// The last owner may have died between its last commit and the sending of those runs.
    pub(super) async fn finish_round(&mut self, last: &Record, id_round: u32) -> Result<(), Halt> {
        let (doubt, entries) =
            (Doubt { since: last.at, id_round }, self.sender.bodies.load_for(last).await?);
        let sent = self.sender.send(last, entries, Some(doubt), &mut self.shard).await?;
        self.report_sent(last, sent);
        self.end_round(self.now()).await
    }

    /// Gives the lines their turns. Returns the bodies that the next rounds will need.
    async fn decide(&mut self, now: Time, budget: Budget) -> Result<Vec<BodyRef>, Halt> {
        let turns = self.keys.run(self.shard.poll_jobs(now, budget)).await?;
        let upcoming = turns.reports.iter().flat_map(|report| report.upcoming).flatten().collect();
        turns.reports.into_iter().for_each(|report| self.shard.handle_report(report, now));
        if self.shard.has_ready_lines() {
            self.context.budget.note_exhausted();
        }
        if !turns.panicked.is_empty() {
            let mut committed = self.sender.journal.recover().await?.shard;
            for index in turns.panicked {
                let function = &self.shard.line_id(index).function;
                tracing::error!(shard = %self.id, %function, "restarting a key from the journal");
                self.shard.handle_lost_line(index, &mut committed, now);
            }
        }
        Ok(upcoming)
    }

    fn report_sent(&mut self, record: &Record, sent: Sent) -> Pace {
        let (now, lead) = (self.now(), self.clock_lead());
        self.shard.handle_clock_lead(lead);
        for (function, &delivery) in &sent.deliveries {
            self.shard.handle_workers_found(function, delivery == Delivery::Reached, now);
        }
        self.last_departures = record.departures().count().min(RoundBudget::MOST as usize) as u32;
        self.shard.handle_sent(record, sent.at + lead, now)
    }

    async fn end_round(&mut self, began: Time) -> Result<(), Halt> {
        self.pools.work_out_demands(&mut self.shard, &mut self.sender.bodies).await?;
        let room_bytes = self.context.room_bytes();
        let exchanges = self.shard.poll_exchanges(began, self.now(), RoundBudget::MOST, room_bytes);
        self.pools.send(exchanges).await;
        Ok(())
    }
}
