//! The application's clock. Time reaches the replicated state only as members' signed notices.

use bytes::Bytes;

use crate::eras::Eras;
use crate::node::Context;
use crate::ordering::{LocalOrdering, Source};
use crate::storage::ReplicaState;
use crate::wire::Message;
use crate::{Bundle, Payload};

/// Gives the application the time, and has its notice ordered if it returns one.
pub(crate) fn tick(
    cx: &mut Context,
    state: &mut ReplicaState,
    ordering: &mut LocalOrdering,
    eras: &Eras,
    stalled: bool,
) {
    // The holders of leases cannot renew them through a cluster that refuses writes.
    let stalled = stalled || eras.refusal(cx, state).is_some();
    let bundle = state.tick_application(cx.now, stalled).and_then(|notice| queue(cx, state, ordering, notice));
    if let Some((bundle, (_, members))) = bundle.zip(state.serving()) {
        cx.send([ordering.voter.leader(members)], Message::Forward { bundle, overdue: false });
    }
}

/// Makes the open round due for every member, with an empty notice.
///
/// Reads wait for the round of a fast vote, and a faulty leader may have shown that round to this member alone.
pub(crate) fn demand_round(cx: &mut Context, state: &ReplicaState, ordering: &mut LocalOrdering) {
    // A notice that waits already is shown to all members when it is overdue.
    let [_, waiting] = ordering.mempool.watched();
    if waiting.is_none()
        && !planted!(LoneFastVoteWaits)
        && let Some(bundle) = queue(cx, state, ordering, Bytes::new())
    {
        cx.send(state.newest().keys(), Message::Forward { bundle, overdue: true });
    }
}

fn queue(cx: &Context, state: &ReplicaState, ordering: &mut LocalOrdering, notice: Bytes) -> Option<Bundle> {
    let (executor, _) = state.serving()?;
    let expiry = executor.round() + state.epochs().root().genesis.bundle_lifetime / 2;
    let bundle = Bundle::sign(&cx.network, &cx.key, cx.now.0.as_nanos(), expiry, &Payload::Notice(notice));
    bundle.verify(&cx.network).ok()?;
    ordering.mempool.insert(&cx.config, Source::Member(cx.me), bundle.clone()).ok().map(|()| bundle)
}
