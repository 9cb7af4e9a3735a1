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
//! older than a set that was delivered.

use std::collections::BTreeMap;

use crate::codec::encode;
use crate::limits::MAX_COLLECTED;
use crate::ordering::VotedValue;
use crate::ordering::{SlotContext, To, check_quorum};
use crate::types::certificate::Tally;
use crate::types::crypto::Purpose;
use crate::types::error::{at_most, ensure};
use crate::wire::{Brd, BrdReport, Consensus};
use crate::{
    Certificate, ChangeRequest, ChangeSet, DeliveredChanges, Digest, Invalid, NetworkId, Phase, PublicKey, VoteData,
};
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
    /// Algorithm 5, upon `broadcast`, and Algorithm 6, upon `new-leader`: reports the collected requests and `valid` to
    /// the leader.
    pub fn report<'a>(&mut self, cx: &mut SlotContext, collected: impl Iterator<Item = &'a ChangeRequest>) {
        if !std::mem::replace(&mut self.reported, true) {
            let (valid, set) = cx.safety.votes.valid.clone().unzip();
            let report =
                BrdReport::sign(&cx.replica.network, &cx.replica.key, cx.slot, collected.cloned().collect(), valid);
            cx.send(To::Leader, Consensus::Brd(Brd::Report(Box::new(report), set)));
            self.vote(cx);
        }
    }

    pub fn has_started(&self) -> bool {
        self.reported
    }

    pub fn handle(&mut self, cx: &mut SlotContext, from: PublicKey, message: Brd) -> Result<(), Invalid> {
        match message {
            Brd::Report(report, set) if cx.leads() && report.signer == from => self.on_report(cx, *report, set)?,
            Brd::Aggregate(set, reports) if from == cx.leader() => self.on_aggregate(cx, set, &reports)?,
            Brd::Vote(vote) if vote.ballot.phase == Phase::Echo => cx.count(&mut self.echoes, from, vote)?,
            Brd::Vote(vote) if vote.ballot.phase == Phase::Ready => cx.count(&mut self.readies, from, vote)?,
            _ => return Err(Invalid::Rule("a BRD message is out of place")),
        }
        self.vote(cx);
        Ok(())
    }

    /// Algorithm 6, upon a quorum of `Ready`: the set that those votes deliver.
    pub fn delivered(&self, quorum: usize) -> Option<DeliveredChanges> {
        let ready = self.readies.certificate(quorum)?.into_inner();
        let set = self.set.clone().filter(|set| set.digest() == ready.ballot.digest)?;
        Some(DeliveredChanges { set, ready })
    }

    /// Algorithm 5, upon `<m, ts>`, and Algorithm 6, upon `Valid`: the leader aggregates a quorum's reports.
    fn on_report(&mut self, cx: &mut SlotContext, report: BrdReport, set: Option<ChangeSet>) -> Result<(), Invalid> {
        let quorum = cx.members.quorum();
        if self.reports.len() >= quorum || self.reports.iter().any(|other| other.signer == report.signer) {
            return Ok(());
        }
        report.verify(cx)?;
        check_requests(cx, &report.requests)?;
        let digest = set.as_ref().map(ChangeSet::digest);
        ensure(report.ballot().map(|ballot| ballot.digest) == digest, "a report comes with another set")?;
        self.reports.push(report);
        if highest_valid(&self.reports) == digest {
            self.high_valid = set;
        }
        if self.reports.len() == quorum {
            let fresh = || ChangeSet { lead: cx.replica.me, requests: union(&self.reports) };
            let set = self.high_valid.take().unwrap_or_else(fresh);
            // A leader that restarted must not send a second aggregate in one view.
            let echoed = cx.safety.votes.echoed.filter(|echoed| echoed.view == cx.slot.view);
            if echoed.is_none_or(|echoed| echoed.digest == set.digest()) {
                cx.send(To::All, Consensus::Brd(Brd::Aggregate(set, self.reports.clone())));
            }
        }
        Ok(())
    }

    /// Algorithm 5, upon `Agg`: echoes the first aggregate of the view, if the set follows from the reports.
    fn on_aggregate(&mut self, cx: &mut SlotContext, set: ChangeSet, reports: &[BrdReport]) -> Result<(), Invalid> {
        if self.set.is_some() {
            return Ok(());
        }
        at_most(reports.len(), cx.members.members.len(), "the number of reports in an aggregate")?;
        let digest = set.digest();
        reports.iter().try_for_each(|report| report.verify(cx))?;
        let attested = reports.iter().filter_map(BrdReport::ballot).any(|ballot| ballot.digest == digest);
        if !(attested && planted!(BrdEchoesAnySet)) {
            check_quorum(cx.members, &reports.iter().map(|report| report.signer).collect::<Vec<_>>())?;
            if let Some(highest) = highest_valid(reports) {
                ensure(highest == digest, "an aggregate ignores the highest valid set")?;
            } else {
                let complete = set.requests == union(reports) && set.lead == cx.leader();
                ensure(complete, "an aggregate is not the union of its reports")?;
                check_requests(cx, &set.requests)?;
            }
        }
        let view = cx.slot.view;
        if cx.safety.votes.echoed.is_none_or(|echoed| echoed.view < view) {
            cx.safety.votes.echoed = Some(VotedValue { view, digest });
        }
        self.set = Some(set);
        Ok(())
    }

    /// Algorithm 5, upon a quorum of `Echo`, and Algorithm 6, upon `f + 1` `Ready`: votes Ready. The second rule is
    /// safe because the first correct member to vote Ready has seen a quorum of `Echo`.
    fn vote(&mut self, cx: &mut SlotContext) {
        let readied = |cx: &SlotContext| cx.safety.votes.valid.as_ref().map(|(votes, _)| VotedValue::of(votes));
        if readied(cx).is_none_or(|readied| readied.view < cx.slot.view)
            && let Some(set) = &self.set
            && let Some(votes) = (self.echoes.certificate(cx.members.quorum()))
                .or_else(|| self.readies.certificate(cx.members.weak_quorum()))
            && votes.ballot.digest == set.digest()
        {
            cx.safety.votes.valid = Some((votes.into_inner(), set.clone()));
        }
        let wrap = |vote: Vote| Consensus::Brd(Brd::Vote(vote));
        cx.cast(To::All, Phase::Echo, cx.safety.votes.echoed, wrap);
        cx.cast(To::All, Phase::Ready, readied(cx), wrap);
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

fn check_requests(cx: &SlotContext, requests: &[ChangeRequest]) -> Result<(), Invalid> {
    requests.iter().try_for_each(|request| request.verify(&cx.replica.network, cx.members))
}

impl BrdReport {
    /// Reports `requests` and `valid` in `slot`.
    pub fn sign(
        network: &NetworkId,
        key: &SecretKey,
        slot: Slot,
        requests: Vec<ChangeRequest>,
        valid: Option<Certificate>,
    ) -> Self {
        let ballot = valid.as_ref().map(|votes| votes.ballot);
        let signature = network.sign(key, Purpose::BrdReport, &(slot, &requests, ballot));
        Self { signer: key.public(), requests, valid, signature }
    }

    fn ballot(&self) -> Option<VoteData> {
        self.valid.as_ref().map(|votes| votes.ballot)
    }

    fn verify(&self, cx: &SlotContext) -> Result<(), Invalid> {
        at_most(self.requests.len(), MAX_COLLECTED, "the number of requests in a report")?;
        let statement = (cx.slot, &self.requests, self.ballot());
        cx.replica.network.verify(self.signer, Purpose::BrdReport, &statement, &self.signature)?;
        match &self.valid {
            Some(votes) if votes.ballot.phase == Phase::Ready => {
                cx.check(votes, &[Phase::Ready], cx.members.weak_quorum())
            }
            Some(votes) => cx.check(votes, &[Phase::Echo], cx.members.quorum()),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::fixtures::{context, genesis, key};
    use crate::{Round, View};

    /// Shows member 1 of 4 an aggregate of empty reports by `signers`. Returns how many votes the member casts.
    fn votes_for(signers: &[u8]) -> Result<usize, Invalid> {
        let genesis = genesis();
        let (network, members) = (genesis.network(), &genesis.clusters[0]);
        let slot = Slot { cluster: members.cluster, epoch: members.epoch, round: Round(1), view: View(0) };
        let report = |seed: &u8| BrdReport::sign(&network, &key(*seed), slot, Vec::new(), None);
        let lead = members.leader(slot.view).key;
        let aggregate = Brd::Aggregate(ChangeSet { lead, requests: Vec::new() }, signers.iter().map(report).collect());

        let replica = &context(1);
        let (mut safety, mempool, mut outbox) = Default::default();
        let mut cx = SlotContext {
            replica,
            members,
            slot,
            settled: true,
            safety: &mut safety,
            mempool: &mempool,
            outbox: &mut outbox,
        };
        Dissemination::default().handle(&mut cx, lead, aggregate)?;
        Ok(cx.outbox.messages.len())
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
