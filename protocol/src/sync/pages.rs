//! Pages of certified blocks from the log, in an order in which the asker can execute as it goes.

use crate::eras::{Era, Place};
use crate::storage::{ReplicaState, StorageError};
use crate::wire::SyncResponse;
use crate::{CertifiedBatch, ClusterId, Epoch, Round};

const PAGE_BYTES: usize = 2 << 20;
const PAGE_BLOCKS: usize = 512;
/// The most epoch changes beside one page. They take at most 3 MiB.
const PAGE_CHANGES: usize = 8;

/// The batches after `tips` that come before the first era.
pub(super) fn rounds(state: &mut ReplicaState, tips: &[(ClusterId, Round)]) -> Result<SyncResponse, StorageError> {
    let mut wanted = Vec::new();
    for (cluster, tip) in tips.iter().filter(|(cluster, _)| *cluster == state.cluster() || !planted!(NoLocalSupply)) {
        let blocks = state.journal().blocks().after(*cluster, *tip).take_while(|block| block.place.era == Era(0));
        wanted.extend(blocks.take(PAGE_BLOCKS).map(|block| (block.place, *cluster, block.height)));
    }
    read(state, wanted).map(SyncResponse::Rounds)
}

/// The blocks that a replica needs which has executed up to `executed`, and knows these epochs and heights.
pub(super) fn blocks(
    state: &mut ReplicaState,
    executed: Place,
    tips: &[(ClusterId, Epoch, Round)],
) -> Result<SyncResponse, StorageError> {
    let (mut changes, mut wanted) = (Vec::new(), Vec::new());
    for (cluster, known, tip) in tips {
        let mut blocks = state.journal().blocks().needed(*cluster, *tip, executed, Epoch(u64::MAX)).peekable();
        for epoch in (known.0..blocks.peek().map_or(0, |first| first.epoch.0)).take(PAGE_CHANGES - changes.len()) {
            changes.extend(state.epoch_change(*cluster, Epoch(epoch))?);
        }
        wanted.extend(blocks.take(PAGE_BLOCKS).map(|block| (block.place, *cluster, block.height)));
    }
    Ok(SyncResponse::Blocks(changes, read(state, wanted)?))
}

fn read(
    state: &mut ReplicaState,
    mut wanted: Vec<(Place, ClusterId, Round)>,
) -> Result<Vec<CertifiedBatch>, StorageError> {
    wanted.sort_unstable();
    wanted.dedup();
    let (mut page, mut bytes) = (Vec::new(), 0);
    for (_, cluster, height) in wanted.into_iter().take(PAGE_BLOCKS) {
        let certified = state.logged_batch(cluster, height)?;
        bytes += borsh::object_length(&certified).unwrap_or_default();
        page.extend(certified);
        if bytes >= PAGE_BYTES {
            break;
        }
    }
    Ok(page)
}
