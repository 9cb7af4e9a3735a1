//! The tokens that users get for their passwords. A gateway signs them with its client key, and stores nothing.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use borsh::{BorshDeserialize, BorshSerialize};
use hamava_client::{Client, Consistency, PublicKey};
use hamava_protocol::Signature;
use hamava_protocol::codec::{decode, encode};

use super::cache::Cache;
use crate::error::Failure;

const PREFIX: &str = "hamava1.";
/// The claims of the longest name fit.
const MAX_TOKEN_BYTES: usize = 1024;
/// How long the gateway goes by what it read of another gateway's rights.
const TRUST_LIFE: Duration = Duration::from_secs(1);

pub const WRONG: Failure = Failure::InvalidToken("the token is wrong");

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Claims {
    pub issuer: PublicKey,
    pub user: String,
    /// The revision of users and roles at the login.
    pub login: u64,
    /// In milliseconds since 1970.
    expires: u64,
}

pub struct Tokens {
    pub life: Duration,
    /// By the token's digest.
    verified: Cache<blake3::Hash, Arc<Claims>>,
    /// Whether each issuer was trusted, and when.
    issuers: Cache<PublicKey, (bool, Instant)>,
}

fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

impl Tokens {
    pub fn new(life: Duration) -> Self {
        Self { life, verified: Cache::default(), issuers: Cache::default() }
    }

    pub fn has_form(token: &[u8]) -> bool {
        token.starts_with(PREFIX.as_bytes()) && token.len() <= MAX_TOKEN_BYTES
    }

    pub fn issue(&self, client: &Client, user: String, login: u64) -> String {
        let claims = Claims { issuer: client.key(), user, login, expires: milliseconds(SystemTime::now() + self.life) };
        let signature = client.sign_token(&encode(&claims));
        format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(encode(&(claims, signature))))
    }

    /// The claims of a token that was verified before, if they hold without asking the cluster.
    pub fn known(&self, client: &Client, token: &[u8]) -> Option<Arc<Claims>> {
        let claims = self.verified.get(&blake3::hash(token))?;
        (claims.check_expiry().is_ok() && self.known_trust(client, claims.issuer)?).then_some(claims)
    }

    pub async fn verify(&self, client: &Client, token: &[u8]) -> Result<Arc<Claims>, Failure> {
        let signed = || {
            let bytes = URL_SAFE_NO_PAD.decode(token.strip_prefix(PREFIX.as_bytes())?).ok()?;
            let (claims, signature): (Claims, Signature) = decode(&bytes).ok()?;
            client.verify_token(claims.issuer, &encode(&claims), &signature).then(|| Arc::new(claims))
        };
        let digest = blake3::hash(token);
        let claims = self.verified.get(&digest).or_else(signed).ok_or(WRONG)?;
        claims.check_expiry()?;
        self.check_issuer(client, claims.issuer).await?;
        self.verified.insert(digest, claims.clone());
        Ok(claims)
    }

    /// An issuer can name any user. So it needs every right of this gateway, or its thief would gain one here.
    pub async fn check_issuer(&self, client: &Client, issuer: PublicKey) -> Result<(), Failure> {
        let is_trusted = match self.known_trust(client, issuer) {
            Some(is_trusted) => is_trusted,
            None => {
                let (asked, rights) = (Instant::now(), |key| client.rights_of(key, Consistency::Monotonic));
                let (theirs, own) = tokio::try_join!(rights(issuer), rights(client.key()))?;
                let is_trusted =
                    theirs.zip(own).is_some_and(|(theirs, own)| theirs.authenticates && theirs.lacking(&own).is_none());
                self.issuers.insert(issuer, (is_trusted, asked));
                is_trusted
            }
        };
        let cause = "the gateway that issued the token lacks a right that this one has; log in here";
        is_trusted.then_some(()).ok_or(Failure::InvalidToken(cause))
    }

    fn known_trust(&self, client: &Client, issuer: PublicKey) -> Option<bool> {
        if issuer == client.key() {
            return Some(true);
        }
        self.issuers.get(&issuer).filter(|(_, asked)| asked.elapsed() < TRUST_LIFE).map(|(is_trusted, _)| is_trusted)
    }
}

impl Claims {
    fn check_expiry(&self) -> Result<(), Failure> {
        let holds = milliseconds(SystemTime::now()) < self.expires;
        holds.then_some(()).ok_or(Failure::InvalidToken("the token has expired; log in again"))
    }
}
