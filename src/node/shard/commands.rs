//! What operators tell a shard to do.
//!
//! Commands wait for neither the intake nor the runs that are due, since a backlog is when they are
//! needed most.

use super::ShardActor;
use crate::node::Halt;
use crate::node::role::Caller;
use crate::protocol::shard::{ApplyControl, CancelInLine, CancelRuns, Command};
use crate::shard::Budget;

impl ShardActor {
    /// Commits the commands in a round that starts no run, and then replies. Runs are sent only
    /// within a round, so none that a command covers is sent after its reply.
    pub(super) async fn carry_out(&mut self, commands: Vec<(Command, Caller)>) -> Result<(), Halt> {
        if commands.is_empty() {
            return Ok(());
        }
        // Workers' replies that have come in may change a count, as when nobody took a request.
        self.round(Budget::default()).await?;
        self.keys.hibernate_all(&mut self.shard).await?;
        let (now, shard) = (self.now(), &mut self.shard);
        let reply = |(command, caller): (Command, Caller)| match command {
            Command::ApplyControl(ApplyControl { function, key, control }) => {
                caller.reply::<ApplyControl>(shard.handle_control(&function, key, control, now))
            }
            Command::CancelRuns(CancelRuns { cancel }) => {
                caller.reply::<CancelRuns>(shard.handle_cancel(cancel, now))
            }
            Command::CancelInLine(CancelInLine { line, event }) => {
                caller.reply::<CancelInLine>(shard.handle_cancel_run(&line, event))
            }
        };
        let replies = commands.into_iter().map(reply).collect();
        self.round(Budget::default()).await?;
        self.inbox.send(replies).await;
        Ok(())
    }
}
