//! Whether a member may give its first vote to a new block.
//!
//! The answer depends on what the member holds, so "no" means "not yet". The member keeps the proposal, and checks it
//! again as batches and claims arrive. A block that a prepare certificate binds is not checked again.

use super::{Ballot, BlockRules, Claim, Note, Place, Standing, ending};
use crate::{Batch, Bundle};

impl BlockRules<'_> {
    /// `may_repeat` allows a block that neither covers a round nor changes the standing.
    pub fn admits(&self, batch: &Batch, may_repeat: bool) -> bool {
        let Some(note) = batch.note().filter(|note| batch.bundles.first() == Some(&Bundle::of_note(note))) else {
            return false;
        };
        let Some(before) = self.before(&note.standing) else {
            return false;
        };
        let is_news = note.covers || self.last() != Some(&note.standing);
        (is_news || may_repeat)
            && self.admits_batch(&before, &note, batch)
            && self.admits_held(&before, &note.standing)
            && self.admits_seal(&before, &note.standing)
            && self.admits_acceptance(&before, &note)
    }

    /// The standing that the block starts from: the last one, or that of a cluster which enters a later era (rule 8).
    fn before(&self, after: &Standing) -> Option<Standing> {
        let (era, epoch) = (after.roster().era, self.members.epoch);
        let before = match self.last() {
            Some(last) if last.roster().era >= era => Standing { epoch, ..last.clone() },
            _ if era <= self.reachable_era() => Standing::entering(self.notes.entry(era)?.clone(), epoch),
            _ => return None,
        };
        let has_seat = before.roster().seats.contains(&self.own);
        (has_seat && (&before.entry, epoch) == (&after.entry, after.epoch)).then_some(before)
    }

    /// Rule 1, and the members that a batch has to carry.
    fn admits_batch(&self, before: &Standing, note: &Note, batch: &Batch) -> bool {
        let mut due = Note { standing: before.clone(), covers: false, membership: None, promisers: Default::default() };
        if note.covers {
            due = due.covering(self.members, batch.signed_bundles());
        }
        let (round, after) = (due.standing.held_of(self.own), &note.standing);
        let is_allowed = if note.covers { self.may_cover(after, round) } else { batch.signed_bundles().is_empty() };
        let is_exact = after.held_of(self.own) == round || (planted!(OwnRoundUnderstated) && after.is_sealed());
        let has_digest = after.digest_of(self.own) == due.standing.digest_of(self.own);
        is_allowed
            && is_exact
            && has_digest
            && (after.announced, &note.membership) == (due.standing.announced, &due.membership)
    }

    /// Rule 2: the member holds the very batches that the block acknowledges.
    fn admits_held(&self, before: &Standing, after: &Standing) -> bool {
        let roster = before.roster();
        let is_fixed = before.is_sealed() && !planted!(HeldMovesAfterSeal);
        let may_move = !is_fixed && (roster.is_active(self.own) || after.is_sealed());
        let mut others = before.held.iter().zip(after.held.values()).filter(|((cluster, _), _)| **cluster != self.own);
        before.held.keys().eq(after.held.keys())
            && before.held.keys().eq(after.digests.keys())
            && others.all(|((cluster, old), new)| {
                let (place, digest) = (Place { era: roster.era, round: *new }, after.digest_of(*cluster));
                let holds = || self.notes.may_acknowledge(*cluster, place, digest) || planted!(VoteWithoutHolding);
                (new == old && digest == before.digest_of(*cluster)) || (may_move && new > old && holds())
            })
    }

    /// Rule 4: each claim and each ballot has a reason that this member knows.
    fn admits_seal(&self, before: &Standing, after: &Standing) -> bool {
        let roster = before.roster();
        let is_supported = |claim: &Claim| {
            roster.is_active(self.own) && (self.votes.supports(roster.era, claim) || planted!(SealOnLeadersWord))
        };
        let has_reason = |claim: &Claim| {
            let is_noted = self.notes.claims(roster.era).any(|noted| noted == claim);
            is_noted || (is_supported(claim) && !matches!(claim, Claim::Overtake(_)))
        };
        let overtakes = |ballot: Ballot| {
            let mut previous =
                self.notes.ballots(roster.era).filter(|it| it.number.checked_add(1) == Some(ballot.number));
            previous.any(|it| is_supported(&Claim::Overtake(it)) && self.notes.has_majority(roster, it))
        };
        let may_promise = |ballot: Ballot| match self.notes.ballot(roster.era, ballot) {
            Some(_) => true,
            None if ballot.owner != self.own || !roster.is_active(self.own) => false,
            None => (ballot.number == 1 && !before.is_sealed() && ending::has_cause(after)) || overtakes(ballot),
        };
        after.claims.is_superset(&before.claims)
            && after.claims.difference(&before.claims).all(has_reason)
            && after.claims.is_empty() != after.is_sealed()
            && after.promise >= before.promise
            && (after.promise == before.promise || after.promise.is_some_and(may_promise))
    }

    /// Rules 5 and 6.
    fn admits_acceptance(&self, before: &Standing, Note { standing: after, promisers, .. }: &Note) -> bool {
        let Some((ballot, ending)) = after.accepted.as_ref().filter(|_| after.accepted != before.accepted) else {
            return after.accepted == before.accepted && promisers.is_empty();
        };
        let era = before.roster().era;
        let proposal = if ballot.owner == self.own {
            self.proposal(&Standing { accepted: before.accepted.clone(), ..after.clone() }, *ballot, promisers)
        } else {
            self.notes.ballot(era, *ballot).and_then(|record| record.proposal.clone()).filter(|_| promisers.is_empty())
        };
        (after.promise == Some(*ballot) || planted!(OldBallotAccepted))
            && before.accepted_in() < Some(*ballot)
            && proposal.as_ref() == Some(ending)
            && self.may_accept(era, ending)
    }
}
