//! When a replica that has left may stop and destroy its key.

use crate::execution::Executor;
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

    pub fn advance(&mut self, cx: &mut Context, state: &ReplicaState, voter: &Voter, peers: &PeerTracker) {
        let (newest, is_removed) = (state.newest(), state.is_removed());
        let stayers: Vec<&Membership> =
            if is_removed { state.batches().iter().map(|queue| &queue.membership).collect() } else { vec![newest] };
        let last = state.last_round().filter(|_| is_removed).or(newest.departure(cx.me).map(|it| it.round));
        let (last, first_era) =
            (last.unwrap_or_default(), state.executor().and_then(Executor::eras).map(|it| it.first));
        let has_executed = |round: Round| stayers.iter().any(|members| peers.executed(cx, members) >= Some(round));
        self.is_released = match first_era {
            Some(_) if is_removed => has_moved_on(state),
            // `last` is a height. The quorum that certified the next block holds all that the leaver's notes claimed.
            Some(first) if last >= first.back(1) => {
                (peers.holds(newest, newest.cluster, last.next()) && has_executed(first)) || planted!(LeaverStopsAtOnce)
            }
            // Few others may hold round `last`. Once a correct replica has executed `last + W`, every cluster has
            // certified that round, so a quorum of each has executed `last`. A cluster that is being removed stops
            // sooner.
            _ => has_executed(
                state.last_round().filter(|end| *end > last).unwrap_or(Round(u64::MAX)).min(last + cx.window),
            ),
        };
        if self.is_released {
            cx.report(Event::Released);
        } else if self.asking.allows(cx.now, cx.config.retry()) {
            cx.send(stayers.iter().flat_map(|members| members.keys()), Message::Ask(SyncRequest::Beacon));
            cx.send(newest.keys(), Message::Beacon(heartbeat(state, voter)));
        }
    }
}

/// Whether `s + 1` seats have entered an era without our cluster, and so hold all of its batches that count.
fn has_moved_on(state: &ReplicaState) -> bool {
    let notes = state.batches().notes();
    notes.newest_roster().is_some_and(|roster| {
        let standings = roster.seats.iter().filter_map(|seat| notes.standing(*seat));
        standings.filter(|standing| !standing.roster().seats.contains(&state.cluster())).count() > roster.survive.into()
    })
}
