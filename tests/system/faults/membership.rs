//! Nodes that come and go on one server. `weir bench failover` times the same changes.

use std::time::Duration;

use tokio::time::sleep;

use super::NODES;
use super::load::{self, Load};
use crate::support::Rig;

/// Five ticks of the load, so that the shards have new runs to hand over at each change.
const BETWEEN_CHANGES: Duration = Duration::from_millis(500);

#[tokio::test]
async fn the_guarantees_hold_when_a_node_is_killed_joins_freezes_and_leaves() {
    let mut rig = Rig::without_nodes().await;
    rig.start_nodes(load::CONFIG, NODES).await;
    let load = Load::start(&rig.client);
    let settle = async |rig: &mut Rig| {
        rig.ready().await;
        sleep(BETWEEN_CHANGES).await;
    };
    settle(&mut rig).await;

    rig.nodes.remove("n0");
    settle(&mut rig).await;
    rig.start_node("n0");
    settle(&mut rig).await;

    let frozen = rig.nodes.remove("n0").unwrap();
    frozen.freeze();
    settle(&mut rig).await;
    frozen.thaw();
    rig.nodes.insert("n0".into(), frozen);
    settle(&mut rig).await;

    rig.nodes.remove("n0").unwrap().terminate().await.success();
    settle(&mut rig).await;
    load.judge(&rig).await;
}
