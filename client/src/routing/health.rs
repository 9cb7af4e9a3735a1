//! Whether one cluster can serve writes and linearizable reads, as a client finds out by reading from it.

use std::convert::Infallible;
use std::time::Duration;

use hamava_protocol::wire::Refusal;
use tokio::time::{Instant, sleep, sleep_until};

use crate::session::Session;

/// How often a cluster is tested.
const TEST_INTERVAL: Duration = Duration::from_millis(500);
/// How often the members are asked for a heartbeat while a test has no result.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// A cluster is unreachable once no quorum of it has been heard for this long.
const SILENCE: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    /// Its links are new.
    Untested,
    /// It has just answered a linearizable read.
    Active,
    /// A quorum is heard, and neither answers nor refuses. That is how it looks while the network changes its era.
    Waiting,
    /// A correct member refuses.
    Refuses(Refusal),
    Unreachable,
}

impl Health {
    pub fn is_failed(self) -> bool {
        matches!(self, Self::Refuses(_) | Self::Unreachable)
    }

    /// The health while a test has had no result for `waited`.
    fn meanwhile(self, is_heard: bool, waited: Duration) -> Self {
        match self {
            Self::Untested | Self::Active if is_heard && waited < SILENCE => self,
            Self::Untested if waited < SILENCE => self,
            _ if !is_heard => Self::Unreachable,
            // A cluster that refuses only after a wait would otherwise seem to recover between its refusals.
            Self::Refuses(_) => self,
            _ => Self::Waiting,
        }
    }
}

/// Tests the cluster again and again, and reports each finding.
pub(super) async fn monitor(session: &Session, report: impl Fn(Health)) -> Infallible {
    let mut health = Health::Untested;
    loop {
        let began = Instant::now();
        let mut test = std::pin::pin!(session.test());
        health = loop {
            if health != Health::Active {
                session.ask_for_heartbeats();
            }
            tokio::select! {
                biased;
                result = &mut test => break result.map_or_else(Health::Refuses, |()| Health::Active),
                () = sleep(HEARTBEAT_INTERVAL) => {}
            }
            health = health.meanwhile(session.is_heard_within(SILENCE), began.elapsed());
            match health {
                Health::Active => session.ask_for_heartbeats(),
                _ => report(health),
            }
        };
        report(health);
        sleep_until(began + TEST_INTERVAL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::Health::*;
    use super::*;

    const MOMENT: Duration = HEARTBEAT_INTERVAL;

    #[test]
    fn a_cluster_that_is_heard_and_does_not_refuse_has_not_failed() {
        assert_eq!(Active.meanwhile(true, MOMENT), Active);
        for health in [Untested, Active, Waiting, Unreachable] {
            assert_eq!(health.meanwhile(true, 10 * SILENCE), Waiting);
        }
    }

    #[test]
    fn only_new_links_are_given_time_to_be_heard() {
        assert_eq!(Untested.meanwhile(false, MOMENT), Untested);
        assert_eq!(Untested.meanwhile(false, SILENCE), Unreachable);
        assert_eq!(Active.meanwhile(false, MOMENT), Unreachable);
    }

    #[test]
    fn a_refusal_stands_until_a_test_succeeds() {
        let refuses = Refuses(Refusal::NoMajority);
        assert_eq!(refuses.meanwhile(true, 2 * SILENCE), refuses);
    }
}
