//! The names of the first release. Programs that use them keep compiling.

use hamava_protocol::{Membership, MembershipProof};

use crate::admin::Admin;

impl Admin {
    /// The former name of [`Admin::membership_proof`].
    #[deprecated(note = "use `membership_proof`")]
    pub fn lineage(&self) -> (MembershipProof, Membership) {
        self.membership_proof()
    }
}

// `.ci/steps/api` lets the protocol's types gain fields and variants. The types below are part of this crate's
// interface, so they may not: these patterns stop compiling if one does.
#[cfg(test)]
const _: () = {
    use hamava_protocol::{Access, Admin as Operation, ClusterEntry, Directory, Engine, Grant, Member, RestoreState};

    let _ = |Directory { seats: _, busy_until: _, service: _ }| ();
    let _ = |ClusterEntry { membership: _, first: _, last: _ }| ();
    let _ = |Membership { cluster: _, name: _, engine: _, epoch: _, members: _, departed: _ }| ();
    let _ = |MembershipProof { genesis: _, charter: _, changes: _ }| ();
    let _ = |Member { name: _, key: _, address: _ }| ();
    let _ = |Grant { key: _, name: _, access: _ }| ();
    let _ = |(Access::ReadOnly | Access::ReadWrite)| ();
    let _ = |(Engine::HotStuff | Engine::BftSmart)| ();
    let _ = |(RestoreState::Pristine | RestoreState::Restoring(_) | RestoreState::Serving)| ();
    let _ = |operation| match operation {
        Operation::AdmitClient(_) | Operation::RevokeClient(_) => {}
        Operation::AddCluster(_) | Operation::RemoveCluster(_) => {}
        Operation::BeginRestore(_) | Operation::Restore(_) | Operation::FinishRestore => {}
    };
};
