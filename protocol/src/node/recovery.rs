//! Starting again from the log.

use super::Node;
use crate::Verified;
use crate::storage::{Replayed, StorageError};

impl Node {
    /// Takes the log through the same steps as when it was written, and tells nobody.
    pub(super) fn recover(&mut self) -> Result<(), StorageError> {
        while let Some(record) = self.state.replay()? {
            let Replayed::Certified(cluster, round) = record else { continue };
            let is_recent = self.state.executed() < Some(round + 2 * self.cx.window);
            if self.state.batches().lacks(cluster, round) {
                if let Some(certified) = self.state.logged_batch(cluster, round)? {
                    self.accept(Verified::trust(certified))?;
                }
                self.execute_silently()?;
            } else if cluster == self.state.cluster()
                && is_recent
                && let Some(certified) = self.state.logged_batch(cluster, round)?
            {
                self.inter_cluster.complaints.receiver.on_certified(&self.cx, &certified.seal);
                self.ordering.on_replayed(&self.cx, &certified.seal);
            }
            self.cx.outputs.clear();
        }
        while self.accept_logged()? | self.execute_silently()? {}
        self.cx.outputs.clear();
        let members = self.state.own_queue().map_or(self.state.newest(), |queue| &queue.membership);
        for (request, executor) in self.state.journal().requests().iter().zip(self.state.executor().into_iter().cycle())
        {
            self.reconfiguration.collection.keep(self.cx.now, members, executor, request);
        }
        self.ordering.voter.resume(self.state.logged_safety_state()?);
        Ok(())
    }

    /// Executes all that it can, and returns whether there was anything.
    fn execute_silently(&mut self) -> Result<bool, StorageError> {
        let before = self.state.executed();
        while self.state.execute(&self.cx)?.is_some() {
            self.state.forget_recent();
        }
        self.ordering.mempool.on_executed(self.state.executed().unwrap_or_default(), std::iter::empty());
        Ok(self.state.executed() != before)
    }

    /// With eras, continues each chain from the log as far as there is room, and returns whether any chain grew.
    ///
    /// The log may hold the only copy of a block, and execution may have to wait for a lease before it reaches that
    /// block. So this goes on after the start, and after a snapshot.
    pub(super) fn accept_logged(&mut self) -> Result<bool, StorageError> {
        let before = if self.state.has_eras() { self.state.batches().tips() } else { Vec::new() };
        let mut has_grown = false;
        for (cluster, _) in before {
            while let Some(certified) = self.state.next_logged(&self.cx, cluster)? {
                let height = certified.batch.round;
                self.accept(certified)?;
                if self.state.batches().lacks(cluster, height) {
                    break;
                }
                has_grown = true;
            }
        }
        Ok(has_grown)
    }
}
