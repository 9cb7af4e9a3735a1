//! Has the keys of a batch read on another thread, while the batch is still being voted on or gathered.

use std::collections::BTreeMap;

use crate::node::{Context, Work};
use crate::storage::ReplicaState;
use crate::{Batch, ClusterId, Round};

/// A smaller store is in the kernel's cache anyway, and reading its keys twice would only cost time.
const MIN_STORE_BYTES: u64 = 512 << 20;
const MAX_RUNNING: usize = 2;

#[derive(Default)]
pub(crate) struct Prefetcher {
    running: usize,
    /// The last block of each cluster that was prefetched.
    heights: BTreeMap<ClusterId, Round>,
}

impl Prefetcher {
    /// `batch` has a vote of this replica, or a commit proof.
    pub fn on_batch(&mut self, cx: &mut Context, state: &ReplicaState, batch: &Batch) {
        let is_new = self.heights.get(&batch.cluster).is_none_or(|height| *height < batch.round);
        if let Some((tasks, executor)) = cx.tasks.as_mut().zip(state.executor())
            && is_new
            && self.running < MAX_RUNNING
            && !batch.signed_bundles().is_empty()
        {
            self.heights.retain(|cluster, _| state.batches().get(*cluster).is_some());
            self.heights.insert(batch.cluster, batch.round);
            if state.store_bytes() >= Some(MIN_STORE_BYTES) {
                self.running += 1;
                tasks.push(Work::Prefetch(executor.state().clone(), batch.signed_bundles().to_vec()));
            }
        }
    }

    pub fn on_done(&mut self) {
        self.running = self.running.saturating_sub(1);
    }
}
