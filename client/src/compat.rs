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
