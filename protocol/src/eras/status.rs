//! What a replica tells about the era.

use super::{Eras, Roster, RosterChange};
use crate::ClusterId;
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::wire::Refusal;

/// Why a cluster is still suspended, as one replica sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspension {
    /// No quorum of its replicas answers.
    Unreachable,
    /// It answers, but late or from an old state.
    Lagging,
    /// It keeps pace, and is taken back once it has done so for long enough.
    Probation,
    /// It is proven to have certified two blocks at one height, and is never taken back.
    Forked,
}

/// One replica's view of the newest era that it knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EraStatus {
    /// The era's clusters.
    pub roster: Roster,
    /// Whether some seat has sealed it, so that writes wait for the next era.
    pub is_ending: bool,
    /// The suspended seats.
    pub suspended: Vec<(ClusterId, Suspension)>,
    /// The seats that nobody has heard for a while, whether or not they are suspended yet.
    pub unreachable: Vec<ClusterId>,
    /// A change of the seats or of `s` that no era has adopted yet.
    pub pending: Option<RosterChange>,
    /// Why this replica refuses writes and linearizable reads.
    pub refusal: Option<Refusal>,
}

impl EraStatus {
    /// How many more clusters may be lost.
    pub fn spare(&self) -> usize {
        usize::from(self.roster.survive).saturating_sub(self.unreachable.len())
    }
}

impl Eras {
    pub fn status(&self, cx: &Context, state: &ReplicaState) -> Option<EraStatus> {
        let notes = state.batches().notes();
        let roster = notes.newest_roster()?;
        let is_silent = |seat: &ClusterId| self.monitor.silence(*seat) >= cx.config.silence();
        let suspension = |seat: ClusterId| match self.monitor.paced_since(cx, seat) {
            _ if notes.has_forked(seat) => Suspension::Forked,
            _ if is_silent(&seat) => Suspension::Unreachable,
            None if seat == state.cluster() && state.batches().place().era == roster.era => Suspension::Probation,
            None => Suspension::Lagging,
            Some(_) => Suspension::Probation,
        };
        let change = state.executor().and_then(|executor| executor.roster_change());
        Some(EraStatus {
            roster: roster.clone(),
            is_ending: notes.ballots(roster.era).next().is_some(),
            suspended: roster.suspended().map(|seat| (seat, suspension(seat))).collect(),
            unreachable: roster.seats.iter().copied().filter(is_silent).collect(),
            pending: change.filter(|change| change.number > roster.change).cloned(),
            refusal: self.refusal(cx, state),
        })
    }
}
