//! Stages 1 and 2, wired together: what happens when a batch is certified, here or elsewhere.

use std::time::Duration;

use crate::broadcast::{self, Relay};
use crate::catchup::Gossip;
use crate::chains::Extension;
use crate::collection::Collection;
use crate::context::Context;
use crate::error::Failure;
use crate::holdings::Holdings;
use crate::limits::MAX_BATCH_BYTES;
use crate::local::{Agenda, BatchValue, Pacing, Voter};
use crate::pool::Pool;
use crate::remote_complaint::{Accused, Accuser, MAX_CHANGES};
use crate::storage::StorageError;
use crate::subscription::Subscriptions;
use crate::wire::{Accusation, Message};
use crate::{Bundle, Certified, ChangeRequest, ClusterId, Event, LeaderChange, Membership, PublicKey, Round};
use crate::{Seal, Verified, Version, View, Vote};

/// This replica's part in its cluster.
#[derive(Default)]
pub(super) struct Cluster {
    pub voter: Voter,
    pub pool: Pool,
    pub collection: Collection,
    pub subscriptions: Subscriptions,
    pacing: Pacing,
    relay: Relay,
    accuser: Accuser,
    accused: Accused,
}

/// Who signs our cluster's open round, if this replica is one of them.
pub(super) fn colleagues<'a>(cx: &Context, holdings: &'a Holdings) -> Option<&'a Membership> {
    holdings.own_chain().map(|chain| &chain.membership).filter(|members| members.contains(cx.me))
}

impl Cluster {
    /// Takes a batch that a peer sent. One that came from another cluster is passed on.
    pub fn on_certified(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
        certified: Certified,
        pass_on: bool,
    ) -> Result<(), Failure> {
        let (cluster, round) = (certified.batch.cluster, certified.batch.round);
        if let Some(verified) = holdings.chains.verify(&cx.network, cx.window, certified)? {
            self.accept(cx, holdings, verified)?;
        }
        if pass_on {
            self.relay.pass_on(cx, &holdings.chains, holdings.newest(), cluster, round);
        }
        Ok(())
    }

    pub fn accept(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
        certified: Verified<Certified>,
    ) -> Result<(), StorageError> {
        for Extension { certified, change } in holdings.accept(cx, certified)? {
            let own = certified.batch.cluster == holdings.cluster;
            if !certified.batch.bundles.is_empty() {
                self.pacing.on_work(certified.batch.round);
            }
            if own {
                self.on_own_batch(cx, holdings, &certified)?;
            }
            self.subscriptions.on_batch(cx, &holdings.chains, &certified);
            if let Some((old, new)) = change {
                self.on_epoch_change(cx, own, &old, new);
            }
        }
        Ok(())
    }

    fn on_own_batch(
        &mut self,
        cx: &mut Context,
        holdings: &Holdings,
        certified: &Certified,
    ) -> Result<(), StorageError> {
        let (Certified { batch, seal }, members) = (certified, holdings.newest());
        let judged = holdings.ledger.as_ref().filter(|_| self.voter.judges_batches());
        let value = judged.map(|ledger| BatchValue::of(&cx.config, ledger, &self.pool, members, batch)).transpose()?;
        self.pool.on_ordered(batch);
        let pace = self.pacing.interval(cx.window);
        self.voter.on_decided(cx, members, &self.pool, (batch.round, value.unwrap_or_default()), pace);
        let operations = batch.bundles.iter().map(Bundle::operations).sum();
        let took = self.on_own_seal(cx, seal);
        cx.report(Event::Ordered { round: batch.round, operations, bytes: batch.size(), took });
        Ok(())
    }

    /// Notes that a round of ours is certified, and returns the time since our first vote in it.
    pub fn on_own_seal(&mut self, cx: &Context, seal: &Seal) -> Option<Duration> {
        self.accused.on_sealed(cx, seal);
        self.voter.on_sealed(cx.now, seal)
    }

    fn on_epoch_change(&mut self, cx: &mut Context, own: bool, old: &Membership, new: Membership) {
        let mut took = None;
        if own {
            took = std::mem::take(&mut self.collection).since().map(|since| cx.now.since(since));
            let (view, leader) = (View(0), new.leader(View(0)).key);
            if old.contains(cx.me) && leader != self.voter.leader(old) {
                let reason = LeaderChange::Reconfiguration;
                cx.report(Event::LeaderChanged { epoch: new.epoch, view, leader, reason, during_brd: false });
            }
        }
        let absent = |from: &Membership, to: &Membership| from.keys().filter(|key| !to.contains(*key)).count();
        cx.report(Event::Reconfigured { joined: absent(&new, old), left: absent(old, &new), membership: new, took });
    }

    /// Returns whether the request is on its way to the disk, and so may be acknowledged.
    pub fn on_change(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
        request: ChangeRequest,
    ) -> Result<bool, Failure> {
        let Some(members) = colleagues(cx, holdings).cloned() else {
            return Ok(false);
        };
        self.collection.collect(cx, &mut holdings.journal, &members, self.voter.leader(&members), request)
    }

    /// A member misses a batch. If we hold it, a faulty receiver passed it to only some of us, and too few would
    /// complain. So we answer with the batch.
    pub fn on_local_complaint(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
        from: PublicKey,
        accused: ClusterId,
        vote: Vote,
    ) -> Result<(), Failure> {
        let round = vote.ballot.slot.round;
        if holdings.chains.lacks(accused, round) {
            if let Some(members) = colleagues(cx, holdings) {
                self.accuser.on_vote(cx, members, from, accused, vote)?;
            }
        } else if let Some(certified) = holdings.journal.certified(accused, round)?.filter(|_| !planted!(NoLocalSupply))
        {
            cx.send([from], Message::Local(certified));
        }
        Ok(())
    }

    /// Another cluster misses our batch. `direct` is the sender, if the complaint came from there and may be answered.
    pub fn on_accusation(
        &mut self,
        cx: &mut Context,
        holdings: &mut Holdings,
        gossip: &Gossip,
        direct: Option<PublicKey>,
        accusation: Accusation,
    ) -> Result<(), Failure> {
        let round = accusation.votes.ballot.slot.round;
        if planted!(SameRoundOnly) && holdings.executed().map(Round::next) != Some(round) {
            return Ok(());
        }
        let Some(accuser) = self.accused.hear(cx, &holdings.chains, holdings.cluster, &accusation)? else {
            return Ok(());
        };
        if let Some(sender) = direct.filter(|sender| accuser.contains(*sender)) {
            let (mut missed, mut bytes) = (round, 0);
            while missed < round + cx.window
                && bytes < MAX_BATCH_BYTES
                && let Some(certified) = holdings.journal.certified(holdings.cluster, missed)?
            {
                (missed, bytes) = (missed.next(), bytes + certified.batch.size());
                cx.send([sender], Message::Inter(certified));
            }
        }
        let is_withdrawn = gossip.holds(&accuser, holdings.cluster, round) && !planted!(StaleComplaintCounts);
        if let Some(members) = colleagues(cx, holdings)
            && (!is_withdrawn || planted!(ComplaintReplay))
            && self.accused.blames(cx, round, members.epoch, self.voter.standing(members.epoch).0)
        {
            self.voter.on_remote_complaint();
        }
        if self.accused.is_news(cx, &holdings.chains, accuser.cluster) {
            cx.report(Event::ComplaintReceived(accuser.cluster));
            cx.send(holdings.newest().keys(), Message::Complaint(accusation));
        }
        Ok(())
    }

    /// Completes what rounds it can, exports them if it leads, and complains about clusters that are late.
    pub fn advance(&mut self, cx: &mut Context, holdings: &mut Holdings) -> Result<(), StorageError> {
        while let Some((certified, led)) = self.vote(cx, holdings) {
            if led {
                broadcast::export(cx, &holdings.chains, &certified);
            }
            // The votes that completed the round are still to leave, and opening the next one forgets them.
            holdings.journal.record_promise(self.voter.promise())?;
            self.accept(cx, holdings, certified)?;
        }
        holdings.journal.record_promise(self.voter.promise())?;
        if let Some(members) = colleagues(cx, holdings).filter(|_| holdings.version() >= Version::V2) {
            self.subscriptions.announce(cx, &holdings.chains, members, self.voter.standing(members.epoch).0);
        }
        self.complain(cx, holdings)
    }

    fn vote(&mut self, cx: &mut Context, holdings: &Holdings) -> Option<(Verified<Certified>, bool)> {
        let (Some(members), Some(chain), Some(ledger)) =
            (colleagues(cx, holdings), holdings.own_chain(), &holdings.ledger)
        else {
            self.voter.rest();
            return None;
        };
        self.collection.follow(members);
        let round = chain.tip.next();
        let ahead = holdings.chains.iter().map(|chain| chain.tip).max().unwrap_or_default();
        let upkeep = round == ledger.round().next() && ledger.has_upkeep(&*holdings.application);
        let agenda = Agenda {
            round,
            members,
            open: chain.lacks(round) && round <= ledger.round() + cx.window,
            needed: round <= ahead.max(self.accused.demanded()).max(ledger.directory().busy_until) || upkeep,
            version: holdings.version(),
            pool: &self.pool,
            collection: &self.collection,
            pacing: &mut self.pacing,
        };
        self.voter.advance(cx, agenda).map(|certified| (certified, self.voter.leader(members) == cx.me))
    }

    fn complain(&mut self, cx: &mut Context, holdings: &Holdings) -> Result<(), StorageError> {
        let Some((members, executed)) = colleagues(cx, holdings).zip(holdings.executed()) else {
            return Ok(());
        };
        let satisfied = self.accuser.take_satisfied(&holdings.chains);
        if !satisfied.is_empty() {
            let beacon = super::presence::beacon(cx, holdings, &self.voter);
            cx.send(satisfied, Message::Beacon(beacon));
        }
        self.accuser.watch(cx, &holdings.chains, members, executed.next());
        for (votes, to) in self.accuser.take_ready(cx, &holdings.chains, members) {
            let since = members.epoch.back((2 * cx.window).min(MAX_CHANGES));
            let mut changes = holdings.ancestry.page(&*holdings.store.freeze(), since)?;
            changes.retain(|seal| seal.commit.ballot.slot.epoch < members.epoch);
            cx.send(to, Message::RemoteComplaint(Accusation { votes, changes }));
        }
        Ok(())
    }

    /// All batches of `round` are here.
    pub fn on_gathered(&mut self, cx: &mut Context, round: Round) {
        self.relay.on_executed(round);
        if let Some((_, sealed)) = self.accused.sealed_at(round) {
            self.pacing.on_gathered(&cx.config, cx.now.since(sealed));
            cx.report(Event::Gathered { round, waited: cx.now.since(sealed) });
        }
    }
}
