//! The form in which a shard's [`Record`] is stored.

use std::borrow::Cow;
use std::cell::Cell;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::departure::{DepartureForm, RESULT_BYTES_PER_RECORD};
use super::forms::RankForm;
use super::run::RunForm;
use super::tuning::{OverrideForm, TuningForm};
use crate::model::{
    EventPosition, FunctionName, Key, LineId, PartitionSet, Rank, RunId, Tag, Time,
};
use crate::shard::{Cancel, CancelTarget, LineRecord, Mark, Marks, Record};
use crate::throttle::{
    Bucket, Changes, ClearedRange, Controls, FunctionControls, Holds, Place, Run, Summary, Units,
};

pub fn serialize<S: Serializer>(record: &Record, serializer: S) -> Result<S::Ok, S::Error> {
    RecordForm::from(record).serialize(serializer)
}

/// `R` is the form of a run, which is the only part of format 2 that needs a migration.
pub fn deserialize<'de, R, D>(deserializer: D) -> Result<Cow<'static, Record>, D::Error>
where
    R: Deserialize<'de> + Into<Run>,
    D: Deserializer<'de>,
{
    RecordForm::<R>::deserialize(deserializer).map(|form| Cow::Owned(form.into()))
}

#[derive(Serialize, Deserialize)]
struct RecordForm<R> {
    at: Time,
    #[serde(with = "MarksForm")]
    marks: Marks,
    /// Each with the count of its resets.
    functions: Vec<(FunctionName, (ControlsForm, u32))>,
    lines: Vec<LineForm<R>>,
    /// Each with the sequence of the last event that it covers.
    #[serde(default)]
    cancels: Vec<(TargetForm, u64)>,
    /// A key's override, or `None` for its removal.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    overrides: Vec<(FunctionName, Key, Option<OverrideForm>)>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Marks")]
struct MarksForm {
    #[serde(with = "MarkForm")]
    intake: Mark,
    #[serde(with = "MarkForm")]
    kept: Mark,
    event_seq: u64,
    runs_floor: u64,
    dead_floor: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Mark")]
struct MarkForm {
    seq: u64,
    offset: u64,
}

#[derive(Serialize, Deserialize)]
struct ControlsForm {
    paused: bool,
    cooldown_until: Time,
    cancelled_through: u64,
    resumes: u32,
}

#[derive(Serialize, Deserialize)]
struct LineForm<R> {
    id: (FunctionName, Key),
    summary: SummaryForm,
    runs: Vec<R>,
    gone: Vec<PlaceForm>,
    departures: Vec<DepartureForm>,
    spent: u64,
    #[serde(default)]
    cleared: Vec<ClearedForm>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    errors: Vec<(EventPosition, Arc<str>)>,
}

/// The place of the last cleared run, and the events of the oldest and the newest.
#[derive(Serialize, Deserialize)]
struct ClearedForm(PlaceForm, EventPosition, EventPosition, PartitionSet);

#[derive(Serialize, Deserialize)]
struct SummaryForm(
    #[serde(with = "BucketForm")] Bucket,
    Option<ControlsForm>,
    #[serde(default, skip_serializing_if = "Option::is_none")] Option<Box<TuningForm>>,
);

#[derive(Serialize, Deserialize)]
#[serde(remote = "Bucket")]
struct BucketForm {
    repaid_at: Units,
}

#[derive(Serialize, Deserialize)]
struct PlaceForm(#[serde(with = "RankForm")] Rank, EventPosition);

#[derive(Serialize, Deserialize)]
enum TargetForm {
    Function(FunctionName),
    Line(FunctionName, Key),
    Run(RunId),
    Label(FunctionName, Tag),
}

impl From<&Record> for RecordForm<RunForm> {
    fn from(
        &Record { at, marks, ref functions, ref lines, ref cancels, ref overrides }: &Record,
    ) -> Self {
        let function = |(name, it): &(FunctionName, FunctionControls)| {
            (name.clone(), (it.controls.into(), it.resets))
        };
        let result_room = Cell::new(RESULT_BYTES_PER_RECORD);
        let place = |place: &Place| PlaceForm(place.rank, place.event);
        let cleared = |it: &ClearedRange| {
            ClearedForm(place(&it.through), it.oldest, it.newest, it.partitions)
        };
        let line =
            |LineRecord { id, summary, changes, departures, spent, .. }: &LineRecord| LineForm {
                id: (id.function.clone(), id.key.clone()),
                summary: SummaryForm(
                    summary.bucket,
                    summary.controls.map(Into::into),
                    summary.tuning.as_deref().map(|it| Box::new(it.into())),
                ),
                runs: changes.runs.iter().map(RunForm::from).collect(),
                gone: changes.gone.iter().map(place).collect(),
                departures: departures
                    .iter()
                    .map(|it| DepartureForm::of(it, &result_room))
                    .collect(),
                spent: *spent,
                cleared: summary.cleared.iter().flat_map(|it| it.iter()).map(cleared).collect(),
                errors: changes.errors.clone(),
            };
        let cancel = |Cancel { target, through }: &Cancel| match target.clone() {
            CancelTarget::Function(name) => (TargetForm::Function(name), *through),
            CancelTarget::Line(id) => (TargetForm::Line(id.function, id.key), *through),
            CancelTarget::Run(id) => (TargetForm::Run(id), *through),
            CancelTarget::Label(name, label) => (TargetForm::Label(name, label), *through),
        };
        Self {
            at,
            marks,
            functions: functions.iter().map(function).collect(),
            lines: lines.iter().map(line).collect(),
            cancels: cancels.iter().map(cancel).collect(),
            overrides: Vec::from_iter(
                overrides
                    .iter()
                    .map(|(id, to)| (id.function.clone(), id.key.clone(), to.map(Into::into))),
            ),
        }
    }
}

impl<R: Into<Run>> From<RecordForm<R>> for Record {
    fn from(RecordForm { at, marks, functions, lines, cancels, overrides }: RecordForm<R>) -> Self {
        let function = |(name, (controls, resets)): (_, (ControlsForm, _))| {
            (name, FunctionControls { controls: controls.into(), resets })
        };
        let departure = |form: DepartureForm| form.made_at(at);
        let place = |PlaceForm(rank, event)| Place { rank, event };
        let line = |form: LineForm<R>| {
            let ((function, key), SummaryForm(bucket, controls, tuning)) = (form.id, form.summary);
            let gone = form.gone.into_iter().map(place);
            let range = |ClearedForm(through, oldest, newest, partitions)| ClearedRange {
                partitions,
                through: place(through),
                oldest,
                newest,
            };
            let cleared =
                (!form.cleared.is_empty()).then(|| form.cleared.into_iter().map(range).collect());
            let tuning = tuning.map(|it| Box::new((*it).into()));
            LineRecord {
                id: LineId { function, key },
                summary: Summary { bucket, controls: controls.map(Into::into), tuning, cleared },
                changes: Changes {
                    runs: form.runs.into_iter().map(Into::into).collect(),
                    gone: gone.collect(),
                    errors: form.errors,
                },
                departures: form.departures.into_iter().map(departure).collect(),
                spent: form.spent,
                notes: Default::default(),
            }
        };
        let cancel = |(target, through)| {
            let target = match target {
                TargetForm::Function(name) => CancelTarget::Function(name),
                TargetForm::Line(function, key) => CancelTarget::Line(LineId { function, key }),
                TargetForm::Run(id) => CancelTarget::Run(id),
                TargetForm::Label(name, label) => CancelTarget::Label(name, label),
            };
            Cancel { target, through }
        };
        Self {
            at,
            marks,
            functions: functions.into_iter().map(function).collect(),
            lines: lines.into_iter().map(line).collect(),
            cancels: cancels.into_iter().map(cancel).collect(),
            overrides: Vec::from_iter(
                overrides
                    .into_iter()
                    .map(|(function, key, to)| (LineId { function, key }, to.map(Into::into))),
            ),
        }
    }
}

impl From<Controls> for ControlsForm {
    fn from(Controls { holds, cancelled_through, resumes }: Controls) -> Self {
        let Holds { paused, cooldown_until } = holds;
        Self { paused, cooldown_until, cancelled_through, resumes }
    }
}

impl From<ControlsForm> for Controls {
    fn from(
        ControlsForm { paused, cooldown_until, cancelled_through, resumes }: ControlsForm,
    ) -> Self {
        Self { holds: Holds { paused, cooldown_until }, cancelled_through, resumes }
    }
}
