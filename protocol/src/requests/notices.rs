//! The application's clock. Time reaches the replicated state only as members' signed notices.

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
    let Some((notice, (executor, members))) = state.tick_application(cx.now, stalled).zip(state.serving()) else {
        return;
    };
    let expiry = executor.round() + state.epochs().root().genesis.bundle_lifetime / 2;
    let bundle = Bundle::sign(&cx.network, &cx.key, cx.now.0.as_nanos(), expiry, &Payload::Notice(notice));
    let fits = bundle.verify(&cx.network).is_ok();
    if fits && ordering.mempool.insert(&cx.config, Source::Member(cx.me), bundle.clone()).is_ok() {
        cx.send([ordering.voter.leader(members)], Message::Forward { bundle, overdue: false });
    }
}
