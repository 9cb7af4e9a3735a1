//! Members' unproven claims about the round and the leader, and the estimates that are safe to draw from them.

use std::collections::BTreeMap;
use std::time::Duration;

use hamava_protocol::quorum::kth_highest;
use hamava_protocol::{Membership, PublicKey, Round};
use tokio::time::Instant;

/// For how long a claimed round counts as recent.
const RECENT: Duration = Duration::from_secs(1);

struct Claim {
    round: Round,
    leader: Option<PublicKey>,
    heard: Instant,
}

/// The latest claim of each member whose link is up.
#[derive(Default)]
pub(super) struct LeaderHints {
    claims: BTreeMap<PublicKey, Claim>,
}

impl LeaderHints {
    pub fn note(&mut self, from: PublicKey, round: Round, leader: Option<PublicKey>) {
        let heard = Instant::now();
        let claim = self.claims.entry(from).or_insert(Claim { round, leader, heard });
        *claim = Claim { round: round.max(claim.round), leader: leader.or(claim.leader), heard };
    }

    pub fn forget(&mut self, member: PublicKey) {
        self.claims.remove(&member);
    }

    fn of<'a>(&'a self, members: &'a Membership) -> impl Iterator<Item = &'a Claim> {
        members.keys().filter_map(|key| self.claims.get(&key))
    }

    /// How many of `members` have made a claim on a link that is still up.
    pub fn heard(&self, members: &Membership) -> usize {
        self.of(members).count()
    }

    /// How many of `members` have made a claim within `limit`.
    pub fn heard_within(&self, members: &Membership, limit: Duration) -> usize {
        self.of(members).filter(|claim| claim.heard.elapsed() < limit).count()
    }

    /// A round between those that two correct members claimed a moment ago. That takes `2f + 1` claims: with fewer,
    /// liars could pull it down until every bundle has expired when it is signed.
    pub fn recent_round(&self, members: &Membership) -> Option<Round> {
        let now = Instant::now();
        let rounds: Vec<Round> =
            self.of(members).filter(|claim| now - claim.heard < RECENT).map(|claim| claim.round).collect();
        (rounds.len() >= members.quorum()).then(|| kth_highest(rounds, members.weak_quorum())).flatten()
    }

    /// The leader that most members name, if a correct member is among them.
    pub fn leader(&self, members: &Membership) -> Option<PublicKey> {
        let support = |leader: &PublicKey| self.of(members).filter(|claim| claim.leader == Some(*leader)).count();
        self.of(members)
            .filter_map(|claim| claim.leader)
            .max_by_key(support)
            .filter(|key| support(key) >= members.weak_quorum())
    }

    /// The members that were heard from no more than `slack` before the latest claim.
    pub fn responsive(&self, slack: Duration) -> Vec<PublicKey> {
        let Some(latest) = self.claims.values().map(|claim| claim.heard).max() else {
            return Vec::new();
        };
        self.claims.iter().filter(|(_, claim)| latest - claim.heard <= slack).map(|(key, _)| *key).collect()
    }
}
