//! Heterogeneous remote leader change (Algorithm 2).
//!
//! A cluster whose next round lacks another cluster's batch gathers a quorum of complaints, by its own thresholds,
//! and sends them to `f + 1` members of the accused, by the accused's.
//!
//! A complaint names its round, and counts only against the view that certified that round. That replaces the
//! paper's counters `cn` and `rcn`, and its rule of epsilon: a replay, or a second cluster's complaint, finds the
//! view already gone.
//!
//! A complaint can also be made before the accused has certified the round, and be replayed afterwards. So whoever
//! signed one sends the accused a beacon once it has the batch, and `f + 1` such beacons withdraw the complaint.

use std::collections::{BTreeMap, VecDeque};

use crate::certificate::Tally;
use crate::chains::Chains;
use crate::context::{Context, Throttle};
use crate::error::{at_most, ensure};
use crate::limits::MAX_WINDOW;
use crate::wire::{Accusation, Message};
use crate::{Ballot, ClusterId, Digest, Epoch, Event, Invalid, Membership, Phase, PublicKey, Round, Seal, Slot};
use crate::{Time, View, Vote};

/// The accused can be two windows behind the accuser's last round, and each round can end an epoch.
pub(crate) const MAX_CHANGES: u64 = 2 * MAX_WINDOW;
/// More than a page of the largest seals.
const MAX_BYTES: usize = 3 << 20;

fn ballot(accuser: &Membership, round: Round, accused: ClusterId) -> Ballot {
    let slot = Slot { cluster: accuser.cluster, epoch: accuser.epoch, round, view: View(0) };
    Ballot { slot, phase: Phase::Accuse, digest: Digest::of(&accused) }
}

/// The paper's `cs` and `complained` for one accused cluster.
#[derive(Default)]
struct Case {
    votes: Tally,
    complained: bool,
    sent: bool,
}

/// The side that waits.
#[derive(Default)]
pub(crate) struct Accuser {
    /// The round that we wait for, and our epoch.
    subject: (Round, Epoch),
    since: Option<Time>,
    /// How many times the timer has expired.
    attempts: u64,
    cases: BTreeMap<ClusterId, Case>,
    /// The round of this replica's last complaint about each cluster, until the batch is here.
    standing: BTreeMap<ClusterId, Round>,
}

impl Accuser {
    /// The members of the clusters that this replica complained about, and whose batch it now holds.
    pub fn take_satisfied(&mut self, chains: &Chains) -> Vec<PublicKey> {
        let satisfied = self.standing.extract_if(.., |cluster, round| !chains.lacks(*cluster, *round));
        satisfied.filter_map(|(cluster, _)| chains.get(cluster)).flat_map(|chain| chain.membership.keys()).collect()
    }

    /// Runs the timer for `round`, the one after the last executed. It starts once our own batch is certified,
    /// since until then nobody has a reason to send us theirs.
    pub fn watch(&mut self, cx: &mut Context, chains: &Chains, own: &Membership, round: Round) {
        if self.subject != (round, own.epoch) {
            *self =
                Self { subject: (round, own.epoch), standing: std::mem::take(&mut self.standing), ..Self::default() };
        }
        if chains.held(own.cluster, round).is_none() {
            return;
        }
        if cx.now.since(*self.since.get_or_insert(cx.now)) >= cx.config.remote_timeout {
            self.since = Some(cx.now);
            self.attempts += 1;
            for accused in chains.missing() {
                let case = self.cases.entry(accused.cluster).or_default();
                case.sent = false;
                case.complain(cx, own, round, accused.cluster);
                self.standing.insert(accused.cluster, round);
            }
        }
    }

    /// Counts a member's `LComplaint` about a batch that we lack too, and joins in after `f + 1` of them.
    pub fn on_vote(
        &mut self,
        cx: &mut Context,
        own: &Membership,
        from: PublicKey,
        accused: ClusterId,
        vote: Vote,
    ) -> Result<(), Invalid> {
        let round = self.subject.0;
        if self.subject.1 != own.epoch || vote.ballot != ballot(own, round, accused) {
            return Ok(());
        }
        let case = self.cases.entry(accused).or_default();
        case.votes.add(&cx.network, own, cx.me, from, vote)?;
        if !case.complained && case.votes.certificate(own.faults() + 1).is_some() {
            case.complain(cx, own, round, accused);
            self.standing.insert(accused, round);
        }
        Ok(())
    }

    /// The complaints that a quorum has now signed, each with the members of the accused to send it to.
    /// The first `f + 1` members send. If that has not helped, all do.
    pub fn take_ready(
        &mut self,
        cx: &mut Context,
        chains: &Chains,
        own: &Membership,
    ) -> Vec<(crate::Certificate, Vec<PublicKey>)> {
        let sends = self.attempts > 1 || own.witnesses(0).any(|key| key == cx.me);
        let mut ready = Vec::new();
        for accused in chains.missing() {
            if let Some(case) = self.cases.get_mut(&accused.cluster).filter(|case| !case.sent)
                && let Some(votes) = case.votes.certificate(own.quorum())
            {
                case.sent = true;
                cx.report(Event::ComplaintSent(accused.cluster));
                let turn = self.attempts.wrapping_mul(accused.faults() as u64 + 1);
                ready.extend(sends.then(|| (votes.into_inner(), accused.witnesses(turn).collect())));
            }
        }
        ready
    }
}

impl Case {
    fn complain(&mut self, cx: &mut Context, own: &Membership, round: Round, accused: ClusterId) {
        let vote = cx.vote(ballot(own, round, accused));
        self.complained = true;
        let counted = self.votes.add(&cx.network, own, cx.me, cx.me, vote);
        debug_assert_eq!(counted, Ok(()), "our own vote is not checked");
        cx.send(own.keys(), Message::LocalComplaint(accused, vote));
    }
}

/// The side that is complained about. It also remembers when our recent rounds were certified.
#[derive(Default)]
pub(crate) struct Accused {
    sealed: VecDeque<(Slot, Time)>,
    /// The highest round that another cluster has proven to be waiting for.
    demanded: Round,
    relaying: BTreeMap<ClusterId, Throttle>,
}

impl Accused {
    pub fn on_sealed(&mut self, cx: &Context, seal: &Seal) {
        if self.sealed.len() as u64 > 2 * cx.window {
            self.sealed.pop_front();
        }
        self.sealed.push_back((seal.commit.ballot.slot, cx.now));
    }

    pub fn sealed_at(&self, round: Round) -> Option<(Slot, Time)> {
        self.sealed.iter().copied().find(|(slot, _)| slot.round == round)
    }

    pub fn demanded(&self) -> Round {
        self.demanded
    }

    /// Checks a complaint against `own`, and returns the membership that signed it.
    /// Correct members complain only about a round that their own cluster has
    /// certified, so it also proves that the round is due here.
    pub fn hear(
        &mut self,
        cx: &Context,
        chains: &Chains,
        own: ClusterId,
        accusation: &Accusation,
    ) -> Result<Option<Membership>, Invalid> {
        at_most(accusation.changes.len(), MAX_CHANGES as usize, "the number of epoch changes in a complaint")?;
        at_most(borsh::object_length(accusation).unwrap_or(usize::MAX), MAX_BYTES, "a complaint's size")?;
        let Slot { cluster, epoch, round, .. } = accusation.votes.ballot.slot;
        // An accuser that has certified `round + W` has executed `round`.
        let waiting = |tip: Round| tip < round + cx.window || planted!(ComplaintReplay);
        let Some(chain) = chains.get(cluster).filter(|chain| cluster != own && waiting(chain.tip)) else {
            return Ok(None);
        };
        let mut accuser = chain.membership.clone();
        for seal in &accusation.changes {
            if seal.commit.ballot.slot.epoch == accuser.epoch && accuser.epoch < epoch {
                // Whoever passed this on may have known the epoch already, and so not have checked the seal.
                let Ok(next) = accuser.follow(&cx.network, seal) else { return Ok(None) };
                accuser = next;
            }
        }
        if accuser.epoch != epoch {
            return Ok(None);
        }
        ensure(accusation.votes.ballot == ballot(&accuser, round, own), "a complaint is about another cluster")?;
        accusation.votes.verify(&cx.network, &accuser, accuser.quorum())?;
        self.demanded = self.demanded.max(round);
        Ok(Some(accuser))
    }

    /// Whether this is the first copy in a while, and so one to count and pass on.
    pub fn is_news(&mut self, cx: &Context, chains: &Chains, accuser: ClusterId) -> bool {
        self.relaying.retain(|cluster, _| chains.get(*cluster).is_some());
        self.relaying.entry(accuser).or_default().allows(cx.now, cx.config.remote_timeout / 2)
    }

    /// Whether the current leader certified `round` and has had a full timeout to send it. A round that is not
    /// certified yet is for the local timer to judge. Otherwise one slow region would depose every other's leader.
    pub fn blames(&self, cx: &Context, round: Round, epoch: Epoch, view: View) -> bool {
        let at_fault = |(slot, sealed): (Slot, Time)| {
            (slot.epoch, slot.view) == (epoch, view) && cx.now.since(sealed) >= cx.config.leader_timeout
        };
        self.sealed_at(round).is_some_and(at_fault) || planted!(ComplaintReplay)
    }
}
