//! The latest beacon of each known replica.

use std::collections::BTreeMap;

use crate::context::Context;
use crate::execution::Recent;
use crate::quorum::kth_highest;
use crate::wire::Beacon;
use crate::{Membership, PeerStatus, PublicKey, Round, Time};

/// A replica sends a beacon at least once in a leader timeout. It counts as gone after this many.
const SILENT_AFTER: u32 = 3;

struct Heard {
    beacon: Beacon,
    at: Time,
    diverged: bool,
}

#[derive(Default)]
pub(crate) struct Gossip {
    heard: BTreeMap<PublicKey, Heard>,
}

impl Gossip {
    pub fn record(&mut self, now: Time, recent: &Recent, from: PublicKey, beacon: Beacon) {
        let compared = beacon.executed.and_then(|round| recent.digest(round)).map(|ours| ours != beacon.digest);
        let diverged = compared.unwrap_or_else(|| self.heard.get(&from).is_some_and(|old| old.diverged));
        self.heard.insert(from, Heard { beacon, at: now, diverged });
    }

    pub fn retain(&mut self, known: impl Fn(PublicKey) -> bool) {
        self.heard.retain(|key, _| known(*key));
    }

    pub fn fresh(&self, cx: &Context, key: PublicKey) -> Option<&Beacon> {
        let heard = self.heard.get(&key)?;
        (cx.now.since(heard.at) <= cx.config.leader_timeout * SILENT_AFTER).then_some(&heard.beacon)
    }

    /// The most that `f + 1` of `members` claim, and so at least one correct one.
    pub fn vouched(
        &self,
        cx: &Context,
        members: &Membership,
        claim: impl Fn(&Beacon) -> Option<Round>,
    ) -> Option<Round> {
        kth_highest(members.keys().filter_map(|key| self.fresh(cx, key).and_then(&claim)), members.faults() + 1)
    }

    /// A round that a correct one of `members` has executed.
    pub fn executed(&self, cx: &Context, members: &Membership) -> Option<Round> {
        self.vouched(cx, members, |beacon| beacon.executed)
    }

    /// Whether `key` claims to have executed `round`.
    pub fn has_executed(&self, cx: &Context, key: PublicKey, round: Round) -> bool {
        self.fresh(cx, key).is_some_and(|beacon| beacon.executed >= Some(round))
    }

    pub fn peer_status(&self, cx: &Context, key: PublicKey) -> PeerStatus {
        let heard = self.heard.get(&key);
        PeerStatus {
            key,
            executed: heard.and_then(|heard| heard.beacon.executed),
            alive: self.fresh(cx, key).is_some(),
            diverged: heard.is_some_and(|heard| heard.diverged),
        }
    }
}
