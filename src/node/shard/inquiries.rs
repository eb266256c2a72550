//! Answers that only read the shard's state.

use super::Shard;
use crate::model::{Blocker, BlockerCode, FunctionName, Key, LineId, RunId, Time};
use crate::node::Halt;
use crate::node::role::Caller;
use crate::protocol::inquiry::{Finding, Findings, Inquiry, Page, Part};
use crate::store::Message;
use crate::throttle::{After, Gate, Line, Rules, RunStatus, Slice, SlotId};

impl Shard {
    pub(super) async fn inquire(
        &mut self,
        inquiry: Inquiry,
        caller: Caller,
    ) -> Result<Message, Halt> {
        let room_bytes = self.context.room_bytes();
        Ok(match inquiry {
            Inquiry::Census { function, top, from, first } => {
                let Slice { found, next } = self.census(function.as_ref(), top, from);
                let rest = found.into_iter().skip_while(|(name, _)| Some(name) < first.as_ref());
                caller.answer(&Slice { found: Part::of(rest, usize::MAX, room_bytes), next })
            }
            Inquiry::Keys { function, first, runs, from } => {
                let mut slice = self.state.keys(&function, &first, from);
                slice.found.shorten(runs, room_bytes);
                caller.answer(&slice)
            }
            Inquiry::Locate { function, run, from } => {
                caller.answer(&self.locate(function, run, from).await?)
            }
            Inquiry::Status(line) => {
                let (at, mut status) =
                    self.look(&line, |it, rules, now| (now, it.status(rules, now))).await?;
                status.next = status.next.behind_gate(self.gate_of(&line.function));
                caller.answer(&(at, status))
            }
            Inquiry::Page { line, after, started_from, count } => {
                let after = match after {
                    After::Run(seq) => self.as_replayed(&line, seq).await?,
                    position => position,
                };
                let page = |line: &Line, rules: &Rules, at| {
                    let part = |runs| Part::of(runs, count, room_bytes / 2);
                    let out = started_from.map(|seq| line.out_of_line(seq, count + 1, rules, at));
                    Page {
                        at,
                        waiting: line.waiting(),
                        runs: part(line.page(after, count + 1, rules, at)),
                        out_of_line: part(out.unwrap_or_default()),
                    }
                };
                caller.answer(&self.look(&line, page).await?)
            }
            Inquiry::Preview { line, rank, weight } => {
                let gate = self.gate_of(&line.function);
                let preview = |line: &Line, rules: &Rules, now| {
                    (now, line.waiting(), line.newcomer(rank, weight, rules, now).behind_gate(gate))
                };
                caller.answer(&self.look(&line, preview).await?)
            }
        })
    }

    fn gate_of(&mut self, function: &FunctionName) -> Option<BlockerCode> {
        self.state.rules(function).policy.worker?;
        self.doors.gate(function, &self.state).look(i64::MAX).err()
    }

    /// A line that the shard has forgotten is the same as a new one.
    async fn look<T>(
        &mut self,
        id: &LineId,
        read: impl FnOnce(&Line, &Rules, Time) -> T,
    ) -> Result<T, Halt> {
        let (rules, now) = (self.state.rules(&id.function), self.now());
        Ok(read(self.line(id).await?.unwrap_or(&Line::default()), &rules, now))
    }

    async fn as_replayed(&mut self, id: &LineId, seq: u64) -> Result<After, Halt> {
        let replays = self.state.pins().replays_of(seq).collect::<Vec<_>>();
        let is_here =
            |line: &Line, _: &Rules, _| replays.into_iter().find(|&it| line.find(it).is_some());
        Ok(After::Run(self.look(id, is_here).await?.unwrap_or(seq)))
    }

    fn census(&mut self, only: Option<&FunctionName>, top: usize, from: SlotId) -> Slice<Findings> {
        let Slice { found, next } = self.state.census(only, top, from, self.now());
        let finding = |(name, census)| (name, Finding { census, ..Finding::default() });
        let mut found = Findings::from_iter(found.into_iter().map(finding));
        let functions = self.state.totals().map(|(name, _)| name);
        for name in functions.filter(|&name| from == 0 && only.is_none_or(|only| only == name)) {
            let holds = Vec::from_iter(self.state.rules(name).controls.holds(self.now()));
            let flow = self.context.telemetry.flow(self.id, name);
            if !holds.is_empty() || flow != (0, 0) {
                let finding = found.entry(name.clone()).or_default();
                (finding.holds, (finding.arrived, finding.admitted)) = (holds, flow);
            }
        }
        for name in Vec::from_iter(self.state.parked_functions().cloned()) {
            let gate = self.gate_of(&name).filter(|&code| code == BlockerCode::NoWorkers);
            if let Some(code) = gate.filter(|_| from == 0 && only.is_none_or(|it| *it == name)) {
                found.entry(name).or_default().holds.push(Blocker::from(code));
            }
        }
        Slice { found, next }
    }

    async fn locate(
        &mut self,
        function: FunctionName,
        run: RunId,
        from: SlotId,
    ) -> Result<Slice<Option<(Key, RunStatus)>>, Halt> {
        self.keys.hibernate_where(&mut self.state, |line| line.function == function).await?;
        let Slice { found, next } = self.state.locate(&function, run, from);
        let Some((key, seq)) = found else { return Ok(Slice { found: None, next }) };
        let id = LineId { function, key };
        let status = self.look(&id, |line, rules, now| line.explain(seq, rules, now)).await?;
        Ok(Slice { found: status.map(|status| (id.key, status)), next: None })
    }
}
