//! What a replica needs to take its place in a network.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Admission, Membership, MembershipProof};
use crate::types::error::ensure;
use crate::{Invalid, PublicKey};

/// All that a replica with a fresh key needs to take its place. Each part proves itself, so anyone may deliver it.
///
/// | The replica | `admission` | `sponsor` |
/// | --- | --- | --- |
/// | founds the network | | |
/// | joins a cluster | yes | |
/// | is in the cluster genesis of a cluster to be added | | yes |
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Enrollment {
    /// The replica's own cluster.
    pub lineage: MembershipProof,
    /// The permission to join that cluster.
    #[borsh(serialize_with = "write_with_mandate", deserialize_with = "read_with_mandate")]
    pub admission: Option<Admission>,
    /// A running cluster to learn from until the replica's own cluster is added.
    pub sponsor: Option<MembershipProof>,
}

impl Enrollment {
    /// Checks that `authority` gives the replica with `key` a place, and returns the newest membership of the
    /// replica's cluster.
    pub fn verify(&self, authority: PublicKey, key: PublicKey) -> Result<Membership, Invalid> {
        let membership = self.lineage.verify(authority)?;
        if let Some(sponsor) = &self.sponsor {
            ensure(sponsor.genesis == self.lineage.genesis, "the sponsor is of another network")?;
            sponsor.verify(authority)?;
        }
        if let Some(admission) = &self.admission {
            admission.verify(&self.lineage.genesis.network())?;
            let ours = admission.member.key == key && admission.cluster == membership.cluster;
            ensure(ours, "the admission is for another replica or cluster")?;
        } else {
            ensure(self.lineage.charter.membership.contains(key), "the charter does not name this replica")?;
            ensure(self.is_founder() || self.sponsor.is_some(), "a new cluster needs a sponsor")?;
        }
        Ok(membership)
    }

    /// Whether the replica starts from the empty state, and not from a snapshot.
    pub fn is_founder(&self) -> bool {
        self.admission.is_none() && self.lineage.genesis.clusters.contains(&self.lineage.charter.membership)
    }
}

/// Beside the tags 0 and 1 of an `Option`, which version 1 has.
const WITH_MANDATE: u8 = 2;

fn write_with_mandate(admission: &Option<Admission>, writer: &mut impl io::Write) -> io::Result<()> {
    match admission {
        Some(admission @ Admission { mandate: Some(mandate), .. }) => {
            (WITH_MANDATE, admission, mandate).serialize(writer)
        }
        _ => admission.serialize(writer),
    }
}

fn read_with_mandate(reader: &mut impl io::Read) -> io::Result<Option<Admission>> {
    match u8::deserialize_reader(reader)? {
        0 => Ok(None),
        1 => Admission::deserialize_reader(reader).map(Some),
        WITH_MANDATE => {
            let (admission, mandate) = BorshDeserialize::deserialize_reader(reader)?;
            Ok(Some(Admission { mandate: Some(mandate), ..admission }))
        }
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "an admission is of an unknown kind")),
    }
}
