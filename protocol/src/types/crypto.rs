//! BLAKE3 digests and Ed25519 signatures.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::{Signer, SigningKey};

use crate::Invalid;
use crate::codec::encode;

macro_rules! hex_bytes {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
        pub struct $name(pub [u8; 32]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(&self.0[..4]))
            }
        }

        impl FromStr for $name {
            type Err = Invalid;
            fn from_str(text: &str) -> Result<Self, Invalid> {
                let mut bytes = [0; 32];
                hex::decode_to_slice(text, &mut bytes)
                    .map_err(|_| Invalid::Malformed("expected 64 hexadecimal digits".into()))?;
                Ok(Self(bytes))
            }
        }
    };
}

hex_bytes! {
    /// A BLAKE3 hash.
    Digest
}
hex_bytes! {
    /// An Ed25519 public key: the identity of a replica, a client or the authority.
    PublicKey
}

impl Digest {
    /// The hash of raw bytes.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// The hash of a value's encoding.
    pub fn of<T: BorshSerialize>(value: &T) -> Self {
        Self::of_bytes(&encode(value))
    }

    /// The same as [`Digest::of`], without a copy of the whole encoding.
    pub(crate) fn of_large<T: BorshSerialize>(value: &T) -> Self {
        let mut hasher = Stream { hasher: blake3::Hasher::new(), pending: Vec::new() };
        value.serialize(&mut hasher).expect("hashing fails only past 2^32 items, and every collection is far below");
        Self(hasher.hasher.update(&hasher.pending).finalize().into())
    }
}

/// Feeds BLAKE3 whole blocks of a power of two, which BLAKE3 hashes several times faster than uneven pieces.
struct Stream {
    hasher: blake3::Hasher,
    pending: Vec<u8>,
}

impl std::io::Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        const BLOCK_BYTES: usize = 32 << 10;
        let taken = bytes.len().min(BLOCK_BYTES - self.pending.len());
        self.pending.extend_from_slice(&bytes[..taken]);
        if self.pending.len() == BLOCK_BYTES {
            self.hasher.update(&self.pending);
            self.pending.clear();
        }
        Ok(taken)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// An Ed25519 signature.
#[derive(Clone, Copy, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signature(pub [u8; 64]);

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("sig")
    }
}

/// An Ed25519 private key.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    /// The key for 32 random bytes.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// The bytes to keep in a key file.
    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({:?})", self.public())
    }
}

/// What a signature is for. The purpose is signed too, so a signature cannot be reused for another purpose.
#[derive(Clone, Copy, BorshSerialize)]
pub(crate) enum Purpose {
    Vote,
    StopData,
    BrdReport,
    Bundle,
    Charter,
    Admission,
    Change,
    Backup,
    Upgrade,
    FastReport,
    Approval,
    Token,
}

/// The identity of a network. Every signature covers this identity, and so is valid in no other network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetworkId {
    /// The digest of the network's [`Genesis`](crate::Genesis).
    pub id: Digest,
    /// The first key of the network's [`Root`](crate::authority::Root).
    pub authority: PublicKey,
}

impl NetworkId {
    /// The authority's statement that the backup with this digest holds a state of this network.
    pub fn sign_backup(&self, authority: &SecretKey, backup: Digest) -> Signature {
        self.sign(authority, Purpose::Backup, &backup)
    }

    /// Checks what [`NetworkId::sign_backup`] made.
    pub fn verify_backup(&self, backup: Digest, signature: &Signature) -> Result<(), Invalid> {
        self.verify(self.authority, Purpose::Backup, &backup, signature)
    }

    /// A gateway's statement that it has issued a login token with these `claims`.
    pub fn sign_token(&self, gateway: &SecretKey, claims: &[u8]) -> Signature {
        self.sign(gateway, Purpose::Token, &claims)
    }

    /// Checks what [`NetworkId::sign_token`] made.
    pub fn verify_token(&self, gateway: PublicKey, claims: &[u8], signature: &Signature) -> Result<(), Invalid> {
        self.verify(gateway, Purpose::Token, &claims, signature)
    }

    fn signed_bytes(&self, purpose: Purpose, statement: &impl BorshSerialize) -> Digest {
        Digest::of(&(*b"hamava/1", purpose, self.id, statement))
    }

    pub(crate) fn sign(&self, key: &SecretKey, purpose: Purpose, statement: &impl BorshSerialize) -> Signature {
        let digest = self.signed_bytes(purpose, statement);
        #[cfg(feature = "simulation")]
        if let Some(signature) = crate::simulation::cheap_signature(key.public(), digest) {
            return signature;
        }
        let signature = Signature(key.0.sign(&digest.0).to_bytes());
        #[cfg(feature = "experiments")]
        crate::meter::on_signed(key.public(), digest, &signature);
        signature
    }

    /// Always by the rules of `verify_strict`, and never in batches: batch verification can disagree with those rules
    /// on crafted signatures, and replicas must never disagree about a certificate.
    pub(crate) fn verify(
        &self,
        signer: PublicKey,
        purpose: Purpose,
        statement: &impl BorshSerialize,
        signature: &Signature,
    ) -> Result<(), Invalid> {
        let digest = self.signed_bytes(purpose, statement);
        #[cfg(feature = "simulation")]
        if let Some(expected) = crate::simulation::cheap_signature(signer, digest) {
            return (expected == *signature).then_some(()).ok_or(Invalid::Signature);
        }
        let check = || super::verifier::verify(signer, &digest.0, signature);
        #[cfg(feature = "experiments")]
        let check = || crate::meter::verify(signer, digest, signature, check);
        check().then_some(()).ok_or(Invalid::Signature)
    }
}

/// A value whose signatures have been checked. Only this crate can mark a value as verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verified<T>(T);

impl<T> Verified<T> {
    /// For a value that was just checked, built from checked parts, or read back from our own log.
    pub(crate) fn trust(value: T) -> Self {
        Self(value)
    }

    /// The value, no longer marked as verified.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_streamed_digest_is_the_digest() {
        for length in [0, 1, (32 << 10) - 5, (32 << 10) - 4, 200_000] {
            let value = (7_u8, (0..length).map(|index| index as u8).collect::<Vec<u8>>());
            assert_eq!(Digest::of_large(&value), Digest::of(&value));
        }
    }
}
