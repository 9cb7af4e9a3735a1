//! The keys that govern a network.

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::limits::MAX_ROOT_KEYS;
use crate::types::error::{at_most, ensure};
use crate::{Invalid, NetworkId, PublicKey};

/// `threshold` of these keys approve an action together.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Root {
    /// How many rotations led to this root.
    pub generation: u32,
    pub threshold: u8,
    pub keys: BTreeSet<PublicKey>,
}

impl Root {
    /// The root that a network is founded with.
    pub fn first(network: &NetworkId) -> Self {
        Self { generation: 0, threshold: 1, keys: [network.authority].into() }
    }

    /// Whether such a root could ever approve anything.
    pub fn check(&self) -> Result<(), Invalid> {
        at_most(self.keys.len(), MAX_ROOT_KEYS, "the number of root keys")?;
        let is_reachable = (1..=self.keys.len()).contains(&self.threshold.into());
        ensure(is_reachable, "the threshold must be between 1 and the number of root keys")
    }
}
