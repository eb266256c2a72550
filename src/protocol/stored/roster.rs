//! The form of the roster.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Document, Storable};
use crate::cluster::{Assignment, Epoch, Incarnation, Role, Roster, ShardId};
use crate::model::NodeId;

#[derive(Serialize, Deserialize)]
struct RosterForm {
    shards: u16,
    epoch: Epoch,
    members: BTreeMap<NodeId, Incarnation>,
    assignments: BTreeMap<StoredRole, StoredAssignment>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct StoredRole(#[serde(with = "RoleForm")] Role);

#[derive(Serialize, Deserialize)]
#[serde(remote = "Role")]
enum RoleForm {
    Router,
    Shard(ShardId),
    Pool(ShardId),
}

#[derive(Serialize, Deserialize)]
struct StoredAssignment {
    holder: NodeId,
    epoch: Epoch,
}

impl Serialize for Roster {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Self { shards, epoch, members, assignments } = self.clone();
        let assignments = assignments.into_iter().map(|(role, Assignment { holder, epoch })| {
            (StoredRole(role), StoredAssignment { holder, epoch })
        });
        RosterForm { shards, epoch, members, assignments: assignments.collect() }.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Roster {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let RosterForm { shards, epoch, members, assignments } = RosterForm::deserialize(from)?;
        let assignments = assignments
            .into_iter()
            .map(|(role, it)| (role.0, Assignment { holder: it.holder, epoch: it.epoch }));
        Ok(Self { shards, epoch, members, assignments: assignments.collect() })
    }
}

impl Storable for Roster {}

impl Document for Roster {
    const KEY: &str = "roster";
}
