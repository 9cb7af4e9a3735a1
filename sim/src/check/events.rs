//! What correct replicas report, held against each other.

use std::collections::{BTreeMap, BTreeSet};

use hamava_protocol::{ClusterId, Digest, Epoch, Event, LeaderChange, PublicKey, Round, View};

use super::{Violation, ensure};
use crate::registry::Registry;
use crate::{Counters, Host};

#[derive(Default)]
pub(crate) struct Events {
    /// Whether a script has let a fork make the states differ.
    pub may_diverge: bool,
    digests: BTreeMap<Round, Digest>,
    leaders: BTreeMap<(ClusterId, Epoch, View), PublicKey>,
    counted: BTreeSet<(ClusterId, Epoch, View, &'static str)>,
}

impl Events {
    /// Takes note of an event of a correct replica. `host` has not yet taken it into account.
    pub fn observe(
        &mut self,
        registry: &mut Registry,
        counters: &mut Counters,
        host: &Host,
        event: &Event,
    ) -> Result<(), Violation> {
        let name = host.name();
        match *event {
            Event::Executed { round, digest, .. } => {
                let last = host.executed();
                ensure!(last.map(Round::next) == Some(round), TotalOrder, "{name} executed {round} after {last:?}");
                let first = *self.digests.entry(round).or_insert(digest);
                let agrees = first == digest || self.may_diverge;
                ensure!(agrees, Agreement, "{name} has {digest:?} after round {round}, others {first:?}");
                if round > registry.executed {
                    registry.executed = round;
                    counters.count("rounds");
                }
            }
            Event::SnapshotInstalled(_) => {
                counters.count("snapshots installed");
                counters.add("snapshots installed over an older state", u64::from(host.executed().is_some()));
            }
            Event::Reconfigured { ref membership, .. } => {
                match registry.membership(membership.cluster, membership.epoch) {
                    Some(first) => {
                        ensure!(first == membership, UniformMembership, "{name} has {membership:?}, not {first:?}")
                    }
                    None => {
                        counters.count("epochs");
                        registry.add_membership(membership.clone());
                    }
                }
            }
            Event::LeaderChanged { epoch, view, leader, reason, during_brd } => {
                let first = *self.leaders.entry((host.cluster(), epoch, view)).or_insert(leader);
                ensure!(first == leader, UniformMembership, "{name} has another leader of view {view}, epoch {epoch}");
                let reason = match reason {
                    LeaderChange::LocalTimeout => "leader changes: local timeout",
                    LeaderChange::RemoteComplaint => "leader changes: remote complaint",
                    LeaderChange::Reconfiguration => "leader changes: the leader left",
                    LeaderChange::SlowLeader => "leader changes: slow leader",
                    LeaderChange::LostLink => "leader changes: lost link",
                    LeaderChange::Resignation => "leader changes: resignation",
                };
                for what in ["leader changes", reason].into_iter().chain(during_brd.then_some("leader changes: in BRD"))
                {
                    if self.counted.insert((host.cluster(), epoch, view, what)) {
                        counters.count(what);
                    }
                }
            }
            Event::ComplaintReceived(_) => counters.count("remote complaints received"),
            Event::Diverged(round) => {
                ensure!(self.may_diverge, Agreement, "{name} gave up its state of round {round} as wrong")
            }
            Event::EraBegan(ref roster) => {
                let first = registry.rosters.entry(roster.era).or_insert_with(|| {
                    counters.count("eras");
                    counters.add("eras: with a suspended cluster", u64::from(roster.suspended().next().is_some()));
                    roster.clone()
                });
                ensure!(first == roster, Agreement, "{name} has {roster:?}, others {first:?}");
            }
            Event::ForkProven(ref fork) => {
                let (accused, height) = (&fork.membership, fork.height());
                let is_captured = registry.captured.contains(&accused.cluster);
                ensure!(is_captured, Agreement, "{name} has proof that {} forked at {height}", accused.name);
            }
            Event::FastPathEnded { has_decided: true } => counters.count("fast path: decided"),
            Event::FastPathEnded { has_decided: false } => counters.count("fast path: late"),
            Event::Released => counters.count("replicas released"),
            Event::Ordered { .. } | Event::Gathered { .. } | Event::ComplaintSent(_) => {}
        }
        Ok(())
    }

    /// Checks the state that a correct replica recovered or installed, for which it reports no execution.
    pub fn resumed(&self, name: &str, round: Round, digest: Digest) -> Result<(), Violation> {
        let known = self.digests.get(&round).is_none_or(|first| *first == digest);
        ensure!(
            known || self.may_diverge,
            Agreement,
            "{name} resumes at round {round} with the unknown state {digest:?}"
        );
        Ok(())
    }
}
