//! Password hashes, which are bcrypt's, as in etcd.

use anyhow::{Result, anyhow, ensure};
use hamava_client::kv::auth::PasswordHash;

const COST: u32 = 10;
/// bcrypt reads no more than this.
const MAX_PASSWORD_BYTES: usize = 72;

/// Hashes a password with a new salt. It takes about a tenth of a second.
pub fn hash_password(password: &str) -> Result<PasswordHash> {
    ensure!(password.len() <= MAX_PASSWORD_BYTES, "the password is longer than {MAX_PASSWORD_BYTES} bytes");
    bcrypt::hash(password, COST).map(PasswordHash).map_err(|error| anyhow!("cannot hash the password: {error}"))
}
