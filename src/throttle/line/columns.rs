//! A value for each run of a segment, which takes no memory while all runs have the default.

use std::collections::VecDeque;

#[derive(Debug, Default)]
pub struct Column<T>(Option<Box<Values<T>>>);

#[derive(Debug)]
struct Values<T>(VecDeque<T>);

impl<T: Copy + Default + PartialEq> Column<T> {
    pub fn get(&self, index: usize) -> T {
        self.0.as_ref().map_or(T::default(), |values| values.0[index])
    }

    /// `len` is the number of runs before this one is inserted.
    pub fn insert(&mut self, index: usize, value: T, len: usize) {
        if self.0.is_none() && value != T::default() {
            self.0 = Some(Box::new(Values(vec![T::default(); len].into())));
        }
        self.0.iter_mut().for_each(|values| values.0.insert(index, value));
    }

    pub fn remove(&mut self, index: usize) {
        self.0.iter_mut().for_each(|values| _ = values.0.remove(index));
    }

    pub fn split_off(&mut self, index: usize) -> Self {
        Self(self.0.as_mut().map(|values| Values(values.0.split_off(index)).into()))
    }
}
