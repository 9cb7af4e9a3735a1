//! What clients sign: bundles of operations, and what comes of them.

use std::fmt;
use std::sync::{Arc, OnceLock};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::authority::{Action, Approval};
use crate::codec::{decode, encode};
use crate::eras::Note;
use crate::limits::{MAX_APPROVAL_BYTES, MAX_BUNDLE_BYTES};
use crate::types::crypto::Purpose;
use crate::types::error::at_most;
use crate::{Admin, Digest, Invalid, NetworkId, PublicKey, Round, SecretKey, Signature, Upgrade, Version};

/// The content of a bundle.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Payload {
    /// A client's concurrent operations for the application.
    Operations(Vec<Bytes>),
    /// An operation of the authority.
    Admin(Admin),
    /// What one member has seen on its own clock; see [`Application::tick`](crate::Application::tick).
    Notice(Bytes),
    /// The authority's order to switch versions.
    Upgrade(Upgrade),
    /// From version 2. The authority's order to survive the loss of so many clusters.
    Survive(u8),
    /// From version 2. An action that the root has approved. Any key may sign the bundle.
    Approval(Box<Approval>),
    /// From version 2. An action that the signer may take alone, as the authority or as a region's key.
    Action(Box<Action>),
}

/// The payloads of version 1. It stores the text of a decoding error in the state, so that text has to stay.
#[derive(BorshDeserialize)]
enum FirstPayload {
    Operations(Vec<Bytes>),
    Admin(Admin),
    Notice(Bytes),
}

/// What executing a bundle came to. It is kept until the bundle expires, and given to every retry.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Outcome {
    /// It took effect: one result for each of the application's operations, none for other payloads.
    Applied(Vec<Bytes>),
    /// The signer may not do this. It had no effect and never will.
    Denied,
    /// It was refused for the given cause. It had no effect and never will.
    Rejected(String),
}

/// Names a bundle, and where its outcome is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct BundleId {
    /// The last round in which the bundle may execute.
    pub expiry: Round,
    /// The digest of what was signed.
    pub id: Digest,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
struct Signed {
    signer: PublicKey,
    nonce: u128,
    expiry: Round,
    payload: Bytes,
    signature: Signature,
    /// Computed when first needed, so that a duplicate of a batch is dropped without hashing it.
    #[borsh(skip)]
    id: OnceLock<Digest>,
    /// The id of the network in which this copy's signature was found valid.
    #[borsh(skip)]
    valid_in: OnceLock<Digest>,
}

/// A payload under one signature. A retry sends the identical bundle, and it takes effect once. Cheap to clone.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Bundle(Arc<Signed>);

fn identify(signer: PublicKey, nonce: u128, expiry: Round, payload: &[u8]) -> Digest {
    Digest::of(&(signer, nonce, expiry, Digest::of_bytes(payload)))
}

impl Bundle {
    /// Signs `payload`. The `nonce` must differ between bundles of one key that are meant to take effect separately.
    pub fn sign(network: &NetworkId, key: &SecretKey, nonce: u128, expiry: Round, payload: &Payload) -> Self {
        let (signer, payload) = (key.public(), Bytes::from(encode(payload)));
        let id = identify(signer, nonce, expiry, &payload);
        let signature = network.sign(key, Purpose::Bundle, &id);
        Self(Arc::new(Signed { signer, nonce, expiry, payload, signature, id: id.into(), valid_in: OnceLock::new() }))
    }

    /// Wraps the note of a block. Its key is a point of small order, which no signature is valid for.
    pub fn of_note(note: &Note) -> Self {
        let (signer, nonce, expiry, id, valid_in) = Default::default();
        Self(Arc::new(Signed {
            signer,
            nonce,
            expiry,
            payload: encode(note).into(),
            signature: Signature([0; 64]),
            id,
            valid_in,
        }))
    }

    pub(crate) fn is_note(&self) -> bool {
        self.0.signer == PublicKey::default()
    }

    pub(crate) fn note(&self) -> Option<Note> {
        self.is_note().then(|| decode(&self.0.payload).ok()).flatten()
    }

    /// The bundle's name.
    pub fn id(&self) -> BundleId {
        let Signed { signer, nonce, expiry, payload, id, .. } = &*self.0;
        BundleId { expiry: *expiry, id: *id.get_or_init(|| identify(*signer, *nonce, *expiry, payload)) }
    }

    /// Whether `other` is this bundle with this signature. A bundle's id leaves the signature out.
    pub(crate) fn is_identical(&self, other: &Self) -> bool {
        self == other && self.0.signature == other.0.signature
    }

    /// Who claims to have signed it.
    pub fn signer(&self) -> PublicKey {
        self.0.signer
    }

    /// The length of its encoding.
    pub fn size(&self) -> usize {
        const FIXED_FIELDS: usize = 32 + 16 + 8 + 4 + 64;
        FIXED_FIELDS + self.0.payload.len()
    }

    /// Decodes the content.
    pub fn payload(&self) -> Result<Payload, Invalid> {
        decode(&self.0.payload)
    }

    /// Decodes the content as a release whose latest version is `version` does.
    pub(crate) fn payload_in(&self, version: Version) -> Result<Payload, Invalid> {
        if version > Version::V1 {
            return self.payload();
        }
        Ok(match decode(&self.0.payload)? {
            FirstPayload::Operations(operations) => Payload::Operations(operations),
            FirstPayload::Admin(operation) => Payload::Admin(operation),
            FirstPayload::Notice(notice) => Payload::Notice(notice),
        })
    }

    /// The switch that it orders, if it is one.
    pub(crate) fn upgrade(&self) -> Option<Upgrade> {
        match (self.0.payload.first() == Some(&3)).then(|| self.payload()) {
            Some(Ok(Payload::Upgrade(upgrade))) => Some(upgrade),
            _ => None,
        }
    }

    /// Whether it says that it is a [`Payload::Approval`], read without decoding it.
    pub fn is_approval(&self) -> bool {
        self.0.payload.first() == Some(&5)
    }

    /// The approval that it delivers, if it is one.
    pub(crate) fn approval(&self) -> Option<Approval> {
        match (self.is_approval() && self.0.payload.len() <= 1 + MAX_APPROVAL_BYTES).then(|| self.payload()) {
            Some(Ok(Payload::Approval(approval))) => Some(*approval),
            _ => None,
        }
    }

    /// Whether it delivers an approval that has expired by `wall_clock`, in seconds since 1970.
    pub(crate) fn is_outdated(&self, wall_clock: u64) -> bool {
        self.approval().is_some_and(|approval| approval.proposal.expires <= wall_clock)
    }

    /// How many operations it says that it holds, read without decoding them.
    pub(crate) fn operations(&self) -> usize {
        match *self.0.payload {
            [0, a, b, c, d, ..] => u32::from_le_bytes([a, b, c, d]) as usize,
            _ => 1,
        }
    }

    /// Whether it says that it is a [`Payload::Notice`], read without decoding it.
    pub(crate) fn is_notice(&self) -> bool {
        self.0.payload.first() == Some(&2)
    }

    pub(crate) fn verify(&self, network: &NetworkId) -> Result<(), Invalid> {
        at_most(self.0.payload.len(), MAX_BUNDLE_BYTES, "a bundle's size")?;
        if self.0.valid_in.get() != Some(&network.id) {
            network.verify(self.0.signer, Purpose::Bundle, &self.id().id, &self.0.signature)?;
            self.0.valid_in.get_or_init(|| network.id);
        }
        Ok(())
    }
}

impl PartialEq for Bundle {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Bundle {}

impl fmt::Debug for Bundle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Bundle({:?})", self.id().id)
    }
}
