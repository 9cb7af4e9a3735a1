//! Which bundles get a place in the mempool, and which lose theirs.

use crate::execution::Executor;
use crate::node::Context;
use crate::ordering::{LocalOrdering, Mempool, Source};
use crate::storage::{ReplicaState, StorageError};
use crate::types::error::Failure;
use crate::wire::{Message, Refusal};
use crate::{Bundle, PublicKey, Version};

fn is_outdated(cx: &Context, version: Version, bundle: &Bundle) -> bool {
    version >= Version::V2 && bundle.is_outdated(cx.wall_clock)
}

fn screen(cx: &Context, executor: &Executor, bundle: &Bundle) -> Result<(), Refusal> {
    if is_outdated(cx, executor.version(), bundle) { Err(Refusal::Expired) } else { executor.screen(bundle) }
}

/// Queues a bundle that has not executed. A client's bundle goes on to the leader before any timer runs for it.
pub(super) fn enqueue(
    cx: &mut Context,
    state: &ReplicaState,
    LocalOrdering { voter, mempool, .. }: &mut LocalOrdering,
    source: Source,
    bundle: Bundle,
) -> Result<Result<(), Refusal>, Failure> {
    let Some((executor, members)) = state.serving().filter(|_| !mempool.is_ordered(bundle.id())) else {
        return Ok(Ok(()));
    };
    let is_new = !mempool.vouches_for(&bundle);
    let screened = screen(cx, executor, &bundle);
    if is_new {
        // A bundle that has no place costs no signature check.
        if screened.is_ok() && !mempool.has_room(&cx.config, source, &bundle) {
            return Ok(Err(Refusal::Busy));
        }
        bundle.verify(&cx.network)?;
    }
    let queued = screened.and_then(|()| mempool.insert(&cx.config, source, bundle.clone()));
    if is_new && queued.is_ok() && !matches!(source, Source::Member(_)) {
        voter.on_forwarded(cx.now, mempool, &bundle);
        cx.send([voter.leader(members)], Message::Forward { bundle, overdue: false });
    }
    Ok(queued)
}

/// Queues a bundle that a member forwarded.
pub(crate) fn on_forward(
    cx: &mut Context,
    state: &ReplicaState,
    ordering: &mut LocalOrdering,
    (from, overdue): (PublicKey, bool),
    bundle: Bundle,
) -> Result<(), Failure> {
    if let Some((executor, members)) = state.serving()
        && members.contains(from)
        && !executor.is_spent(&bundle)?
    {
        let source = if overdue { Source::Overdue(from) } else { Source::Member(from) };
        // A refusal needs no answer: the sender keeps the bundle, and sends it again.
        let _refusal = enqueue(cx, state, ordering, source, bundle)?;
    }
    Ok(())
}

/// Drops waiting bundles that the leader would rightly refuse, so that no timer holds them against the leader.
pub(crate) fn drop_stale(cx: &Context, state: &ReplicaState, mempool: &mut Mempool) -> Result<(), StorageError> {
    // Members would refuse a whole batch for one of these, whether or not it is watched.
    mempool.discard_if(|bundle| is_outdated(cx, state.version(), bundle));
    for kind in 0..mempool.watched().len() {
        while let Some((executor, bundle)) = state.executor().zip(mempool.watched()[kind])
            && (screen(cx, executor, bundle).is_err() || executor.is_spent(bundle)?)
        {
            mempool.discard(bundle.id());
        }
    }
    Ok(())
}
