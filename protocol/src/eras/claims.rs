//! How the members of a cluster agree on a [`Claim`], in the manner of a view change.
//!
//! A member repeats its claims while it has cause. It joins a claim of `f + 1` members for the rest of the era, and
//! from then on would vote for a block that rests on it. The leader acts on a claim of a quorum. Of those, `f + 1` are
//! correct and have told everyone, so every correct member joins.

use std::collections::{BTreeMap, BTreeSet};

use super::{Claim, Era, Standing};
use crate::limits::MAX_CLUSTERS;
use crate::node::{Context, Throttle};
use crate::types::error::at_most;
use crate::wire::Message;
use crate::{Invalid, Membership, PublicKey, Time};

/// Two for each cluster, and a few changes and ballots.
const MAX_CLAIMS: usize = 2 * MAX_CLUSTERS + 8;

struct Received {
    era: Era,
    claims: BTreeSet<Claim>,
    at: Time,
}

#[derive(Default)]
pub(super) struct ClaimVotes {
    era: Era,
    received: BTreeMap<PublicKey, Received>,
    joined: BTreeSet<Claim>,
    agreed: BTreeSet<Claim>,
    sent: BTreeSet<Claim>,
    repeating: Throttle,
}

impl ClaimVotes {
    /// Takes a member's claims in place of its earlier ones.
    pub fn record(&mut self, now: Time, from: PublicKey, era: Era, claims: Vec<Claim>) -> Result<(), Invalid> {
        at_most(claims.len(), MAX_CLAIMS, "the number of claims")?;
        for claim in &claims {
            let seats = if let Claim::Adopt(change) = claim { change.seats.len() } else { 0 };
            at_most(seats, MAX_CLUSTERS, "the number of seats in a claim")?;
        }
        self.received.insert(from, Received { era, claims: claims.into_iter().collect(), at: now });
        Ok(())
    }

    /// Counts the claims, with those that this member has `raised` itself, and repeats its own.
    pub fn advance(&mut self, cx: &mut Context, members: &Membership, standing: &Standing, raised: BTreeSet<Claim>) {
        if self.era != standing.roster().era {
            *self =
                Self { era: standing.roster().era, received: std::mem::take(&mut self.received), ..Self::default() };
        }
        self.received.retain(|key, it| members.contains(*key) && cx.now.since(it.at) < cx.config.leader_timeout);
        let mut others = BTreeMap::<&Claim, usize>::new();
        for claim in self.received.values().filter(|it| it.era == self.era).flat_map(|it| &it.claims) {
            *others.entry(claim).or_default() += 1;
        }
        let shared =
            others.iter().filter(|(it, count)| **count + usize::from(raised.contains(it)) >= members.weak_quorum());
        self.joined.extend(shared.map(|(claim, _)| (*claim).clone()));
        // A claim has served once a note has it, or has left its ballot behind.
        let is_open = |claim: &Claim| match claim {
            Claim::Overtake(ballot) => Some(*ballot) >= standing.promise,
            claim => !standing.claims.contains(claim),
        };
        self.joined.retain(is_open);
        self.agreed.retain(is_open);
        let is_agreed = |claim: &&Claim| others.get(claim).is_some_and(|count| count + 1 >= members.quorum());
        self.agreed.extend(self.joined.iter().filter(is_agreed).cloned());

        let own: BTreeSet<Claim> =
            self.joined.union(&raised).filter(|it| is_open(it)).take(MAX_CLAIMS).cloned().collect();
        if own != self.sent {
            self.repeating.reset();
        }
        if !(own.is_empty() && self.sent.is_empty()) && self.repeating.allows(cx.now, cx.config.retry()) {
            cx.send(members.keys(), Message::Claims(self.era, own.iter().cloned().collect()));
            self.sent = own;
        }
    }

    /// Whether a correct member has raised `claim`.
    pub fn supports(&self, era: Era, claim: &Claim) -> bool {
        era == self.era && self.joined.contains(claim)
    }

    /// The claims of a quorum that no note has yet.
    pub fn agreed(&self, era: Era) -> impl Iterator<Item = &Claim> {
        self.agreed.iter().filter(move |_| era == self.era)
    }
}
