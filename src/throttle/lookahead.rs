//! How far ahead decisions are committed. All of it follows from the time that a commit takes.

use std::time::Duration;

use super::SLACK;

/// Above this, nothing is committed ahead: what is cleared would be too old to send by the time
/// that its commit is known. It is four times the 50 ms for which G3 is promised.
pub const SLOWEST_COMMIT: Duration = Duration::from_millis(200);
/// For timers and a busy processor, which delay a round however near the server is.
const MARGIN: Duration = Duration::from_millis(30);

/// The default commits nothing ahead, which suits a simulation in which commits take no time.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Lookahead {
    commit: Option<Duration>,
}

impl Lookahead {
    pub fn for_commits_of(commit: Duration) -> Self {
        Self { commit: (commit <= SLOWEST_COMMIT).then_some(commit) }
    }

    pub fn is_on(self) -> bool {
        self.commit.is_some()
    }

    pub fn commit(self) -> Duration {
        self.commit.unwrap_or_default()
    }

    /// How long before its time a run is cleared. The round that is under way takes up to four
    /// round trips, and the next one's commit a fifth.
    pub fn for_runs(self) -> Duration {
        self.commits(5, MARGIN)
    }

    /// How long before its time a run claims its named limits, which takes a round more.
    pub fn for_claims(self) -> Duration {
        2 * self.for_runs()
    }

    /// How long before its time a pool makes a grant. Its own last commit may be under way then.
    pub fn for_grants(self) -> Duration {
        self.commits(7, MARGIN)
    }

    /// The soonest that a run can use a new grant. The pool commits and replies, and the shard ends
    /// a round of three round trips and commits. Half of the slack may go to that.
    pub fn grant_reaches_run(self) -> Duration {
        self.commits(6, Duration::ZERO).saturating_sub(SLACK / 2)
    }

    /// The soonest that a caller can be told of a new grant.
    pub fn grant_reaches_caller(self) -> Duration {
        self.commit().saturating_sub(SLACK / 2)
    }

    /// How long after a commit began its owner may send cleared runs. The next commit is known by
    /// then, even behind a round that waits for its departures.
    pub fn ownership_lasts(self) -> Duration {
        Duration::from_millis(150) + self.commits(2, Duration::ZERO)
    }

    /// Scales a count that suits a near server to the time that a round takes with this one.
    pub fn scale(self, count: u32) -> u32 {
        count.saturating_mul(1 + (self.commit().as_millis() / 10) as u32)
    }

    fn commits(self, count: u32, margin: Duration) -> Duration {
        self.commit.map_or(Duration::ZERO, |commit| commit * count + margin)
    }
}
