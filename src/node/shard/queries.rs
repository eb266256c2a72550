//! What the API wants to know of a shard.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::ShardActor;
use super::slowdown::slowdown;
use crate::model::{BlockerCode, EventPosition, FunctionName, LineId, Time};
use crate::node::Halt;
use crate::node::requests::REPLY_TIMEOUT;
use crate::node::role::Caller;
use crate::protocol::shard::{
    Arrival, CatchUp, ConcludeCancel, CountLines, FindRuns, Finding, Findings, FoundRun,
    GetArrival, GetPage, GetPreview, GetSelection, GetStatus, ListKeyOverrides, ListKeys,
    LocateRun, MAX_RUNS_OF_EVENT, Page, Part, Preview, Query, Status,
};
use crate::shard::{Located, Slice, Totals};
use crate::store::Message;
use crate::throttle::{After, Line, Rules, RunKey};

/// More than a shard can serve before their callers give up. A caller whose query is dropped
/// repeats it.
const MAX_WAITING: usize = 4096;

/// The other queries wait for the next round, which paced keys need before their cleared runs end.
const LONGEST_SERVING: Duration = Duration::from_millis(5);

/// The queries that wait for the shard to take in a chunk.
#[derive(Default)]
pub struct Queries(VecDeque<Waiting>);

struct Waiting {
    after_chunk: u64,
    query: Query,
    caller: Caller,
    since: Instant,
}

impl Queries {
    pub fn add(&mut self, after_chunk: u64, query: Query, caller: Caller) {
        if self.0.len() < MAX_WAITING {
            self.0.push_back(Waiting { after_chunk, query, caller, since: Instant::now() });
        }
    }

    pub fn any_is_due(&self, last_chunk: u64) -> bool {
        self.0.iter().any(|it| it.after_chunk <= last_chunk)
    }

    fn take_due(&mut self, last_chunk: u64) -> Option<Waiting> {
        // The callers of these have given up.
        while self.0.pop_front_if(|it| it.since.elapsed() >= REPLY_TIMEOUT).is_some() {}
        self.0.remove(self.0.iter().position(|it| it.after_chunk <= last_chunk)?)
    }
}

/// A line as it is now, with all that is needed to describe it.
struct View<'a> {
    line: &'a Line,
    rules: Rules,
    at: Time,
    permit_blocker: Option<BlockerCode>,
}

impl ShardActor {
    pub(super) async fn serve_queries(&mut self) -> Result<(), Halt> {
        if !self.queries.any_is_due(self.pacer.shard.marks.intake.seq) {
            return Ok(());
        }
        // Workers' replies that have come in may change an answer, as when nobody took a request.
        if self.pacer.shard.has_news() {
            self.round(self.context.budget.get()).await?;
        }
        let (mut replies, began, mut asks_for_outcomes) = (Vec::new(), Instant::now(), false);
        while let Some(Waiting { query, caller, .. }) =
            self.queries.take_due(self.pacer.shard.marks.intake.seq)
        {
            asks_for_outcomes |=
                matches!(query, Query::FindRuns(_) | Query::LocateRun(_) | Query::GetArrival(_));
            replies.push(self.serve(query, caller).await?);
            self.pacer.step().await?;
            if began.elapsed() > LONGEST_SERVING {
                break;
            }
        }
        // A caller who is told that a run is in no line looks for it in the history next.
        for _ in 0..2 {
            if asks_for_outcomes && self.pacer.shard.owes_outcomes() {
                self.round(self.context.budget.get()).await?;
            }
        }
        self.inbox.send(replies).await;
        Ok(())
    }

    async fn serve(&mut self, query: Query, caller: Caller) -> Result<Message, Halt> {
        Ok(match query {
            Query::CatchUp(_) => caller.reply::<CatchUp>(()),
            Query::ConcludeCancel(ConcludeCancel { cancel }) => {
                caller.reply::<ConcludeCancel>(self.pacer.shard.handle_cancel_concluded(&cancel))
            }
            Query::GetArrival(query) => caller.reply::<GetArrival>(self.arrival(query).await?),
            Query::CountLines(query) => caller.reply::<CountLines>(self.count_lines(query)),
            Query::FindRuns(FindRuns { selector, from }) => {
                let with_history = self.pacer.shard.functions_with_history();
                self.hibernate_where(|line| with_history.contains(&line.function)).await?;
                let Slice { found, next } = self.pacer.shard.runs_among(selector, from, self.now());
                let found = found
                    .map(|(line, run, status)| (FoundRun { line: line.clone(), status }, run.info));
                let found = Part::of(found, MAX_RUNS_OF_EVENT, self.context.room_bytes()).items;
                caller.reply::<FindRuns>(Slice { found, next })
            }
            Query::GetSelection(GetSelection { function, selector, from }) => {
                self.hibernate_where(|line| line.function == function).await?;
                caller.reply::<GetSelection>(self.pacer.shard.selection(
                    &function,
                    selector,
                    from,
                    self.now(),
                ))
            }
            Query::ListKeys(ListKeys { function, only, first, runs, from }) => {
                if only.is_some() {
                    self.hibernate_where(|line| line.function == function).await?;
                }
                let mut slice = self.pacer.shard.keys(&function, only, &first, from);
                slice.found.shorten(runs, self.context.room_bytes());
                caller.reply::<ListKeys>(slice)
            }
            Query::ListKeyOverrides(ListKeyOverrides { function, after, count }) => {
                let all = self.pacer.shard.overrides_of(&function, after);
                caller.reply::<ListKeyOverrides>(Part::of(all, count, self.context.room_bytes()))
            }
            Query::LocateRun(query) => caller.reply::<LocateRun>(self.locate(query).await?),
            Query::GetStatus(GetStatus { line }) => {
                let (context, is_careful) =
                    (self.context.clone(), self.pacer.shard.is_careful(self.now()));
                let status = |View { line, rules, at, permit_blocker }: View| {
                    let is_going = line.waiting() > 0 && !line.controls(&rules).holds.is_active(at);
                    let (meter, trips) = (line.meter(&rules), &context.round_trips);
                    let slowed_by_commits =
                        slowdown(&Rules { meter, ..rules }, trips, is_careful).filter(|_| is_going);
                    let mut line = line.status(&rules, at);
                    line.next = line.next.with_permit_blocker(permit_blocker);
                    Status { at, line, commit_ms: trips.commit_ms(), slowed_by_commits }
                };
                caller.reply::<GetStatus>(self.view(&line, status).await?)
            }
            Query::GetPage(query) => caller.reply::<GetPage>(self.page(query).await?),
            Query::GetPreview(GetPreview { line, rank, weight }) => {
                let preview = |View { line, rules, at, permit_blocker }: View| {
                    let status =
                        line.newcomer(rank, weight, &rules, at).with_permit_blocker(permit_blocker);
                    let rate = rules.policy.rate.filter(|_| !rank.exempt);
                    let overweight =
                        rate.and_then(|it| it.refuse_weight(weight.into())).map(|it| it.error);
                    Preview { at, waiting: line.waiting(), status, overweight }
                };
                caller.reply::<GetPreview>(self.view(&line, preview).await?)
            }
        })
    }

    /// A line that the shard has forgotten is the same as a new one.
    async fn view<T>(&mut self, id: &LineId, read: impl FnOnce(View) -> T) -> Result<T, Halt> {
        self.hibernate_where(|awake| awake == id).await?;
        let now = self.now();
        self.pacer.shard.give_inputs_to(id, now);
        let (rules, at) = (self.pacer.shard.rules_of(id), self.now());
        let new = Line::new(&rules, at);
        let permit_blocker = self.pacer.shard.permit_blocker(&id.function, at);
        Ok(read(View {
            line: self.pacer.shard.hibernating_line(id).unwrap_or(&new),
            rules,
            at,
            permit_blocker,
        }))
    }

    async fn arrival(&mut self, GetArrival { line, event }: GetArrival) -> Result<Arrival, Halt> {
        if let Some(blocker) = self.pacer.shard.rejection(RunKey::new(&line.function, event)) {
            return Ok(Arrival::Rejected(blocker.clone()));
        }
        let look =
            |it: View| (it.line.explain(event, &it.rules, it.at), it.line.find_cancelled(event));
        Ok(match self.view(&line, look).await? {
            (Some(status), _) if !status.run.has_started() || status.run.is_passed_over() => {
                Arrival::Waiting(status.blockers)
            }
            (Some(_), _) => Arrival::Started,
            (_, Some(_)) => Arrival::Cancelled,
            (None, _) if self.pacer.shard.may_have_died(event) => Arrival::Gone,
            _ => Arrival::Admitted,
        })
    }

    async fn page(
        &mut self,
        GetPage { line, only, after, started_from, count }: GetPage,
    ) -> Result<Page, Halt> {
        // A run that is named by its id may have been replayed, and then stands by another event.
        let replays: Vec<EventPosition> = match after {
            After::Run(event) => self.pacer.shard.pins().replays_of(event).collect(),
            After::Position(_) => Vec::new(),
        };
        let room_bytes = self.context.room_bytes() / 2;
        let page = |View { line, rules, at, .. }: View| {
            let after =
                replays.into_iter().find(|&it| line.find(it).is_some()).map_or(after, After::Run);
            let out = started_from.map(|from| line.out_of_line(from, only, count + 1, &rules, at));
            Page {
                at,
                waiting: line.waiting(),
                runs: Part::of(line.page(after, only, count + 1, &rules, at), count, room_bytes),
                out_of_line: Part::of(out.unwrap_or_default(), count, room_bytes),
            }
        };
        self.view(&line, page).await
    }

    fn count_lines(
        &mut self,
        CountLines { function, top, from, first }: CountLines,
    ) -> Slice<Part<(FunctionName, Finding)>> {
        let now = self.now();
        let Slice { found, next } = self.pacer.shard.census(function.as_ref(), top, from, now);
        let finding = |(name, census)| (name, Finding { census, ..Finding::default() });
        let mut found = Findings::from_iter(found.into_iter().map(finding));
        // What concerns a whole function goes with the first slice.
        let is_wanted =
            |name: &&FunctionName| from == 0 && function.as_ref().is_none_or(|it| it == *name);
        for (name, Totals { overrides, learned, .. }) in
            self.pacer.shard.totals().filter(|(name, _)| is_wanted(name))
        {
            let holds = Vec::from_iter(self.pacer.shard.rules(name).controls.holds.blockers(now));
            let tally = self.context.telemetry.in_shard(self.id, name);
            if !holds.is_empty() || tally.arrived + tally.admitted + overrides + learned > 0 {
                let finding = found.entry(name.clone()).or_default();
                (finding.holds, finding.overrides, finding.learned) = (holds, overrides, learned);
                (finding.arrived, finding.admitted) = (tally.arrived, tally.admitted);
            }
        }
        for name in
            Vec::from_iter(self.pacer.shard.functions_awaiting_permits().filter(is_wanted).cloned())
        {
            if self.pacer.shard.permit_blocker(&name, now) == Some(BlockerCode::NoWorkers) {
                found.entry(name).or_default().holds.push(BlockerCode::NoWorkers.into());
            }
        }
        let rest = found.into_iter().skip_while(|(name, _)| Some(name) < first.as_ref());
        Slice { found: Part::of(rest, usize::MAX, self.context.room_bytes()), next }
    }

    async fn locate(
        &mut self,
        LocateRun { function, run, from }: LocateRun,
    ) -> Result<Slice<Option<FoundRun>>, Halt> {
        self.hibernate_where(|line| line.function == function).await?;
        let Slice { found, next } = self.pacer.shard.locate(&function, run, from);
        let Some(Located { key, event }) = found else { return Ok(Slice { found: None, next }) };
        let line = LineId { function, key };
        let status = self.view(&line, |it| it.line.explain(event, &it.rules, it.at)).await?;
        Ok(Slice { found: Some(FoundRun { line, status }), next: None })
    }
}
