//! When a peer counts as gone.
//!
//! To take a live peer for gone costs only a short pause, because the journal fences its writes.

use std::collections::{BTreeMap, BTreeSet};

use super::Incarnation;

/// A killed process loses its subscription at once. One miss is not enough, since a new peer's
/// subscription may not have reached every server yet.
const ABSENCES_UNTIL_GONE: u32 = 2;
/// Six pings time out in 3 seconds. Pings are counted instead of time, so that a node that was
/// itself frozen does not take its peers for gone when it wakes.
const SILENCES_UNTIL_GONE: u32 = 6;
/// The suspicion at which a peer is gone. Both counts divide it, so the two kinds of miss add up.
const GONE_AT: u32 = ABSENCES_UNTIL_GONE * SILENCES_UNTIL_GONE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ping {
    Answered,
    /// The server knows of no such subscriber.
    Absent,
    Silent,
}

#[derive(Debug, Default)]
pub struct Liveness {
    suspicion: BTreeMap<Incarnation, u32>,
}

impl Liveness {
    /// Takes one ping of each peer. `own` is the node's ping of itself: if that failed, the node's
    /// own link is at fault, and all peers are cleared.
    pub fn observe(&mut self, own: Ping, peers: impl IntoIterator<Item = (Incarnation, Ping)>) {
        let before = std::mem::take(&mut self.suspicion);
        for (peer, ping) in peers.into_iter().filter(|_| own == Ping::Answered) {
            let more = match ping {
                Ping::Answered => continue,
                Ping::Absent => GONE_AT / ABSENCES_UNTIL_GONE,
                Ping::Silent => GONE_AT / SILENCES_UNTIL_GONE,
            };
            self.suspicion.insert(peer, before.get(&peer).map_or(more, |n| n.saturating_add(more)));
        }
    }

    pub fn gone(&self) -> BTreeSet<Incarnation> {
        self.suspicion.iter().filter(|&(_, &n)| n >= GONE_AT).map(|(&peer, _)| peer).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Ping::*;
    use super::*;

    fn is_gone_after(rounds: &[(Ping, Ping)]) -> bool {
        let mut liveness = Liveness::default();
        rounds.iter().for_each(|&(own, peer)| liveness.observe(own, [(7, peer)]));
        liveness.gone().contains(&7)
    }

    #[test]
    fn a_killed_peer_is_gone_sooner_than_a_frozen_one() {
        assert!(!is_gone_after(&[(Answered, Absent)]));
        assert!(is_gone_after(&[(Answered, Absent); 2]));
        assert!(!is_gone_after(&[(Answered, Silent); 5]));
        assert!(is_gone_after(&[(Answered, Silent); 6]));
    }

    #[test]
    fn an_answer_or_a_fault_of_our_own_clears_a_peer() {
        assert!(!is_gone_after(&[(Answered, Absent), (Answered, Answered), (Answered, Absent)]));
        assert!(!is_gone_after(&[(Silent, Silent); 20]));
    }

    #[test]
    fn each_verdict_rests_on_that_peers_own_unbroken_run_of_misses() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut liveness, mut misses, mut verdicts) = (Liveness::default(), [0; 3], 0);
        for _ in 0..5000 {
            let own = if random.u8(..20) == 0 { Silent } else { Answered };
            let pings =
                [(); 3].map(|()| random.choice([Answered, Absent, Silent, Silent]).unwrap());
            liveness.observe(own, (0..).zip(pings));
            for ((peer, ping), misses) in (0..).zip(pings).zip(&mut misses) {
                *misses = if own == Answered && ping != Answered { *misses + 1 } else { 0 };
                let is_gone = liveness.gone().contains(&peer);
                assert!(if is_gone { *misses >= 2 } else { *misses < 6 });
                verdicts += usize::from(is_gone);
            }
        }
        assert!(verdicts > 1000);
    }
}
