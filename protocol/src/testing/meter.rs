//! Counts a thread's signature work, for a performance model that runs a whole network on that thread.
//!
//! Such a model charges each replica for its checks, but cannot afford to repeat them for all. So a metered thread
//! remembers the signatures that it has made or found valid. No verdict changes: any other signature is checked.

use std::cell::RefCell;
use std::collections::HashSet;

use crate::{Digest, PublicKey, Signature};

/// How many signatures are remembered before all are forgotten.
const REMEMBERED: usize = 1 << 18;

/// Signatures made and checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    /// How many were made.
    pub signed: u32,
    /// How many were checked.
    pub verified: u32,
}

#[derive(Default)]
struct Meter {
    work: Work,
    valid: HashSet<(PublicKey, Digest, [u8; 64])>,
}

impl Meter {
    fn remember(&mut self, signer: PublicKey, digest: Digest, signature: &Signature) {
        if self.valid.len() >= REMEMBERED {
            self.valid.clear();
        }
        self.valid.insert((signer, digest, signature.0));
    }
}

thread_local! {
    static METER: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

/// The work of this thread since its last call. The first call starts the meter.
pub fn read() -> Work {
    METER.with_borrow_mut(|meter| std::mem::take(&mut meter.get_or_insert_default().work))
}

pub(crate) fn on_signed(signer: PublicKey, digest: Digest, signature: &Signature) {
    METER.with_borrow_mut(|meter| {
        if let Some(meter) = meter {
            meter.work.signed = meter.work.signed.saturating_add(1);
            meter.remember(signer, digest, signature);
        }
    });
}

/// The verdict of `check` on this signature.
pub(crate) fn verify(signer: PublicKey, digest: Digest, signature: &Signature, check: impl FnOnce() -> bool) -> bool {
    METER.with_borrow_mut(|meter| {
        let Some(meter) = meter else { return check() };
        meter.work.verified = meter.work.verified.saturating_add(1);
        if meter.valid.contains(&(signer, digest, signature.0)) {
            return true;
        }
        check().then(|| meter.remember(signer, digest, signature)).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::crypto::Purpose;
    use crate::{NetworkId, SecretKey};

    #[test]
    fn a_remembered_signature_stands_for_nothing_else() {
        let (key, other) = (SecretKey::from_seed([1; 32]), SecretKey::from_seed([2; 32]));
        let network = NetworkId { id: Digest::default(), authority: key.public() };
        read();
        let signature = network.sign(&key, Purpose::Vote, &1_u8);
        assert!(network.verify(key.public(), Purpose::Vote, &1_u8, &signature).is_ok());
        assert!(network.verify(key.public(), Purpose::Vote, &2_u8, &signature).is_err());
        assert!(network.verify(other.public(), Purpose::Vote, &1_u8, &signature).is_err());
        assert!(network.verify(key.public(), Purpose::Vote, &1_u8, &Signature([0; 64])).is_err());
        assert_eq!(read(), Work { signed: 1, verified: 4 });
    }
}
