//! What operators tell a shard to do.
//!
//! Commands wait for neither the intake nor the runs that are due, since a backlog is when they are
//! needed most.

use super::Shard;
use crate::model::{FunctionName, Key, LineId, Time};
use crate::node::Halt;
use crate::node::role::Caller;
use crate::protocol::peer::Command;
use crate::throttle::{CancelTarget, Control, Input};

impl Shard {
    /// Commits the commands in a round that starts no run, and answers them. Runs leave only within
    /// a round, so none that a command covers is sent after its answer.
    pub(super) async fn carry_out(&mut self, commands: Vec<(Command, Caller)>) -> Result<(), Halt> {
        if commands.is_empty() {
            return Ok(());
        }
        // Replies that have come in may change a count, as when nobody took a request.
        self.round(0, false).await?;
        let mut answers = Vec::new();
        for (command, caller) in commands {
            answers.push(match command {
                Command::Control { function, key, control } => {
                    caller.answer(&self.control(function, key, control).await?)
                }
                Command::Cancel { target, through } => {
                    caller.answer(&self.cancel(target, through).await?)
                }
                Command::CancelInLine { line, seq } => {
                    caller.answer(&self.cancel_in_line(&line, seq).await?)
                }
            });
        }
        self.round(0, false).await?;
        self.inbox.send(answers).await;
        Ok(())
    }

    /// Returns when the cooldown there ends.
    async fn control(
        &mut self,
        function: FunctionName,
        key: Option<Key>,
        control: Control,
    ) -> Result<Time, Halt> {
        let rules = self.state.rules(&function);
        let before = if let Some(key) = key {
            let id = LineId { function, key };
            let before = self.line(&id).await?.map_or(rules.controls, |it| it.controls(&rules));
            self.state.receive(&id, Input::Control(control));
            before
        } else {
            self.keys.hibernate_all(&mut self.state).await?;
            self.state.control_function(&function, control, self.now());
            rules.controls
        };
        Ok(match control {
            Control::Cooldown { until } => until.max(before.cooldown_until),
            _ => before.cooldown_until,
        })
    }

    async fn cancel(&mut self, target: CancelTarget, through: u64) -> Result<u64, Halt> {
        self.keys.hibernate_all(&mut self.state).await?;
        Ok(self.state.cancel(target, through, self.now()))
    }

    /// Returns whether the run was waiting. If not, its attempt may finish, and no other follows.
    async fn cancel_in_line(&mut self, id: &LineId, seq: u64) -> Result<Option<bool>, Halt> {
        let Some(ticket) = self.line(id).await?.and_then(|line| line.find(seq)) else {
            return Ok(None);
        };
        self.state.receive(id, Input::Cancel { seq });
        Ok(Some(!ticket.is_running()))
    }
}
