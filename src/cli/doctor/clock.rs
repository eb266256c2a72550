//! This machine's clock against those of the servers, by which nodes keep time.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::finding::{Check, Finding};
use super::probe::Probe;
use super::streams::Survey;
use crate::cli::output::brief;
use crate::model::Time;
use crate::protocol::Stream;

const LOCAL_TOLERANCE: Duration = Duration::from_secs(1);
/// The slack that the promise "never too fast" allows.
const SERVER_TOLERANCE: Duration = Duration::from_millis(25);

/// How far a server's clock is ahead of this one, in nanoseconds: between `least` and `most`.
#[derive(Clone, Copy)]
struct Lead {
    least: i128,
    most: i128,
}

pub async fn check(probe: &Probe, survey: &Survey) -> Finding {
    let mut leads = BTreeMap::new();
    for (stream, described) in survey.visible() {
        let server = described.cluster.as_ref().and_then(|group| group.leader.as_deref());
        if !leads.contains_key(&server) {
            let lead = measure(probe, stream, &described.config.name).await;
            leads.extend(lead.map(|lead| (server, lead)));
        }
    }
    judge(&Vec::from_iter(leads.into_values()))
}

fn judge(leads: &[Lead]) -> Finding {
    let check = Check("clock");
    let (Some(ahead), Some(behind)) =
        (leads.iter().map(|it| it.least).max(), leads.iter().map(|it| it.most).min())
    else {
        return check.unknown("no server has told this user its time");
    };
    let length = |nanos: i128| Duration::from_nanos(nanos.max(0) as u64);
    let (spread, off) = (length(ahead - behind), length(ahead.max(-behind)));
    if spread > SERVER_TOLERANCE {
        let detail = format!("the servers' clocks differ by {} or more", brief(spread));
        check.warning(detail, "Run NTP on the servers. Nodes keep time by them.")
    } else if off > LOCAL_TOLERANCE {
        let detail = format!("this machine's clock is {} off the server's", brief(off));
        check.warning(detail, "Run NTP. Rates hold regardless, but ETAs are in the server's time.")
    } else {
        check.ok("this machine's clock agrees with the server's")
    }
}

async fn measure(probe: &Probe, stream: Stream, name: &str) -> Option<Lead> {
    let timed = async |verb: &str, request: Value, field: &str| {
        let nanos = |time: Time| i128::from(time.as_nanos());
        let before = nanos(SystemTime::now().into());
        let reply: Value =
            probe.request(probe.jetstream(&format!("{verb}.{name}")), &request).await.ok()?;
        let (theirs, after) = (Time::parse(reply[field].as_str()?)?, SystemTime::now().into());
        Some(Lead { least: nanos(theirs) - nanos(after), most: nanos(theirs) - before })
    };
    if let Some(lead) = timed("STREAM.INFO", Value::Null, "ts").await {
        return Some(lead);
    }
    if !matches!(stream, Stream::Events | Stream::Dead) {
        return None;
    }
    // NATS 2.9 gives the time only of what it creates. It removes this consumer by itself.
    let config = json!({ "deliver_policy": "new", "ack_policy": "none", "mem_storage": true });
    timed("CONSUMER.CREATE", json!({ "stream_name": name, "config": config }), "created").await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_difference_beyond_doubt_is_reported() {
        let verdict = |millis: &[(i128, i128)]| {
            let lead = |&(least, most)| Lead { least: least * 1_000_000, most: most * 1_000_000 };
            judge(&Vec::from_iter(millis.iter().map(lead))).to_string()
        };
        assert!(verdict(&[(-3000, 3000), (-1, 1)]).contains("agrees"));
        assert!(verdict(&[(-5001, -5000)]).contains("is 5s off"));
        assert!(verdict(&[(0, 1), (101, 102)]).contains("differ by 100ms"));
    }
}
