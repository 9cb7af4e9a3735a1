//! Checks users' passwords.

use std::net::IpAddr;

use hamava_client::kv::auth::{AuthAnswer, AuthQuery, PasswordHash};
use hamava_client::{Client, Consistency};
use hamava_net::logging::Throttle;
use hamava_protocol::codec::encode;
use hamava_protocol::limits::MAX_USER_BYTES;

use super::attempts::Attempts;
use super::cache::Cache;
use super::password::{hash_password, verify};
use crate::error::Failure;

pub struct Logins {
    attempts: Attempts,
    /// Keyed digests of the passwords that were right, each with the hash that it fits.
    accepted: Cache<blake3::Hash, ()>,
    digest_key: [u8; 32],
    warnings: Throttle,
}

/// Why a password is checked.
#[derive(Clone, Copy)]
pub enum Purpose {
    Token,
    /// It came with a request. If the user's hash is read stale, so is the revision, and the replicas refuse that.
    Request(Consistency),
}

/// What the store holds for a name.
struct Account {
    /// Counts the changes to users and roles.
    revision: u64,
    user: Option<Option<PasswordHash>>,
}

impl Account {
    async fn read(client: &Client, name: &str, consistency: Consistency) -> Result<Self, Failure> {
        // No user has the empty name either.
        let query = AuthQuery::Login(if name.len() <= MAX_USER_BYTES { name.into() } else { String::new() });
        match client.query_users(&query, consistency).await?.2 {
            AuthAnswer::Login { status, user } if status.is_enabled => Ok(Self { revision: status.revision, user }),
            AuthAnswer::Login { .. } => Err(Failure::AuthDisabled),
            _ => Err(Failure::unexpected()),
        }
    }
}

impl Logins {
    pub fn new() -> Self {
        let digest_key = hamava_net::keys::random();
        Self { attempts: Attempts::new(), accepted: Cache::default(), digest_key, warnings: Throttle::new() }
    }

    /// Hashes a new password, off the threads that serve requests.
    pub async fn hash(&self, address: IpAddr, password: String) -> Result<PasswordHash, Failure> {
        let hash = self.attempts.hash(address, move || hash_password(&password)).await?;
        hash.map_err(|error| Failure::Invalid(error.to_string()))
    }

    /// Returns the revision of users and roles at which the password was right.
    pub async fn check(
        &self,
        client: &Client,
        from: IpAddr,
        (name, password): (&str, &str),
        purpose: Purpose,
    ) -> Result<u64, Failure> {
        let consistency = match purpose {
            Purpose::Token => Consistency::Linearizable,
            Purpose::Request(consistency) => consistency,
        };
        let account = Account::read(client, name, consistency).await?;
        let (attempt, digest) = (self.attempts.begin(from, name).await?, self.digest(&account, password));
        if self.accepted.get(&digest).is_some() {
            // A busy caller must not keep clearing the failures of a guesser who shares its address.
            if matches!(purpose, Purpose::Token) {
                attempt.forget_failures();
            }
            return Ok(account.revision);
        }
        let (password, hash) = (password.to_owned(), account.user.clone().flatten());
        if attempt.check(move || verify(&password, hash.as_ref())).await? {
            self.accepted.insert(digest, ());
            return Ok(account.revision);
        }
        if let Some(suppressed) = self.warnings.admit() {
            // An unknown name may be a password in the wrong field.
            tracing::warn!(peer = %from, user = account.user.is_some().then_some(name), suppressed, "a login failed");
        }
        Err(if account.user == Some(None) { Failure::NoPassword } else { Failure::WrongPassword })
    }

    fn digest(&self, account: &Account, password: &str) -> blake3::Hash {
        blake3::keyed_hash(&self.digest_key, &encode(&(&account.user, password)))
    }
}
