//! Hashes and checks bundles before the node needs them, on the thread that has decoded them.
//!
//! A bundle remembers its digest and a valid signature. The node still asks for every check, so nothing depends on this.

use super::{BftSmart, Consensus, FastPath, HotStuff, Message, Request};
use crate::{Bundle, NetworkId};

/// Bounds the time that one frame takes from the other links of its thread.
const MAX_SIGNATURES: usize = 8;

fn check(bundles: &[Bundle], network: &NetworkId, signatures: usize) {
    for (index, bundle) in bundles.iter().enumerate() {
        bundle.id();
        if index < signatures && bundle.verify(network).is_err() {
            return;
        }
    }
}

impl Request {
    /// Does some of the node's hashing and signature checks for this request. Call it only for an admitted key.
    pub fn check_ahead(&self, network: &NetworkId) {
        if let Self::Submit(bundle) = self {
            check(std::slice::from_ref(bundle), network, 1);
        }
    }
}

impl Message {
    /// Does some of the node's hashing and signature checks for this message. Call it only for a member's key.
    pub fn check_ahead(&self, network: &NetworkId) {
        match self {
            Self::Consensus(
                _,
                Consensus::FastPath(FastPath::Propose(batch))
                | Consensus::HotStuff(HotStuff::Prepare(batch, None))
                | Consensus::BftSmart(BftSmart::Propose(batch, _)),
            ) => check(batch.signed_bundles(), network, MAX_SIGNATURES),
            // Most copies that members pass on are duplicates, which the node drops unhashed.
            Self::Inter(certified) => check(&certified.batch.bundles, network, 0),
            _ => {}
        }
    }
}
