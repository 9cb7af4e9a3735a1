//! When a replica that has left may stop and destroy its key.

use crate::node::{Context, Throttle};
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::sync::{PeerTracker, heartbeat};
use crate::wire::{Message, SyncRequest};
use crate::{Event, Membership, Round};

#[derive(Default)]
pub(crate) struct Leaver {
    asking: Throttle,
    is_released: bool,
}

impl Leaver {
    pub fn is_released(&self) -> bool {
        self.is_released
    }

    /// A leaver's last round `c` may be held by few others. Once a correct replica has executed `c + W`, every
    /// cluster has certified that round, so a quorum of each has executed `c`, and nobody needs the leaver.
    pub fn advance(&mut self, cx: &mut Context, state: &ReplicaState, voter: &Voter, peers: &PeerTracker) {
        let newest = state.newest();
        let (last, stayers): (Round, Vec<&Membership>) = match state.last_round().filter(|_| state.is_removed()) {
            Some(last) => (last, state.batches().iter().map(|queue| &queue.membership).collect()),
            None => (newest.departure(cx.me).map_or(Round(0), |departure| departure.round), vec![newest]),
        };
        // If the cluster itself is being removed, it will never execute that far.
        let target = (last + cx.window).min(state.last_round().filter(|end| *end > last).unwrap_or(Round(u64::MAX)));
        if stayers.iter().any(|members| peers.executed(cx, members) >= Some(target)) {
            self.is_released = true;
            cx.report(Event::Released);
        } else if self.asking.allows(cx.now, cx.config.retry()) {
            cx.send(stayers.iter().flat_map(|members| members.keys()), Message::Ask(SyncRequest::Beacon));
            cx.send(newest.keys(), Message::Beacon(heartbeat(state, voter)));
        }
    }
}
