//! Picks a request's credential, and checks it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hamava_client::kv::KvError;
use hamava_client::kv::auth::{Actor, AuthError};
use hamava_client::{Consistency, PublicKey};
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, ORIGIN};

use super::logins::Purpose;
use super::tokens::{Claims, Tokens, WRONG};
use super::{Auth, Mode};
use crate::error::Failure;
use crate::server::Connection;

/// A caller, as far as the gateway has checked.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    pub actor: Actor,
    /// The gateway that checked the user's password.
    pub issuer: Option<PublicKey>,
}

impl From<Actor> for Identity {
    fn from(actor: Actor) -> Self {
        Self { actor, issuer: None }
    }
}

impl From<&Claims> for Identity {
    fn from(claims: &Claims) -> Self {
        Self {
            actor: Actor::User { name: claims.user.clone(), login: Some(claims.login) },
            issuer: Some(claims.issuer),
        }
    }
}

pub fn check_origin(auth: &Auth, headers: &HeaderMap) -> Result<(), Failure> {
    if auth.open && headers.contains_key(ORIGIN) {
        // Any web page can make a browser send requests to loopback.
        return Err(Failure::Unauthenticated("a gateway without a token does not serve web pages"));
    }
    Ok(())
}

/// A token or a password comes before the connection's certificate, as in etcd.
pub async fn identify(connection: &Connection, headers: &HeaderMap) -> Result<Identity, Failure> {
    let (gateway, auth) = (&connection.gateway, &connection.gateway.auth);
    check_origin(auth, headers)?;
    // etcd's clients send the bare token, under either name.
    let value = headers.get(AUTHORIZATION).or_else(|| headers.get("token")).filter(|value| !value.is_empty());
    let Some(value) = value.map(|value| value.as_bytes()) else {
        return match &connection.actor {
            Some(actor) => Ok(actor.clone().into()),
            None if auth.mode.is_enabled() => Err(KvError::Auth(AuthError::LoginRequired).into()),
            None => Err(Failure::Unauthenticated("the request has no token")),
        };
    };
    let token = after(b"Bearer ", value).unwrap_or(value);
    if auth.files.is_token(token) {
        return Ok(Actor::Key.into());
    }
    let is_login = Tokens::has_form(token);
    if is_login
        && auth.mode.is_enabled()
        && let Some(claims) = auth.tokens.known(gateway.client()?, token)
    {
        return Ok(claims.as_ref().into());
    }
    let basic = after(b"Basic ", value);
    if is_login || basic.is_some() {
        let _held = connection.caller.admit()?;
        if auth.mode.is_enabled() || Box::pin(gateway.current_mode()).await? == Mode::Enabled {
            return match basic {
                Some(pair) => Box::pin(by_password(connection, pair)).await,
                None => Ok(Box::pin(auth.tokens.verify(gateway.client()?, token)).await?.as_ref().into()),
            };
        }
    }
    match &connection.actor {
        _ if auth.mode.is_enabled() => Err(WRONG),
        Some(actor) => Ok(actor.clone().into()),
        None if is_login => Err(Failure::LOGINS_ENDED),
        None => Err(Failure::Unauthenticated("the token is wrong")),
    }
}

fn after<'a>(scheme: &[u8], value: &'a [u8]) -> Option<&'a [u8]> {
    let (start, rest) = value.split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme).then(|| rest.trim_ascii())
}

async fn by_password(connection: &Connection, pair: &[u8]) -> Result<Identity, Failure> {
    let pair = STANDARD.decode(pair).ok().and_then(|pair| String::from_utf8(pair).ok()).unwrap_or_default();
    let (name, password) =
        pair.split_once(':').ok_or(Failure::Unauthenticated("expected base64 of USER:PASSWORD after `Basic`"))?;
    let (gateway, client) = (&connection.gateway, connection.gateway.client()?);
    // Local reads have to work while the cluster has no quorum.
    let purpose =
        Purpose::Request(if gateway.has_quorum() { Consistency::Linearizable } else { Consistency::Monotonic });
    let login = Some(gateway.auth.logins.check(client, connection.address, (name, password), purpose).await?);
    Ok(Identity { actor: Actor::User { name: name.into(), login }, issuer: Some(client.key()) })
}

/// Gives a token for a user's password.
pub async fn log_in(connection: &Connection, name: String, password: &str) -> Result<String, Failure> {
    let (gateway, auth) = (&connection.gateway, &connection.gateway.auth);
    if gateway.current_mode().await? != Mode::Enabled {
        return Err(Failure::AuthDisabled);
    }
    let client = gateway.client()?;
    let login = auth.logins.check(client, connection.address, (&name, password), Purpose::Token).await?;
    Ok(auth.tokens.issue(client, name, login))
}
