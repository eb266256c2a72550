//! The form in which a [`Run`] is stored, and its migration from format 2.

use serde::{Deserialize, Serialize};

use super::forms::RankForm;
use crate::model::{BlockerSet, EventPosition, PartitionSet, Rank, Tags, Time};
use crate::throttle::{BodyRef, Decided, History, Run, RunInfo, RunState, Silence};

#[derive(Serialize, Deserialize)]
pub struct RunForm {
    #[serde(with = "RunInfoForm")]
    info: RunInfo,
    #[serde(with = "RankForm")]
    rank: Rank,
    /// Absent for a queued run, since there may be millions of those.
    started: Option<StartedForm>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    extras: Option<(PartitionSet, Tags)>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "RunInfo")]
pub struct RunInfoForm {
    event: EventPosition,
    body: BodyRef,
    enqueued: Time,
    weight: u32,
    size: u32,
    first_blockers: BlockerSet,
    origin: u32,
}

#[derive(Serialize, Deserialize)]
struct StartedForm(StateForm, #[serde(with = "HistoryForm")] History);

#[derive(Serialize, Deserialize)]
enum StateForm {
    Running {
        since: Time,
        deadline: Time,
        may_lack_reply: bool,
        is_done: bool,
        is_cancelled: bool,
        awaits_acceptance: bool,
    },
    BackingOff {
        until: Time,
    },
    Suspect {
        until: Time,
        silent_from: Time,
        silent_to: Time,
    },
    Due,
    PassedOver {
        until: Time,
    },
    Failed,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "History")]
struct HistoryForm {
    failures: u32,
    was_sent: bool,
    deferrals: u32,
    deferrals_in_a_row: u32,
    requeues_in_a_row: u8,
    has_progressed: bool,
    lost_replies: u8,
    apart_until: Option<Time>,
}

impl From<&Run> for RunForm {
    fn from(&Run { info, rank, partitions, tags, state, history }: &Run) -> Self {
        let state = match state {
            RunState::Queued => None,
            RunState::Running { since, deadline, may_lack_reply, decided, awaits_acceptance } => {
                let [is_done, is_cancelled] =
                    [Decided::Done, Decided::Cancelled].map(|it| decided == Some(it));
                Some(StateForm::Running {
                    since,
                    deadline,
                    may_lack_reply,
                    is_done,
                    is_cancelled,
                    awaits_acceptance,
                })
            }
            RunState::BackingOff { until } => Some(StateForm::BackingOff { until }),
            RunState::Suspect { until, silence } => {
                Some(StateForm::Suspect { until, silent_from: silence.from, silent_to: silence.to })
            }
            RunState::Due => Some(StateForm::Due),
            RunState::Failed => Some(StateForm::Failed),
            RunState::PassedOver { until } => Some(StateForm::PassedOver { until }),
        };
        let extras = Some((partitions, tags)).filter(|it| *it != Default::default());
        Self { info, rank, started: state.map(|state| StartedForm(state, history)), extras }
    }
}

impl From<RunForm> for Run {
    fn from(RunForm { info, rank, started, extras }: RunForm) -> Self {
        let (partitions, tags) = extras.unwrap_or_default();
        let Some(StartedForm(state, history)) = started else {
            return Self { partitions, tags, ..Self::queued(info, rank) };
        };
        let state = match state {
            StateForm::Running {
                since,
                deadline,
                may_lack_reply,
                is_done,
                is_cancelled,
                awaits_acceptance,
            } => {
                let decided =
                    is_done.then_some(Decided::Done).or(is_cancelled.then_some(Decided::Cancelled));
                RunState::Running { since, deadline, may_lack_reply, decided, awaits_acceptance }
            }
            StateForm::BackingOff { until } => RunState::BackingOff { until },
            StateForm::Suspect { until, silent_from: from, silent_to: to } => {
                RunState::Suspect { until, silence: Silence { from, to } }
            }
            StateForm::Due => RunState::Due,
            StateForm::Failed => RunState::Failed,
            StateForm::PassedOver { until } => RunState::PassedOver { until },
        };
        Self { info, rank, partitions, tags, state, history }
    }
}

/// Format 2 kept only the count of a run's failures beside its state.
#[derive(Deserialize)]
pub struct RunInFormat2 {
    #[serde(with = "RunInfoForm")]
    info: RunInfo,
    #[serde(with = "RankForm")]
    rank: Rank,
    started: Option<(u32, StateInFormat2)>,
}

#[derive(Deserialize)]
enum StateInFormat2 {
    Running { since: Time, deadline: Time, may_lack_reply: bool },
    BackingOff { until: Time },
    Due,
}

impl From<RunInFormat2> for Run {
    fn from(RunInFormat2 { info, rank, started }: RunInFormat2) -> Self {
        let Some((failures, state)) = started else { return Self::queued(info, rank) };
        let state = match state {
            StateInFormat2::Running { since, deadline, may_lack_reply } => RunState::Running {
                since,
                deadline,
                may_lack_reply,
                decided: None,
                awaits_acceptance: false,
            },
            StateInFormat2::BackingOff { until } => RunState::BackingOff { until },
            StateInFormat2::Due => RunState::Due,
        };
        Self {
            state,
            history: History { failures, ..History::default() },
            ..Self::queued(info, rank)
        }
    }
}
