//! The latest heartbeat of each known replica.

use std::collections::BTreeMap;

use crate::execution::RecentStates;
use crate::node::Context;
use crate::quorum::kth_highest;
use crate::wire::Heartbeat;
use crate::{ClusterId, Digest, Membership, PeerStatus, PublicKey, Round, Time};

/// A replica sends a heartbeat at least once in a leader timeout. It counts as gone after this many.
const SILENT_AFTER: u32 = 3;

struct LastHeartbeat {
    heartbeat: Heartbeat,
    at: Time,
    diverged: bool,
    /// A digest that it claimed for a round which this replica has yet to execute.
    ahead: Option<(Round, Digest)>,
}

#[derive(Default)]
pub(crate) struct PeerTracker {
    heard: BTreeMap<PublicKey, LastHeartbeat>,
}

impl PeerTracker {
    pub fn record(&mut self, now: Time, recent: &RecentStates, from: PublicKey, heartbeat: Heartbeat) {
        let (diverged, ahead) = self.heard.get(&from).map_or((false, None), |old| (old.diverged, old.ahead));
        let claimed = heartbeat.executed.map(|round| (round, heartbeat.digest));
        let compared = claimed.and_then(|(round, theirs)| Some(recent.digest(round)? != theirs));
        // The lowest claim is kept, or a replica that is always a little behind would never compare one.
        let ahead =
            [ahead, claimed].into_iter().flatten().filter(|(round, _)| Some(*round) > recent.last_round()).min();
        self.heard.insert(from, LastHeartbeat { heartbeat, at: now, diverged: compared.unwrap_or(diverged), ahead });
    }

    /// Compares what peers claimed for `round` with the digest that this replica has now computed.
    pub fn on_executed(&mut self, round: Round, digest: Digest) {
        for heard in self.heard.values_mut() {
            if let Some((_, theirs)) = heard.ahead.take_if(|(claimed, _)| *claimed == round) {
                heard.diverged = theirs != digest;
            }
        }
    }

    /// Whether a quorum of `members` claim other digests than this replica's.
    pub fn is_outvoted(&self, members: &Membership) -> bool {
        let differs = |key: &PublicKey| self.heard.get(key).is_some_and(|heard| heard.diverged);
        members.keys().filter(differs).count() >= members.quorum()
    }

    /// Whether the last heartbeats of `f + 1` such members name the same round and digest.
    pub fn agree_on_another_state(&self, members: &Membership) -> bool {
        let differing = members.keys().filter_map(|key| self.heard.get(&key)).filter(|heard| heard.diverged);
        let claims: Vec<_> = differing.filter_map(|it| Some((it.heartbeat.executed?, it.heartbeat.digest))).collect();
        claims.iter().any(|claim| claims.iter().filter(|other| *other == claim).count() >= members.weak_quorum())
    }

    /// The peers that claim another digest than this replica's.
    pub fn diverged(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.heard.iter().filter(|(_, heard)| heard.diverged).map(|(key, _)| *key)
    }

    /// Forgets the comparisons with a state that this replica has given up.
    pub fn forget_comparisons(&mut self) {
        self.heard.values_mut().for_each(|heard| heard.diverged = false);
    }

    /// Whether `f + 1` of `members` have said that they hold the batch of `cluster` for `round`.
    pub fn holds(&self, members: &Membership, cluster: ClusterId, round: Round) -> bool {
        let heartbeats = members.keys().filter_map(|key| self.heard.get(&key)).map(|heard| &heard.heartbeat);
        heartbeats.filter(|it| it.tips.iter().any(|(of, tip)| *of == cluster && *tip >= round)).count()
            >= members.weak_quorum()
    }

    pub fn retain(&mut self, known: impl Fn(PublicKey) -> bool) {
        self.heard.retain(|key, _| known(*key));
    }

    pub fn fresh(&self, cx: &Context, key: PublicKey) -> Option<&Heartbeat> {
        let heard = self.heard.get(&key)?;
        (cx.now.since(heard.at) <= cx.config.leader_timeout * SILENT_AFTER).then_some(&heard.heartbeat)
    }

    /// The most that `f + 1` of `members` claim, and so at least one correct one.
    pub fn vouched(
        &self,
        cx: &Context,
        members: &Membership,
        claim: impl Fn(&Heartbeat) -> Option<Round>,
    ) -> Option<Round> {
        kth_highest(members.keys().filter_map(|key| self.fresh(cx, key).and_then(&claim)), members.weak_quorum())
    }

    /// A round that a correct one of `members` has executed.
    pub fn executed(&self, cx: &Context, members: &Membership) -> Option<Round> {
        self.vouched(cx, members, |heartbeat| heartbeat.executed)
    }

    /// Whether `key` claims to have executed `round`.
    pub fn has_executed(&self, cx: &Context, key: PublicKey, round: Round) -> bool {
        self.fresh(cx, key).is_some_and(|heartbeat| heartbeat.executed >= Some(round))
    }

    pub fn peer_status(&self, cx: &Context, key: PublicKey) -> PeerStatus {
        let heard = self.heard.get(&key);
        PeerStatus {
            key,
            executed: heard.and_then(|heard| heard.heartbeat.executed),
            alive: self.fresh(cx, key).is_some(),
            diverged: heard.is_some_and(|heard| heard.diverged),
        }
    }
}
