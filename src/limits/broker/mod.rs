//! A shard's side of the named limits: it asks the pools on behalf of its lines, hands out their
//! passes, and reports what became of each.

mod attempts;
mod link;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

pub use self::attempts::LimitNews;
use self::link::{Inventory, Link};
use super::exchange::{Exchange, News, Note, Notice, Reply};
use super::{Claim, Demand, Holder, attempt_lease};
use crate::model::{DeadReason, LineId, RunId, Time};
use crate::throttle::{Destination, Input, Record, Ruling, Run, RunKey, ShardState, Ticket};

/// A grant that is not used so soon is given back. It is the longer time only while grants keep
/// arriving too late for the shorter, so that slow storage cannot stop a line for good.
const LAPSE: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_millis(1600);

/// Where a pool is kept. Several may share a place.
pub type PoolRole = u16;

#[derive(Debug)]
pub struct Broker {
    shard: u16,
    epoch: u64,
    links: BTreeMap<PoolRole, Link>,
    asks: BTreeMap<u64, Ask>,
    ask_of: HashMap<LineId, u64>,
    last_ask: u64,
    /// Granted, and neither used nor given back.
    passes: BTreeMap<RunKey, Pass>,
    lapse: Duration,
    /// Where each attempt that is under way has its lease. `None` is for one that began under
    /// another owner or configuration, whose lease may be in any pool.
    attempts: HashMap<RunKey, Option<PoolRole>>,
}

#[derive(Debug)]
struct Ask {
    line: LineId,
    role: PoolRole,
    /// The runs that have had neither a grant nor a denial.
    seqs: VecDeque<u64>,
}

#[derive(Debug)]
struct Pass {
    line: LineId,
    role: PoolRole,
    lease: u64,
    lapses: Time,
}

/// A run's id and what it takes, or why it will never start.
pub type Needs = Result<(RunId, Arc<[Demand]>), (DeadReason, String)>;

impl Broker {
    pub fn new(shard: u16, epoch: u64) -> Self {
        let (links, asks, ask_of, passes, attempts) = Default::default();
        let lapse = *LAPSE.start();
        Self { shard, epoch, links, asks, ask_of, last_ask: 0, passes, lapse, attempts }
    }

    /// For a new configuration, under which every line asks again.
    pub fn configure(&mut self, roles: &BTreeSet<PoolRole>, state: &mut ShardState) {
        self.links.values_mut().for_each(Link::close);
        self.forget_asks(|_| true, state);
        // A limit may have moved. Its new pool would never hear what became of a pass, so all go
        // back, and it must hear what was yet to be said of the attempts.
        for Pass { line, .. } in self.passes.values() {
            state.receive(line, Input::Ruling(Ruling::AskAgain));
        }
        self.give_back(|_| true);
        let of_attempts =
            Vec::from_iter(self.links.values_mut().flat_map(Link::take_notes_on_attempts));
        self.links.retain(|role, _| roles.contains(role));
        for &role in roles {
            self.links.entry(role).or_insert_with(|| Link::new(self.shard, self.epoch));
        }
        of_attempts.iter().for_each(|note| self.tell_all(note));
        let under_way = state.attempts().under_way().filter(|_| !roles.is_empty());
        self.attempts = under_way.map(|run| (run, None)).collect();
    }

    pub fn has_no_pools(&self) -> bool {
        self.links.is_empty()
    }

    /// The runs that lines want to ask for, but for those that they have asked for already.
    pub fn take_asked(&mut self, state: &mut ShardState) -> Vec<(LineId, Vec<Ticket>)> {
        // A line's last word counts.
        let (mut seen, mut asked, mut withdrawn) = (HashSet::new(), Vec::new(), HashSet::new());
        for (line, tickets) in state.asked.drain(..).rev().filter(|it| seen.insert(it.0.clone())) {
            let standing = self.ask_of.get(&line).and_then(|ask| self.asks.get(ask));
            match tickets.first() {
                Some(head) if standing.is_some_and(|ask| ask.seqs[0] == head.run.seq) => {}
                Some(_) => asked.push((line, tickets)),
                None => {
                    self.withdraw(&line);
                    withdrawn.insert(line);
                }
            }
        }
        // A pass that has found no place must not keep its units from others until it lapses.
        withdrawn.retain(|line| state.is_parked(line));
        if !withdrawn.is_empty() {
            self.give_back(|pass| withdrawn.contains(&pass.line));
        }
        asked.reverse();
        asked
    }

    /// Replaces whatever the line has asked for before.
    pub fn ask(
        &mut self,
        line: &LineId,
        role: PoolRole,
        runs: Vec<(Ticket, Needs)>,
        room_bytes: usize,
        state: &mut ShardState,
    ) {
        self.withdraw(line);
        let (Some(&(head, _)), rules) = (runs.first(), state.rules(&line.function)) else { return };
        let (mut seqs, mut claims, mut bytes) = (VecDeque::new(), Vec::new(), 0);
        for (Ticket { run: Run { seq, .. }, rank, .. }, needs) in runs {
            match needs {
                Ok(_) if bytes > room_bytes / 2 => break,
                Ok((id, demands)) => {
                    let (lease, holder) = match rules.policy.worker {
                        Some(_) => (
                            attempt_lease(seq, RunId::function_tag(&line.function)),
                            Holder::Attempt { shard: self.shard, epoch: self.epoch },
                        ),
                        None => (id.into(), Holder::Run),
                    };
                    let claim = Claim { lease, holder, priority: rank.priority, demands };
                    bytes += claim.bytes();
                    claims.push(claim);
                    seqs.push_back(seq);
                }
                Err((reason, error)) => {
                    state.receive(line, Input::Ruling(Ruling::Unfit { seq, reason, error }));
                }
            }
        }
        let Some(link) = self.links.get_mut(&role).filter(|_| !claims.is_empty()) else { return };
        (self.last_ask, link.asks) = (self.last_ask + 1, link.asks + 1);
        let (ask, since, may_wait) = (self.last_ask, head.run.enqueued, head.may_wait(&rules));
        link.tell(Note::Ask { ask, since, may_wait, claims });
        self.ask_of.insert(line.clone(), ask);
        self.asks.insert(ask, Ask { line: line.clone(), role, seqs });
    }

    fn withdraw(&mut self, line: &LineId) {
        if let Some(&ask) = self.ask_of.get(line)
            && let Some(Ask { role, .. }) = self.remove_ask(ask)
        {
            self.tell(role, Note::Withdraw { ask });
        }
    }

    pub fn tell(&mut self, role: PoolRole, note: Note) {
        if let Some(link) = self.links.get_mut(&role) {
            link.tell(note);
        }
    }

    /// Nobody holds the pool's role.
    pub fn unreachable(&mut self, role: PoolRole) {
        if let Some(link) = self.links.get_mut(&role) {
            link.close();
        }
    }

    pub fn hear(&mut self, role: PoolRole, reply: Reply, state: &mut ShardState, now: Time) {
        let Some(link) = self.links.get_mut(&role).filter(|it| it.is_in_session(reply.stamp))
        else {
            return;
        };
        let Some(notices) = reply.notices.filter(|_| link.answered(reply.stamp)) else {
            return link.close();
        };
        if !std::mem::replace(&mut link.is_open, true) {
            self.forget_asks(|ask| ask.role == role, state);
        }
        let lapse = self.lapse;
        for notice in notices {
            if let News::Granted { at, .. } = notice.news {
                self.lapse = match now.since(at) {
                    age if age >= lapse => (lapse * 2).min(*LAPSE.end()),
                    age if age < lapse / 4 => (lapse / 2).max(*LAPSE.start()),
                    _ => lapse,
                };
            }
            self.obey(role, notice, lapse, state);
        }
    }

    /// The runs of a record have left.
    pub fn left(&mut self, record: &Record, at: Time) {
        if self.passes.is_empty() {
            return;
        }
        let mut started = BTreeMap::<_, Vec<_>>::new();
        for (line, departure) in record.departures() {
            let run = (departure.run.seq, RunId::function_tag(&line.function));
            if !matches!(departure.to, Destination::Dead { .. })
                && let Some(Pass { role, lease, .. }) = self.passes.remove(&run)
            {
                started.entry(role).or_default().push(lease);
                if let Destination::Worker { .. } = departure.to {
                    self.attempts.insert(run, Some(role));
                }
            }
        }
        started
            .into_iter()
            .for_each(|(role, leases)| self.tell(role, Note::Started { leases, at }));
    }

    /// Gives back the passes that no later round can use.
    pub fn give_back_lapsed(&mut self, now: Time) {
        self.give_back(|pass| pass.lapses <= now);
    }

    fn give_back(&mut self, chosen: impl Fn(&Pass) -> bool) {
        let unused = Vec::from_iter(self.passes.extract_if(.., |_, pass| chosen(pass)));
        for (_, Pass { role, lease, .. }) in unused {
            self.tell(role, Note::Unused { lease });
        }
    }

    pub fn next_due(&self) -> Time {
        let lapses = self.passes.values().map(|pass| pass.lapses);
        self.links.values().map(Link::next_due).chain(lapses).min().unwrap_or(Time::NEVER)
    }

    /// The exchanges to send, in order. Call it between rounds.
    pub fn flush(
        &mut self,
        state: &ShardState,
        now: Time,
        credit: u32,
        room_bytes: usize,
    ) -> Vec<(PoolRole, Exchange)> {
        let inventory = |role| {
            let granted = || self.passes.iter().filter(move |(_, pass)| pass.role == role);
            let runs = state.attempts().under_way().chain(granted().map(|(&run, _)| run));
            let attempts = runs.map(|(seq, tag)| attempt_lease(seq, tag)).collect();
            Inventory { passes: granted().map(|(_, pass)| pass.lease).collect(), attempts }
        };
        let mut exchanges = Vec::new();
        for (&role, link) in &mut self.links {
            while let Some(exchange) = link.poll(now, credit, room_bytes, || inventory(role)) {
                exchanges.push((role, exchange));
            }
        }
        exchanges
    }

    fn obey(&mut self, role: PoolRole, notice: Notice, lapse: Duration, state: &mut ShardState) {
        let Some(Ask { line, seqs, .. }) = self.asks.get_mut(&notice.ask) else {
            if let News::Granted { lease, .. } = notice.news {
                self.tell(role, Note::Unused { lease });
            }
            return;
        };
        let (line, seq) = (line.clone(), seqs[0]);
        let is_decided =
            matches!(notice.news, News::Granted { .. } | News::Denied(_) | News::Unfit(_));
        if is_decided && seqs.pop_front().is_some() && seqs.is_empty() {
            self.remove_ask(notice.ask);
        }
        let ruling = match notice.news {
            News::Granted { lease, at } => {
                let (run, lapses) = ((seq, RunId::function_tag(&line.function)), at + lapse);
                let pass = Pass { line: line.clone(), role, lease, lapses };
                if let Some(old) = self.passes.insert(run, pass) {
                    self.tell(old.role, Note::Unused { lease: old.lease });
                }
                Ruling::Pass { seq, lapses }
            }
            News::Blocked(blockers) => Ruling::Blocked { seq, blockers },
            News::Denied(blockers) => {
                let longest =
                    blockers.into_iter().max_by_key(|it| it.retry_at.unwrap_or(Time::NEVER));
                longest.map_or(Ruling::AskAgain, |it| Ruling::Rejected { seq, blocker: it.into() })
            }
            News::Unfit(error) => Ruling::Unfit { seq, reason: DeadReason::Overweight, error },
            // Its line asks again in the next session.
            News::Refused => return self.unreachable(role),
        };
        state.receive(&line, Input::Ruling(ruling));
    }

    fn forget_asks(&mut self, chosen: impl Fn(&Ask) -> bool, state: &mut ShardState) {
        let numbers = self.asks.iter().filter(|(_, ask)| chosen(ask)).map(|(&number, _)| number);
        for number in Vec::from_iter(numbers) {
            if let Some(ask) = self.remove_ask(number) {
                state.receive(&ask.line, Input::Ruling(Ruling::AskAgain));
            }
        }
    }

    fn remove_ask(&mut self, number: u64) -> Option<Ask> {
        let ask = self.asks.remove(&number)?;
        self.ask_of.remove(&ask.line);
        self.links.entry(ask.role).and_modify(|link| link.asks -= 1);
        Some(ask)
    }
}
