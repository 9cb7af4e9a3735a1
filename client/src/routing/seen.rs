//! How far a cluster must have come before it may answer a local read, so that a failover never goes back in time.

use hamava_protocol::{ClusterId, Round};

/// The rounds of the results that callers have had.
pub(super) struct Seen {
    highest: Round,
    /// The cluster that gave the highest.
    by: ClusterId,
    /// No other cluster has given a higher one than this.
    elsewhere: Round,
}

impl Seen {
    pub fn new(home: ClusterId) -> Self {
        Self { highest: Round(0), by: home, elsewhere: Round(0) }
    }

    pub fn note(&mut self, cluster: ClusterId, round: Round) {
        if cluster != self.by {
            self.elsewhere = self.elsewhere.max(round.min(self.highest));
        }
        if round >= self.highest {
            (self.highest, self.by) = (round, cluster);
        }
    }

    /// A round at or after everything that the clusters besides `cluster` have shown.
    pub fn floor(&self, cluster: ClusterId) -> Round {
        if cluster == self.by { self.elsewhere } else { self.highest }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_must_reach_what_the_others_have_shown() {
        let (eu, us) = (ClusterId(1), ClusterId(2));
        let mut seen = Seen::new(eu);
        let mut floors_after = |cluster, round| {
            seen.note(cluster, Round(round));
            [seen.floor(eu).0, seen.floor(us).0]
        };
        assert_eq!(floors_after(eu, 10), [0, 10], "without a failover, a local read never waits");
        assert_eq!(floors_after(us, 30), [30, 10]);
        assert_eq!(floors_after(eu, 12), [30, 12], "a late result of the old cluster");
        assert_eq!(floors_after(eu, 31), [30, 31]);
    }
}
