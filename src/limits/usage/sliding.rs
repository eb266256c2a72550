//! The sliding window: a log of charges, in bounded memory.
//!
//! A long log joins charges that are close in time, and keeps them until the last of them leaves
//! the window. That can only deny for longer, and by no more than one cell.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Charge, Counter};
use crate::limits::Quota;
use crate::model::Time;

const EXACT_SLICES: usize = 32;
const CELLS_PER_PERIOD: u64 = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sliding {
    slices: VecDeque<Slice>,
    /// Of all slices, whether they have left the window or not.
    units: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Slice {
    first_number: u64,
    last_at: Time,
    units: u64,
}

impl Sliding {
    pub fn expire(&mut self, quota: &Quota, now: Time) {
        while let Some(slice) = self.slices.pop_front_if(|it| it.last_at + quota.period <= now) {
            self.units -= slice.units;
        }
    }

    pub fn len(&self) -> usize {
        self.slices.len()
    }

    fn slice_of(&self, number: u64) -> Option<usize> {
        self.slices.partition_point(|slice| slice.first_number <= number).checked_sub(1)
    }
}

impl Counter for Sliding {
    fn used(&self, quota: &Quota, now: Time) -> u64 {
        let gone = self.slices.iter().take_while(|slice| slice.last_at + quota.period <= now);
        self.units - gone.map(|slice| slice.units).sum::<u64>()
    }

    fn room_at(&self, quota: &Quota, ahead: u64, weight: u64, now: Time) -> Time {
        let Some(may_stay) = quota.capacity.checked_sub(ahead + weight) else {
            return now + quota.period;
        };
        let (mut staying, mut room_at) = (self.units, now);
        for slice in &self.slices {
            if staying <= may_stay {
                break;
            }
            (staying, room_at) = (staying - slice.units, now.max(slice.last_at + quota.period));
        }
        room_at
    }

    fn empty_at(&self, quota: &Quota) -> Time {
        let last = self.slices.iter().rfind(|slice| slice.units > 0);
        last.map_or(Time::ZERO, |slice| slice.last_at + quota.period)
    }

    fn charge(&mut self, quota: &Quota, Charge { number, units, at, .. }: Charge) {
        self.expire(quota, at);
        self.units += units;
        let cell_nanos = quota.period.as_nanos() as u64 / CELLS_PER_PERIOD;
        let grain = if self.slices.len() < EXACT_SLICES { 1 } else { cell_nanos };
        match self.slices.back_mut() {
            Some(last) if last.last_at.as_nanos() / grain >= at.as_nanos() / grain => {
                (last.last_at, last.units) = (last.last_at.max(at), last.units + units);
            }
            _ => self.slices.push_back(Slice { first_number: number, last_at: at, units }),
        }
    }

    fn refund(&mut self, _: &Quota, Charge { number, units, .. }: Charge, _: Time) {
        if let Some(index) = self.slice_of(number) {
            let units = units.min(self.slices[index].units);
            self.slices[index].units -= units;
            self.units -= units;
        }
    }

    fn renumber(&mut self, number: u64) {
        self.slices.iter_mut().for_each(|slice| slice.first_number = number);
    }
}
