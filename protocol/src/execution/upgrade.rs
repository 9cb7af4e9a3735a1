//! The switch to a new version.
//!
//! A replica of an older release does not stop at a payload that it cannot decode: it records a rejection and goes on.
//! So the switch carries the signature of every member of every cluster, and a member signs only once its data
//! directory refuses older releases. A switch that lacks one is rejected exactly as an older release rejects it.
//!
//! Executed in round `r`, the switch applies from round `r + W`. Whoever votes in that round has executed `r`.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::Directory;
use crate::types::crypto::Purpose;
use crate::{Invalid, NetworkId, PublicKey, Round, SecretKey, Signature, Version};

/// A replica's statement that it runs `version` and will never again run a release without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Consent {
    /// The replica.
    pub signer: PublicKey,
    /// Its signature over the version.
    pub signature: Signature,
}

impl Consent {
    /// Consents to `version` as the holder of `key`.
    pub fn sign(network: &NetworkId, key: &SecretKey, version: Version) -> Self {
        Self { signer: key.public(), signature: network.sign(key, Purpose::Upgrade, &version) }
    }

    /// Checks that the signer consented to `version` in this network.
    pub fn verify(&self, network: &NetworkId, version: Version) -> Result<(), Invalid> {
        network.verify(self.signer, Purpose::Upgrade, &version, &self.signature)
    }
}

/// The authority's order to switch the network to `version`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Upgrade {
    /// The version to switch to.
    pub version: Version,
    /// The consent of every member of every cluster.
    pub consents: Vec<Consent>,
}

impl Upgrade {
    /// Whether every member of every cluster in `directory` has consented.
    pub(super) fn is_unanimous(&self, network: &NetworkId, directory: &Directory) -> bool {
        let consents: BTreeMap<PublicKey, &Consent> = self.consents.iter().map(|it| (it.signer, it)).collect();
        let mut members = directory.seats.iter().flat_map(|seat| seat.membership.keys());
        members.all(|key| consents.get(&key).is_some_and(|consent| consent.verify(network, self.version).is_ok()))
            || planted!(UpgradeWithoutConsent)
    }
}

/// Which version runs which rounds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Schedule {
    /// The version of the rounds before `from`.
    pub previous: Version,
    /// The newest version that the network has switched to.
    pub target: Version,
    /// The first round of `target`.
    pub from: Round,
}

impl Schedule {
    /// The version that executes `round`.
    pub fn version_in(&self, round: Round) -> Version {
        if round >= self.from { self.target } else { self.previous }
    }
}
