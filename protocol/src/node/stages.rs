//! Carries each batch from one stage to the next.

use super::{Event, Node, Output};
use crate::inter_cluster::{Appended, forks, inter_broadcast};
use crate::storage::StorageError;
use crate::types::error::Failure;
use crate::wire::{Consensus, FastPath, Message};
use crate::{CertifiedBatch, Phase, PublicKey, Round, Verified, Version};

impl Node {
    /// Stages 1 and 2. Nothing leaves before the votes behind it are synced.
    pub(super) fn run_consensus(&mut self, emit: &mut dyn FnMut(Output)) -> Result<(), StorageError> {
        loop {
            let Self { cx, state, ordering, .. } = self;
            let demanded = self.inter_cluster.complaints.receiver.demanded();
            let decided = ordering.advance(cx, state, &mut self.reconfiguration.collection, &self.eras, demanded);
            // The votes that completed a round are still to leave, and opening the next round forgets them.
            state.record_safety_state(ordering.voter.safety())?;
            let Some((certified, has_led)) = decided else { break };
            if has_led && certified.seal.commit.ballot.phase == Phase::Fast {
                // The proof holds this replica's own vote, which came last if the replica has restarted in this slot.
                state.sync_votes()?;
            }
            if has_led {
                inter_broadcast(cx, state.batches(), &certified);
            }
            self.accept(certified)?;
        }
        let Self { cx, state, ordering, inter_cluster, .. } = self;
        if let Some((_, voted)) = ordering.voter.safety().batches.last() {
            self.prefetcher.on_batch(cx, state, voted);
        }
        if let Some(leader) = ordering.voter.deferred_leader() {
            // The leader holds whatever its note claims.
            let more: Vec<_> = state.batches().tips().into_iter().map(|(cluster, tip)| (cluster, tip.next())).collect();
            self.sync.fetcher.claim(state.batches(), leader, &more, cx.now + cx.config.grace());
        }
        if ordering.voter.lacks_decided_batch() {
            let decided = [(state.cluster(), ordering.voter.safety().votes.round)];
            let others = state.newest().keys().filter(|key| *key != cx.me);
            others.for_each(|key| self.sync.fetcher.claim(state.batches(), key, &decided, cx.now + cx.config.grace()));
        }
        inter_cluster.subscriptions.announce(cx, state, &ordering.voter);
        inter_cluster.complaints.sender.advance(cx, state, &ordering.voter)?;
        // A proposal on the fast path is no vote, and a decision holds only synced votes. So the members' syncs run
        // beside the leader's. A leader that crashes now may propose another batch later, which costs a view at most.
        cx.outputs.extract_if(.., |output| needs_no_sync(output)).for_each(&mut *emit);
        state.sync_votes()?;
        cx.outputs.drain(..).for_each(emit);
        Ok(())
    }

    /// Takes a batch that a peer sent. A batch that came from another cluster is passed on.
    pub(super) fn on_received_batch(
        &mut self,
        from: PublicKey,
        certified: CertifiedBatch,
        pass_on: bool,
    ) -> Result<(), Failure> {
        let (cluster, round) = (certified.batch.cluster, certified.batch.round);
        if forks::conflicts(&self.state, &certified.seal) && self.limits.allows_fork_check(&self.cx, &self.state, from)
        {
            forks::on_proof(&mut self.cx, &mut self.state, &certified.seal)?;
        }
        if let Some(members) = self.state.voting_membership() {
            self.ordering.voter.on_second_proof(&self.cx, members, &certified.seal)?;
        }
        if let Some(verified) = self.state.verify(&self.cx, certified)? {
            self.accept(verified)?;
        }
        if pass_on {
            self.inter_cluster.relay.pass_on(&mut self.cx, &mut self.state, cluster, round)?;
        }
        Ok(())
    }

    pub(super) fn on_fetched_batches(&mut self, from: PublicKey, page: Vec<CertifiedBatch>) -> Result<(), Failure> {
        let is_member = self.state.voting_membership().is_some();
        let is_remote = is_member && !self.state.newest().contains(from);
        let before = self.state.batches().tips();
        page.into_iter().try_for_each(|certified| self.on_received_batch(from, certified, is_remote))?;
        let gained = self.sync.on_page(&self.cx, &self.state, (from, is_member), &before);
        if is_remote && self.state.version() >= Version::V2 {
            self.inter_cluster.subscriptions.on_fetched(&mut self.cx, &self.state, from, &gained);
        }
        Ok(())
    }

    /// Adds a verified batch to the state, and tells each part of it and of the batches that waited for it.
    pub(super) fn accept(&mut self, certified: Verified<CertifiedBatch>) -> Result<(), StorageError> {
        let Self { cx, state, ordering, inter_cluster, .. } = self;
        for Appended { certified, change } in state.accept(cx, certified)? {
            let is_own = certified.batch.cluster == state.cluster();
            ordering.on_batch(cx, state, &certified)?;
            self.prefetcher.on_batch(cx, state, &certified.batch);
            if is_own {
                inter_cluster.complaints.receiver.on_certified(cx, &certified.seal);
            }
            inter_cluster.subscriptions.on_batch(cx, state.batches(), &certified);
            if let Some((old, new)) = change {
                self.reconfiguration.collection.on_epoch_change(cx, &ordering.voter, is_own, &old, new);
            }
        }
        state.take_dropped().iter().for_each(|dropped| ordering.on_dropped(cx, state, dropped));
        Ok(())
    }

    /// Stage 3, for one round. Returns whether there was a round to execute.
    pub(super) fn execute_round(&mut self, emit: &mut dyn FnMut(Output)) -> Result<bool, StorageError> {
        let Self { cx, state, ordering, requests, .. } = self;
        let Some(round) = state.executed().map(Round::next).filter(|_| state.can_execute(cx.now)) else {
            return Ok(false);
        };
        ordering.on_gathered(cx, round);
        cx.outputs.drain(..).for_each(&mut *emit);
        let done = state.execute(cx)?.unwrap_or_default();
        let digest = state.recent().digest(round).unwrap_or_default();
        cx.report(Event::Executed { round, digest, operations: done.operations });
        ordering.mempool.on_executed(round, done.outcomes.iter().map(|(id, _)| *id));
        requests.on_executed(cx, state, &ordering.voter, done);
        requests.release_reads(cx, state, &ordering.voter, &mut self.eras)?;
        cx.outputs.drain(..).for_each(emit);
        self.sync.peers.on_executed(round, digest);
        (self.waiting_since, self.last_round) = (None, Some(self.cx.now));
        Ok(true)
    }
}

fn needs_no_sync(output: &Output) -> bool {
    let Output::Send(_, Message::Consensus(_, Consensus::FastPath(step))) = output else { return false };
    matches!(step, FastPath::Propose(_) | FastPath::Decide(_))
}
