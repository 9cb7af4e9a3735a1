//! Byzantine Reliable Dissemination (Algorithms 4 to 6), for one slot of a flagged round, beside ordering.
//!
//! ```text
//! everyone  Report to the leader
//! leader                 Aggregate
//! everyone                     Echo to all      Ready to all      deliver
//! ```
//!
//! The set is the union of a quorum's reports, so the leader cannot leave out a request that a quorum collected.
//!
//! Two rules differ from the paper's. `valid` survives a change of leader. And an aggregate always carries a quorum's
//! signed reports for this view, and must follow the highest `valid` among them: a set that is merely attested may be
//! older than one that was delivered.

use std::collections::BTreeMap;

use crate::certificate::Tally;
use crate::codec::encode;
use crate::crypto::Purpose;
use crate::error::{at_most, ensure};
use crate::limits::MAX_COLLECTED;
use crate::promise::Mark;
use crate::turn::{To, Turn, check_quorum};
use crate::wire::{Brd, BrdReport, Consensus};
use crate::{Ballot, Certificate, ChangeRequest, ChangeSet, Delivered, Digest, Invalid, Network, Phase, PublicKey};
use crate::{SecretKey, Slot, Vote};

#[derive(Default)]
pub(crate) struct Dissemination {
    reported: bool,
    /// As leader: the reports so far, and the set of the highest `valid` among them.
    reports: Vec<BrdReport>,
    high_valid: Option<ChangeSet>,
    /// The leader's set.
    set: Option<ChangeSet>,
    echoes: Tally,
    readies: Tally,
}

impl Dissemination {
    /// The paper's `broadcast`, and its answer to a new leader.
    pub fn report<'a>(&mut self, turn: &mut Turn, collected: impl Iterator<Item = &'a ChangeRequest>) {
        if !std::mem::replace(&mut self.reported, true) {
            let (valid, set) = turn.promise.votes.valid.clone().unzip();
            let report =
                BrdReport::sign(&turn.cx.network, &turn.cx.key, turn.slot, collected.cloned().collect(), valid);
            turn.say(To::Leader, Consensus::Brd(Brd::Report(Box::new(report), set)));
            self.vote(turn);
        }
    }

    pub fn has_started(&self) -> bool {
        self.reported
    }

    pub fn handle(&mut self, turn: &mut Turn, from: PublicKey, message: Brd) -> Result<(), Invalid> {
        match message {
            Brd::Report(report, set) if turn.leads() && report.signer == from => self.on_report(turn, *report, set)?,
            Brd::Aggregate(set, reports) if from == turn.leader() => self.on_aggregate(turn, set, &reports)?,
            Brd::Vote(vote) if vote.ballot.phase == Phase::Echo => turn.count(&mut self.echoes, from, vote)?,
            Brd::Vote(vote) if vote.ballot.phase == Phase::Ready => turn.count(&mut self.readies, from, vote)?,
            _ => return Err(Invalid::Rule("a BRD message is out of place")),
        }
        self.vote(turn);
        Ok(())
    }

    /// The set, once a quorum is Ready for it.
    pub fn delivered(&self, quorum: usize) -> Option<Delivered> {
        let ready = self.readies.certificate(quorum)?.into_inner();
        let set = self.set.clone().filter(|set| set.digest() == ready.ballot.digest)?;
        Some(Delivered { set, ready })
    }

    /// As leader: aggregate a quorum's reports.
    fn on_report(&mut self, turn: &mut Turn, report: BrdReport, set: Option<ChangeSet>) -> Result<(), Invalid> {
        let quorum = turn.members.quorum();
        if self.reports.len() >= quorum || self.reports.iter().any(|other| other.signer == report.signer) {
            return Ok(());
        }
        report.verify(turn)?;
        check_requests(turn, &report.requests)?;
        let digest = set.as_ref().map(ChangeSet::digest);
        ensure(report.ballot().map(|ballot| ballot.digest) == digest, "a report comes with another set")?;
        self.reports.push(report);
        if highest_valid(&self.reports) == digest {
            self.high_valid = set;
        }
        if self.reports.len() == quorum {
            let fresh = || ChangeSet { lead: turn.cx.me, requests: union(&self.reports) };
            let set = self.high_valid.take().unwrap_or_else(fresh);
            // A leader that restarted must not send a second aggregate in one view.
            let echoed = turn.promise.votes.echoed.filter(|echoed| echoed.view == turn.slot.view);
            if echoed.is_none_or(|echoed| echoed.digest == set.digest()) {
                turn.say(To::All, Consensus::Brd(Brd::Aggregate(set, self.reports.clone())));
            }
        }
        Ok(())
    }

    /// Echo the first aggregate of the view, if it follows from its reports.
    fn on_aggregate(&mut self, turn: &mut Turn, set: ChangeSet, reports: &[BrdReport]) -> Result<(), Invalid> {
        if self.set.is_some() {
            return Ok(());
        }
        at_most(reports.len(), turn.members.members.len(), "the number of reports in an aggregate")?;
        let digest = set.digest();
        reports.iter().try_for_each(|report| report.verify(turn))?;
        let attested = reports.iter().filter_map(BrdReport::ballot).any(|ballot| ballot.digest == digest);
        if !(attested && planted!(BrdEchoesAnySet)) {
            check_quorum(turn.members, &reports.iter().map(|report| report.signer).collect::<Vec<_>>())?;
            if let Some(highest) = highest_valid(reports) {
                ensure(highest == digest, "an aggregate ignores the highest valid set")?;
            } else {
                let complete = set.requests == union(reports) && set.lead == turn.leader();
                ensure(complete, "an aggregate is not the union of its reports")?;
                check_requests(turn, &set.requests)?;
            }
        }
        let view = turn.slot.view;
        if turn.promise.votes.echoed.is_none_or(|echoed| echoed.view < view) {
            turn.promise.votes.echoed = Some(Mark { view, digest });
        }
        self.set = Some(set);
        Ok(())
    }

    /// Ready follows a quorum of Echo, or `f + 1` Ready, since one of those has seen such a quorum.
    fn vote(&mut self, turn: &mut Turn) {
        let readied = |turn: &Turn| turn.promise.votes.valid.as_ref().map(|(votes, _)| Mark::of(votes));
        if readied(turn).is_none_or(|readied| readied.view < turn.slot.view)
            && let Some(set) = &self.set
            && let Some(votes) = (self.echoes.certificate(turn.members.quorum()))
                .or_else(|| self.readies.certificate(turn.members.faults() + 1))
            && votes.ballot.digest == set.digest()
        {
            turn.promise.votes.valid = Some((votes.into_inner(), set.clone()));
        }
        let wrap = |vote: Vote| Consensus::Brd(Brd::Vote(vote));
        turn.cast(To::All, Phase::Echo, turn.promise.votes.echoed, wrap);
        turn.cast(To::All, Phase::Ready, readied(turn), wrap);
    }
}

/// The set that an earlier view may have delivered.
fn highest_valid(reports: &[BrdReport]) -> Option<Digest> {
    reports.iter().filter_map(BrdReport::ballot).max_by_key(|ballot| ballot.slot.view).map(|ballot| ballot.digest)
}

/// Each requested change once, in a fixed order.
fn union(reports: &[BrdReport]) -> Vec<ChangeRequest> {
    let requests = reports.iter().flat_map(|report| &report.requests);
    let by_change: BTreeMap<Vec<u8>, &ChangeRequest> =
        requests.map(|request| (encode(&request.change), request)).collect();
    by_change.into_values().cloned().collect()
}

fn check_requests(turn: &Turn, requests: &[ChangeRequest]) -> Result<(), Invalid> {
    requests.iter().try_for_each(|request| request.verify(&turn.cx.network, turn.members))
}

impl BrdReport {
    /// Reports `requests` and `valid` in `slot`.
    pub fn sign(
        network: &Network,
        key: &SecretKey,
        slot: Slot,
        requests: Vec<ChangeRequest>,
        valid: Option<Certificate>,
    ) -> Self {
        let ballot = valid.as_ref().map(|votes| votes.ballot);
        let signature = network.sign(key, Purpose::BrdReport, &(slot, &requests, ballot));
        Self { signer: key.public(), requests, valid, signature }
    }

    fn ballot(&self) -> Option<Ballot> {
        self.valid.as_ref().map(|votes| votes.ballot)
    }

    fn verify(&self, turn: &Turn) -> Result<(), Invalid> {
        at_most(self.requests.len(), MAX_COLLECTED, "the number of requests in a report")?;
        let statement = (turn.slot, &self.requests, self.ballot());
        turn.cx.network.verify(self.signer, Purpose::BrdReport, &statement, &self.signature)?;
        match &self.valid {
            Some(votes) if votes.ballot.phase == Phase::Ready => {
                turn.check(votes, &[Phase::Ready], turn.members.faults() + 1)
            }
            Some(votes) => turn.check(votes, &[Phase::Echo], turn.members.quorum()),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::Context;
    use crate::testing::{genesis, key};
    use crate::{Round, View};

    /// Shows one of the members 1 to 4 an aggregate of empty reports by `signers`. Returns how many votes it casts.
    fn votes_for(signers: &[u8]) -> Result<usize, Invalid> {
        let genesis = genesis();
        let (network, members) = (genesis.network(), &genesis.clusters[0]);
        let slot = Slot { cluster: members.cluster, epoch: members.epoch, round: Round(1), view: View(0) };
        let report = |seed: &u8| BrdReport::sign(&network, &key(*seed), slot, Vec::new(), None);
        let lead = members.leader(slot.view).key;
        let aggregate = Brd::Aggregate(ChangeSet { lead, requests: Vec::new() }, signers.iter().map(report).collect());

        let (config, now, outputs) = Default::default();
        let cx = &Context { network, window: 1, key: key(1), me: key(1).public(), config, now, outputs };
        let (mut promise, pool, mut said) = Default::default();
        let mut turn = Turn { cx, members, slot, settled: true, promise: &mut promise, pool: &pool, said: &mut said };
        Dissemination::default().handle(&mut turn, lead, aggregate)?;
        Ok(turn.said.messages.len())
    }

    #[test]
    fn an_aggregate_is_echoed_only_with_reports_by_a_quorum_of_distinct_members() {
        assert_eq!((votes_for(&[1, 2, 3]), votes_for(&[1, 2, 3, 4])), (Ok(1), Ok(1)));
        for signers in [&[][..], &[1, 2], &[1, 2, 2], &[1, 2, 9], &[1, 2, 3, 3], &[1, 2, 3, 9]] {
            assert!(matches!(votes_for(signers), Err(Invalid::Certificate(_))), "{signers:?}");
        }
    }

    #[test]
    fn an_aggregate_has_no_more_reports_than_there_are_members() {
        assert!(matches!(votes_for(&[1, 2, 3, 4, 4]), Err(Invalid::TooLarge { limit: 4, .. })));
    }
}
