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
                while self.state.execute(&self.cx)?.is_some() {
                    self.state.forget_recent();
                }
                self.ordering.mempool.on_executed(self.state.executed().unwrap_or_default(), std::iter::empty());
            } else if cluster == self.state.cluster()
                && is_recent
                && let Some(certified) = self.state.logged_batch(cluster, round)?
            {
                self.inter_cluster.complaints.receiver.on_certified(&self.cx, &certified.seal);
                self.ordering.on_replayed(&self.cx, &certified.seal);
            }
            self.cx.outputs.clear();
        }
        let members = self.state.own_queue().map_or(self.state.newest(), |queue| &queue.membership);
        for request in self.state.journal().requests() {
            self.reconfiguration.collection.keep(self.cx.now, members, request.clone());
        }
        self.ordering.voter.resume(self.state.logged_safety_state()?);
        Ok(())
    }
}
