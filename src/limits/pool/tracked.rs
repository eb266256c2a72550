//! A map that knows which of its keys have changed since the pool's last record.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Deref};

#[derive(Debug)]
pub struct Tracked<K, V> {
    map: BTreeMap<K, V>,
    /// `None` during a replay, and in a pool without a journal.
    pub changed: Option<BTreeSet<K>>,
}

impl<K, V> Default for Tracked<K, V> {
    fn default() -> Self {
        Self { map: BTreeMap::new(), changed: None }
    }
}

/// Reading needs no tracking.
impl<K, V> Deref for Tracked<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}

impl<K: Ord + Clone, V> Tracked<K, V> {
    /// The entries after `key`, or all of them.
    pub fn after(&self, key: Option<&K>) -> impl Iterator<Item = (&K, &V)> + use<'_, K, V> {
        self.map.range((key.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.touch(key);
        self.map.get_mut(key)
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.touch(&key);
        self.map.insert(key, value);
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.map.remove(key).inspect(|_| self.touch(key))
    }

    pub fn take_changes(&mut self) -> BTreeSet<K> {
        self.changed.as_mut().map(std::mem::take).unwrap_or_default()
    }

    fn touch(&mut self, key: &K) {
        if let Some(changed) = &mut self.changed {
            changed.insert(key.clone());
        }
    }
}
