//! Nodes whose dates are wrong and step, by libfaketime, through a rolling restart.

use std::time::{Duration, SystemTime};

use tokio::time::sleep;

use super::load::{self, Load};
use crate::local::debian;
use crate::support::Rig;

const HOUR: Duration = Duration::from_secs(3600);
const OFFSETS: [&str; 3] = ["+1h", "-1h", "+0"];

#[tokio::test]
#[ignore = "matrix: needs Debian's libfaketime"]
async fn nodes_with_wrong_and_stepping_dates_keep_the_guarantees_through_a_rolling_restart() {
    let library = debian::unpacked_file("libfaketime", "libfaketimeMT.so.1", None).unwrap();
    let mut rig = Rig::without_nodes().await;
    rig.folder.write("weir.toml", load::CONFIG);
    let step_dates = |rig: &Rig, turn: usize| {
        for node in 0..OFFSETS.len() {
            rig.folder.write(&format!("n{node}.date"), OFFSETS[(node + turn) % OFFSETS.len()]);
        }
    };
    let start = |rig: &mut Rig, id: &str| {
        let serve = rig.serve(id).env("LD_PRELOAD", &library);
        let serve = serve.env("FAKETIME_TIMESTAMP_FILE", format!("{id}.date"));
        let settings =
            ["FAKETIME_CACHE_DURATION", "FAKETIME_DONT_FAKE_MONOTONIC", "FAKETIME_DISABLE_SHM"];
        let serve = settings.into_iter().fold(serve, |serve, name| serve.env(name, "1"));
        rig.nodes.insert(id.into(), serve.spawn());
    };
    let ids = ["n0", "n1", "n2"];
    step_dates(&rig, 0);
    ids.iter().for_each(|id| start(&mut rig, id));
    rig.ready().await;

    let (load, mut logged) = (Load::start(&rig.client), Vec::new());
    for (turn, id) in (1..).zip(ids) {
        sleep(Duration::from_secs(1)).await;
        step_dates(&rig, turn);
        sleep(Duration::from_secs(2)).await;
        let log = rig.nodes.remove(id).unwrap().terminate().await.stderr;
        let dates = log.lines().filter_map(|line| line.split(' ').next());
        logged.extend(dates.filter_map(|date| humantime::parse_rfc3339(date).ok()));
        start(&mut rig, id);
        rig.ready().await;
    }
    load.judge(&rig).await;
    let now = SystemTime::now();
    assert!(logged.iter().any(|&date| date > now + HOUR / 2), "no node's date was ahead");
    assert!(logged.iter().any(|&date| date < now - HOUR / 2), "no node's date was behind");
}
