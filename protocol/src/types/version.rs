//! Protocol versions. One number covers the wire, the stored bytes and the result of execution.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

/// A version of the protocol. A release supports every version up to [`Version::LATEST`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct Version(pub u16);

impl Version {
    /// The first released version.
    pub const V1: Self = Self(1);
    /// `docs/operate/upgrades.md` lists what it changes.
    pub const V2: Self = Self(2);
    /// The highest version that this release supports.
    pub const LATEST: Self = Self::V2;
}

impl Default for Version {
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
