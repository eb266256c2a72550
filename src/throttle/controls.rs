//! What operators and workers tell a key or a whole function, and the rules that result.

use serde::{Deserialize, Serialize};

use super::{Meter, Units};
use crate::model::{Blocker, BlockerCode, Policy, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Control {
    Pause,
    /// Ends the pause and the cooldown that were put on this very target.
    Resume,
    /// Also ends those of the target's single keys or partitions.
    ResumeAll,
    Cooldown {
        until: Time,
    },
    /// Refills the bucket.
    Reset,
    /// Ends the waiting runs of all events up to this sequence, and those that arrive later.
    Cancel {
        through: u64,
    },
}

impl Control {
    /// Whether it is a pause or a cooldown.
    pub fn is_hold(self) -> bool {
        matches!(self, Self::Pause | Self::Cooldown { .. })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Controls {
    pub paused: bool,
    pub cooldown_until: Time,
    pub cancelled_through: u64,
    /// How often the function has had [`Control::ResumeAll`]. A key's holds from an earlier count
    /// are void, so that control does not have to visit the keys.
    resumes: u32,
}

impl Controls {
    pub(super) fn apply(&mut self, control: Control) {
        match control {
            Control::Pause => self.paused = true,
            Control::Resume | Control::ResumeAll => {
                (self.paused, self.cooldown_until) = (false, Time::ZERO);
            }
            Control::Cooldown { until } => self.cooldown_until = self.cooldown_until.max(until),
            Control::Cancel { through } => {
                self.cancelled_through = self.cancelled_through.max(through);
            }
            Control::Reset => {}
        }
    }

    /// A pause, and a cooldown that has not ended.
    pub fn holds(self, now: Time) -> impl Iterator<Item = Blocker> {
        let cooldown = Blocker::until(BlockerCode::Cooldown, self.cooldown_until);
        let pause = self.paused.then(|| BlockerCode::Paused.into());
        pause.into_iter().chain((self.cooldown_until > now).then_some(cooldown))
    }

    /// A key's own controls, less the holds that resuming all of its function's keys has ended.
    pub(super) fn still_standing(mut self, function: &Self) -> Self {
        if self.resumes != function.resumes {
            self.apply(Control::Resume);
            self.resumes = function.resumes;
        }
        self
    }

    /// A key's controls and its function's, together.
    pub(super) fn under(self, function: &Self) -> Self {
        let own = self.still_standing(function);
        Self {
            paused: own.paused || function.paused,
            cooldown_until: own.cooldown_until.max(function.cooldown_until),
            cancelled_through: own.cancelled_through.max(function.cancelled_through),
            ..own
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FunctionControls {
    controls: Controls,
    resets: u32,
}

impl FunctionControls {
    pub(super) fn apply(&mut self, control: Control) {
        self.controls.apply(control);
        match control {
            Control::ResumeAll => self.controls.resumes = self.controls.resumes.wrapping_add(1),
            Control::Reset => self.resets = self.resets.saturating_add(1),
            _ => {}
        }
    }

    pub(super) fn govern(&self, rules: Rules) -> Rules {
        // Each reset moves the meter on by more than any key can owe, which refills all buckets.
        let bonus = Units::whole(u64::from(self.resets) << u32::BITS);
        let meter = rules.meter.map(|meter| meter.advanced(bonus));
        Rules { meter, controls: self.controls, ..rules }
    }
}

/// All that a line needs to know about its function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    pub policy: Policy,
    pub meter: Option<Meter>,
    pub controls: Controls,
    /// The configuration has no such function, so its runs are cancelled.
    pub removed: bool,
    /// The stream that its runs go to is full.
    pub lacks_storage: bool,
    /// The spent units of a throttle that was removed are kept until then, in case it is added again.
    pub owes_until: Time,
}

impl Rules {
    pub fn new(policy: Policy, meter: Option<Meter>) -> Self {
        let (controls, owes_until) = Default::default();
        Self { policy, meter, controls, removed: false, lacks_storage: false, owes_until }
    }

    pub fn removed() -> Self {
        Self { removed: true, ..Self::new(Policy::default(), None) }
    }
}
