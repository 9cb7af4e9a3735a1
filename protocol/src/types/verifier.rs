//! Checks Ed25519 signatures, with precomputed tables for the keys that sign often.
//!
//! A check computes `[s]B - [k]A`. Most of its time goes into doublings, which a table of the multiples of `A` makes
//! unnecessary. The tables accept exactly what `verify_strict` accepts. Every input is public, so nothing here has to
//! run in constant time.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::LazyLock;

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::traits::Identity;
use curve25519_dalek::{EdwardsPoint, Scalar};
use ed25519_dalek::{Digest, Sha512, VerifyingKey};

use crate::{PublicKey, Signature};

/// A scalar is split into signed digits of this many bits.
const DIGIT_BITS: usize = 7;
const DIGITS: usize = 256_usize.div_ceil(DIGIT_BITS);
const MAX_DIGIT: usize = 1 << (DIGIT_BITS - 1);
/// A table takes 370 KiB.
const MAX_TABLES: usize = 48;
/// A table costs about as much as ten checks, so keys that come and go add at most a sixth to the work.
const CHECKS_BEFORE_TABLE: u32 = 64;
const MAX_COUNTED_KEYS: usize = 1024;

static BASEPOINT: LazyLock<Table> = LazyLock::new(|| Table::new(ED25519_BASEPOINT_POINT));

thread_local! {
    static VERIFIER: RefCell<Verifier> = RefCell::default();
}

/// Whether `signature` is that of `signer` on `message`.
pub(super) fn verify(signer: PublicKey, message: &[u8], signature: &Signature) -> bool {
    VERIFIER.with_borrow_mut(|verifier| verifier.verify(signer, message, signature))
}

/// Row `i` holds `[d * 2^(DIGIT_BITS * i)]P`, for `d` from 1 to `MAX_DIGIT`.
struct Table(Vec<[EdwardsPoint; MAX_DIGIT]>);

impl Table {
    fn new(mut point: EdwardsPoint) -> Self {
        let row = |_| {
            let mut multiple = EdwardsPoint::identity();
            let row = std::array::from_fn(|_| {
                multiple += point;
                multiple
            });
            point = multiple + multiple;
            row
        };
        Self((0..DIGITS).map(row).collect())
    }

    /// `[scalar]P`. A scalar is below `2^253`, so the last digit leaves no carry.
    fn times(&self, scalar: &Scalar) -> EdwardsPoint {
        let byte = |index: usize| usize::from(scalar.as_bytes().get(index).copied().unwrap_or(0));
        let (mut sum, mut carry) = (EdwardsPoint::identity(), 0);
        for (row, bit) in self.0.iter().zip((0..).step_by(DIGIT_BITS)) {
            let window = (byte(bit / 8) | byte(bit / 8 + 1) << 8) >> (bit % 8);
            let digit = window % (2 * MAX_DIGIT) + carry;
            carry = usize::from(digit > MAX_DIGIT);
            match digit {
                1..=MAX_DIGIT => sum += &row[digit - 1],
                _ if digit.is_multiple_of(2 * MAX_DIGIT) => {}
                _ => sum -= &row[2 * MAX_DIGIT - digit - 1],
            }
        }
        sum
    }

    /// The rules of `verify_strict`, where this is the table of `signer`, a point of large order.
    fn accepts(&self, signer: PublicKey, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        let Some(s) = Scalar::from_canonical_bytes(*signature.s_bytes()).into_option() else {
            return false;
        };
        let hash = Sha512::new().chain_update(signature.r_bytes()).chain_update(signer.0).chain_update(message);
        let r = BASEPOINT.times(&s) - self.times(&Scalar::from_hash(hash));
        r.compress().as_bytes() == signature.r_bytes() && !r.is_small_order()
    }
}

#[derive(Default)]
struct Verifier {
    /// How many valid signatures were checked, for each key without a table.
    counts: HashMap<PublicKey, u32>,
    /// Each table, with the number of the check that last used it.
    tables: HashMap<PublicKey, (Table, u64)>,
    checks: u64,
}

impl Verifier {
    fn verify(&mut self, signer: PublicKey, message: &[u8], signature: &Signature) -> bool {
        self.checks += 1;
        if let Some((table, used)) = self.tables.get_mut(&signer) {
            *used = self.checks;
            return table.accepts(signer, message, signature);
        }
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        let key = VerifyingKey::from_bytes(&signer.0).ok();
        // Only a valid signature counts, so a key of small order never gets a table.
        key.filter(|key| key.verify_strict(message, &signature).is_ok()).map(|key| self.count(signer, &key)).is_some()
    }

    fn count(&mut self, signer: PublicKey, key: &VerifyingKey) {
        if self.counts.len() >= MAX_COUNTED_KEYS {
            self.counts.clear();
        }
        let count = self.counts.entry(signer).or_default();
        *count += 1;
        if *count < CHECKS_BEFORE_TABLE {
            return;
        }
        self.counts.remove(&signer);
        let oldest = self.tables.iter().min_by_key(|(_, (_, used))| *used).map(|(key, _)| *key);
        if let Some(oldest) = oldest.filter(|_| self.tables.len() >= MAX_TABLES) {
            self.tables.remove(&oldest);
        }
        self.tables.insert(signer, (Table::new(key.to_edwards()), self.checks));
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;

    use super::*;

    fn scalar(seed: usize) -> Scalar {
        Scalar::from_hash(Sha512::new().chain_update(seed.to_le_bytes()))
    }

    /// Signs as `[secret]B + key_torsion`, with the commitment `[nonce]B + torsion`.
    fn craft(secret: Scalar, key_torsion: usize, nonce: Scalar, torsion: usize) -> (EdwardsPoint, Signature) {
        let key = ED25519_BASEPOINT_POINT * secret + EIGHT_TORSION[key_torsion];
        let r = (ED25519_BASEPOINT_POINT * nonce + EIGHT_TORSION[torsion]).compress().0;
        let k = Scalar::from_hash(Sha512::new().chain_update(r).chain_update(key.compress().0).chain_update(b"m"));
        (key, Signature([r, (nonce + k * secret).to_bytes()].concat().try_into().unwrap()))
    }

    fn strict(key: EdwardsPoint, signature: &Signature) -> bool {
        VerifyingKey::from(key).verify_strict(b"m", &ed25519_dalek::Signature::from_bytes(&signature.0)).is_ok()
    }

    #[test]
    fn a_table_multiplies_as_the_library_does() {
        let point = ED25519_BASEPOINT_POINT * scalar(0) + EIGHT_TORSION[1];
        let table = Table::new(point);
        let repeated =
            (0..=255).map(|byte| Scalar::from_bytes_mod_order(std::array::from_fn(|i| byte * u8::from(i < 31))));
        let small = (0..300_u64).map(Scalar::from).flat_map(|it| [it, -it]);
        for scalar in (1..200).map(scalar).chain(repeated).chain(small) {
            assert_eq!(table.times(&scalar), point * scalar);
        }
    }

    #[test]
    fn tables_agree_with_verify_strict_on_torsion_and_on_small_commitments() {
        let mut accepted = 0;
        for key_torsion in 0..8 {
            let key = craft(scalar(1), key_torsion, Scalar::ONE, 0).0;
            let (table, signer) = (Table::new(key), PublicKey(key.compress().0));
            let nonces = (2..10).map(scalar).chain([Scalar::ZERO]);
            for (nonce, torsion) in nonces.flat_map(|nonce| (0..8).map(move |torsion| (nonce, torsion))) {
                let signature = craft(scalar(1), key_torsion, nonce, torsion).1;
                assert_eq!(table.accepts(signer, b"m", &signature), strict(key, &signature));
                accepted += usize::from(strict(key, &signature));
            }
        }
        assert!((30..200).contains(&accepted), "{accepted} of the crafted signatures are valid");
    }

    #[test]
    fn tables_refuse_every_flipped_bit_and_an_unreduced_scalar() {
        let (key, valid) = craft(scalar(1), 0, scalar(2), 0);
        let (table, signer) = (Table::new(key), PublicKey(key.compress().0));
        assert!(table.accepts(signer, b"m", &valid) && !table.accepts(signer, b"n", &valid));
        for bit in 0..512 {
            let mut flipped = valid;
            flipped.0[bit / 8] ^= 1 << (bit % 8);
            assert!(!table.accepts(signer, b"m", &flipped));
        }
        let (mut unreduced, mut carry) = (valid, 1);
        for (byte, order) in unreduced.0[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
            carry += u16::from(*byte) + u16::from(order);
            (*byte, carry) = (carry as u8, carry >> 8);
        }
        assert!(!table.accepts(signer, b"m", &unreduced) && !strict(key, &unreduced));
    }

    #[test]
    fn only_valid_signatures_earn_a_table_and_the_tables_are_bounded() {
        let mut verifier = Verifier::default();
        let mut check = |(key, signature): (EdwardsPoint, Signature)| {
            let verdicts =
                (0..=CHECKS_BEFORE_TABLE).map(|_| verifier.verify(PublicKey(key.compress().0), b"m", &signature));
            (verdicts.filter(|is_valid| *is_valid).count() as u32, verifier.tables.len())
        };
        assert_eq!(check(craft(Scalar::ZERO, 0, scalar(0), 0)), (0, 0));
        for keys in 1..=MAX_TABLES + 1 {
            assert_eq!(check(craft(scalar(keys), 0, scalar(0), 0)), (CHECKS_BEFORE_TABLE + 1, keys.min(MAX_TABLES)));
        }
    }
}
