//! Password hashes, which are bcrypt's, as in etcd.

use std::ops::RangeInclusive;

use anyhow::{Result, anyhow, ensure};
use hamava_client::kv::auth::PasswordHash;

use crate::error::Failure;

const COST: u32 = 10;
/// Each step doubles the time, and the highest takes about a second.
const ACCEPTED_COSTS: RangeInclusive<u32> = 4..=14;
/// bcrypt reads no more than this.
const MAX_PASSWORD_BYTES: usize = 72;

/// Hashes a password with a new salt. It takes about a tenth of a second.
pub fn hash_password(password: &str) -> Result<PasswordHash> {
    ensure!(password.len() <= MAX_PASSWORD_BYTES, "the password is longer than {MAX_PASSWORD_BYTES} bytes");
    bcrypt::hash(password, COST).map(PasswordHash).map_err(|error| anyhow!("cannot hash the password: {error}"))
}

fn is_usable(hash: &str) -> bool {
    hash.parse::<bcrypt::HashParts>().is_ok_and(|parts| ACCEPTED_COSTS.contains(&parts.get_cost()))
}

/// Takes a hash that a caller has made.
pub fn import(hash: Vec<u8>) -> Result<PasswordHash, Failure> {
    let (low, high) = ACCEPTED_COSTS.into_inner();
    let invalid = || Failure::Invalid(format!("expected base64 of a bcrypt hash with a cost from {low} to {high}"));
    String::from_utf8(hash).ok().filter(|hash| is_usable(hash)).map(PasswordHash).ok_or_else(invalid)
}

/// Without a usable hash it takes the usual time too, which hides whether the user exists.
pub fn verify(password: &str, hash: Option<&PasswordHash>) -> bool {
    match hash.filter(|hash| is_usable(&hash.0)) {
        Some(hash) => bcrypt::verify(password, &hash.0).unwrap_or(false),
        None => {
            let _ = std::hint::black_box(bcrypt::hash_with_salt(password, COST, [0; 16]));
            false
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_that_is_malformed_or_too_costly_is_refused_and_never_run() {
        let cheap = bcrypt::hash("secret", 4).unwrap();
        let hash = import(cheap.clone().into()).unwrap();
        assert!(verify("secret", Some(&hash)) && !verify("other", Some(&hash)));
        for bad in [cheap.replace("$04$", "$31$"), "secret".into(), "é".repeat(30)] {
            assert!(import(bad.clone().into()).is_err() && !verify("secret", Some(&PasswordHash(bad))));
        }
        assert!(hash_password(&"x".repeat(73)).unwrap_err().to_string().contains("72 bytes"));
    }
}
