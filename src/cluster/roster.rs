//! The cluster's members and the assignment of each role, as one value.
//!
//! One compare-and-set changes both together. So while there are members, every role has a holder,
//! and every holder is a member.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Epoch, Role, ShardId};
use crate::model::NodeId;

/// Tells one process from the next with the same node id.
pub type Incarnation = u64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    pub(crate) shards: u16,
    pub(crate) epoch: Epoch,
    pub(crate) members: BTreeMap<NodeId, Incarnation>,
    pub(crate) assignments: BTreeMap<Role, Assignment>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    pub holder: NodeId,
    pub epoch: Epoch,
}

impl Roster {
    pub fn new(shards: u16) -> Self {
        Self {
            shards,
            epoch: Epoch::default(),
            members: BTreeMap::new(),
            assignments: BTreeMap::new(),
        }
    }

    pub fn shards(&self) -> u16 {
        self.shards
    }

    /// The highest epoch that any assignment has had.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn members(&self) -> &BTreeMap<NodeId, Incarnation> {
        &self.members
    }

    pub fn roles_of(&self, incarnation: Incarnation) -> impl Iterator<Item = (Role, Epoch)> {
        let held = move |assignment: &Assignment| {
            self.members.get(&assignment.holder) == Some(&incarnation)
        };
        self.assignments
            .iter()
            .filter(move |(_, assignment)| held(assignment))
            .map(|(&s, assignment)| (s, assignment.epoch))
    }

    /// Adds a member, in place of any other with its id.
    pub fn with(mut self, id: &NodeId, incarnation: Incarnation) -> Self {
        if self.members.insert(id.clone(), incarnation) != Some(incarnation) {
            self.assignments.retain(|_, assignment| assignment.holder != *id);
        }
        self.placed()
    }

    pub fn without(mut self, gone: impl Fn(Incarnation) -> bool) -> Self {
        self.members.retain(|_, &mut incarnation| !gone(incarnation));
        self.assignments.retain(|_, assignment| self.members.contains_key(&assignment.holder));
        self.placed()
    }

    /// Evens out the shards with the fewest moves. The router moves only when its holder is gone.
    fn placed(mut self) -> Self {
        let epoch = Epoch(self.epoch.0 + 1);
        let mut held: BTreeMap<_, _> = self.members.keys().map(|id| (id.clone(), vec![])).collect();
        let mut free = Vec::new();
        for role in ShardId::all(self.shards).map(Role::Shard) {
            let holder =
                self.assignments.get(&role).and_then(|assignment| held.get_mut(&assignment.holder));
            holder.unwrap_or(&mut free).push(role);
        }

        // If the shards do not divide evenly, the members that hold the most keep one more.
        let mut held = Vec::from_iter(held);
        held.sort_by_key(|(_, roles)| Reverse(roles.len()));
        let (shards, members) = (usize::from(self.shards), held.len());
        let share = |rank: usize| shards / members + usize::from(rank < shards % members);
        for (rank, (_, roles)) in held.iter_mut().enumerate() {
            free.extend(roles.drain(share(rank).min(roles.len())..));
        }
        for (rank, (id, roles)) in held.iter().enumerate() {
            for role in free.drain(..share(rank) - roles.len()) {
                self.assignments.insert(role, Assignment { holder: id.clone(), epoch });
            }
        }
        if let Some((id, _)) = held.last() {
            self.assignments
                .entry(Role::Router)
                .or_insert_with(|| Assignment { holder: id.clone(), epoch });
        }
        if self.assignments.values().any(|assignment| assignment.epoch == epoch) {
            self.epoch = epoch;
        }
        debug_assert!(self.assignments.values().all(|it| self.members.contains_key(&it.holder)));
        debug_assert!(members == 0 || self.assignments.len() == shards + 1);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shard_counts(roster: &Roster) -> BTreeMap<Incarnation, usize> {
        let count = |member| roster.roles_of(member).filter(|s| s.0 != Role::Router).count();
        roster.members.values().map(|&member| (member, count(member))).collect()
    }

    #[test]
    fn placement_is_even_and_moves_only_what_it_must() {
        let mut random = fastrand::Rng::with_seed(3);
        for shards in [1, 5, 16, 64] {
            let mut roster = Roster::new(shards);
            for incarnation in 1..300 {
                let old = roster.clone();
                let id: NodeId = format!("n{}", random.u8(..7)).parse().unwrap();
                roster = match old.members.get(&id) {
                    Some(&member) if random.bool() => roster.without(|it| it == member),
                    _ => roster.with(&id, incarnation),
                };
                let (before, after) = (shard_counts(&old), shard_counts(&roster));
                let Some(most) = after.values().max() else {
                    assert!(roster.assignments.is_empty());
                    continue;
                };
                assert_eq!(roster.assignments.len(), usize::from(shards) + 1);
                assert!(after.values().all(|count| most - count <= 1), "{after:?}");

                let moved = |role| roster.assignments.get(role) != old.assignments.get(role);
                let moved: Vec<_> = roster.assignments.keys().filter(|role| moved(role)).collect();
                let gain = |(member, &count): (_, &usize)| {
                    count.saturating_sub(before.get(member).copied().unwrap_or(0))
                };
                let shards_moved = moved.iter().filter(|&&&role| role != Role::Router).count();
                assert_eq!(shards_moved, after.iter().map(gain).sum::<usize>());
                assert!(moved.iter().all(|role| roster.assignments[role].epoch > old.epoch));
                assert_eq!(roster.clone().without(|_| false), roster);
            }
        }
    }

    fn id(name: &str) -> NodeId {
        name.parse().unwrap()
    }

    #[test]
    fn the_router_moves_only_when_its_holder_is_gone() {
        let first = Roster::new(16).with(&id("a"), 1);
        let grown = first.clone().with(&id("b"), 2).with(&id("c"), 3).without(|it| it == 2);
        assert_eq!(grown.assignments[&Role::Router], first.assignments[&Role::Router]);
        let shrunk = grown.clone().without(|it| it == 1);
        assert_eq!(shrunk.roles_of(3).count(), 17);
        assert!(shrunk.assignments[&Role::Router].epoch > grown.epoch);
    }

    #[test]
    fn a_new_process_with_an_old_id_outranks_the_old_one_on_every_role() {
        let old = Roster::new(16).with(&id("a"), 1).with(&id("b"), 2);
        for between in [old.clone(), old.clone().without(|_| true)] {
            let new = between.with(&id("a"), 3);
            assert!(new.roles_of(1).count() == 0 && new.roles_of(3).count() >= 8);
            assert!(new.roles_of(3).all(|(_, epoch)| epoch > old.epoch));
            assert_eq!(new.clone().with(&id("a"), 3), new);
        }
    }
}
