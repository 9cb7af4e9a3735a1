//! The keys and tokens of a cluster.

use anyhow::Result;
use hamava_net::{keys, text};
use hamava_protocol::{PublicKey, SecretKey};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::api::PostParams;
use serde_json::json;

use crate::controller::Reconcile;
use crate::crd::HamavaCluster;
use crate::identity::Identity;
use crate::names::{KEY_ENTRY, TOKEN_ENTRY};
use crate::plan::{Reason, WAITING_FOR_PEER};
use crate::resources::{hash, secret};

pub struct Authority {
    pub key: SecretKey,
    /// The Secret that holds it.
    pub secret: String,
}

/// What the operator needs to know of the gateways' Secrets.
pub struct GatewaySecrets {
    /// The key to admit.
    pub key: PublicKey,
    /// Changes whenever one of the Secrets does.
    pub hash: String,
}

/// Finds the authority. Only a founder with no trace of an earlier life makes one.
pub async fn authority(
    reconcile: &Reconcile<'_>,
    identity: Option<&Identity>,
    sponsor: Option<&HamavaCluster>,
    no_volumes: bool,
) -> Result<Result<Authority, Reason>> {
    let cluster = reconcile.cluster;
    let reported = |cluster: &HamavaCluster| cluster.status.as_ref()?.authority_secret.clone();
    let known = cluster.spec.authority_secret.clone().or_else(|| Some(identity?.authority_secret.clone()));
    let own = cluster.spec.found.as_ref().map(|_| format!("{}-authority", cluster.name_any()));
    let Some(name) = known.clone().or(own.clone()).or_else(|| reported(sponsor?)).or_else(|| reported(cluster)) else {
        let peer = cluster.spec.join.as_ref().and_then(|join| join.cluster.as_deref()).unwrap_or_default();
        return Ok(Err(match sponsor {
            Some(_) => Reason::new(WAITING_FOR_PEER, format!("waiting for {peer} to name its authority")),
            None => {
                Reason::new("PeerMissing", format!("spec.join.cluster: this namespace has no HamavaCluster {peer}"))
            }
        }));
    };
    let had_network = cluster.status.as_ref().is_some_and(|status| status.network.is_some());
    let new = known.is_none() && own.is_some() && no_volumes && !had_network;
    let found = fetch(reconcile, &name, new.then(|| secret::authority(cluster, name.clone(), keys::random()))).await?;
    Ok(key(found.as_ref(), "spec.authoritySecret", &name).and_then(|key| match identity {
        Some(identity) if identity.origin.genesis.authority != key.public() => Err(Reason::new(
            "WrongAuthority",
            format!("spec.authoritySecret: the Secret {name} does not hold the key of this cluster's network"),
        )),
        _ => Ok(Authority { key, secret: name }),
    }))
}

/// Reads the gateways' Secrets, and makes those that are the operator's own if `may_create`. The error is empty if
/// the spec is not at fault.
pub async fn gateway(reconcile: &Reconcile<'_>, may_create: bool) -> Result<Result<GatewaySecrets, Option<Reason>>> {
    let cluster = reconcile.cluster;
    let spec = &cluster.spec.gateway;
    let (key_name, token_name) = (cluster.gateway_key_name(), cluster.token_name());
    let own_key = fetch(reconcile, &key_name, may_create.then(|| secret::gateway_key(cluster, keys::random()))).await?;
    let own_token = (may_create && spec.token_secret.is_none()).then(|| secret::token(cluster, keys::random()));
    let token = fetch(reconcile, &token_name, own_token).await?;
    let tls = match &spec.tls_secret {
        Some(name) => fetch(reconcile, name, None).await?,
        None => None,
    };
    if own_key.is_none() || (token.is_none() && spec.token_secret.is_none()) {
        return Ok(Err(None));
    }
    let check = || {
        entry(token.as_ref(), "spec.gateway.tokenSecret", &token_name, TOKEN_ENTRY)?;
        if let Some(name) = &spec.tls_secret {
            entry(tls.as_ref(), "spec.gateway.tlsSecret", name, "tls.crt")?;
            entry(tls.as_ref(), "spec.gateway.tlsSecret", name, "tls.key")?;
        }
        let key = key(own_key.as_ref(), "spec.gateway", &key_name)?.public();
        // The private key is hashed too, so the hash is no help in guessing a weak token.
        let contents = [&own_key, &token, &tls].map(|secret| secret.as_ref().map(|secret| &secret.data));
        Ok(GatewaySecrets { key, hash: hash(&json!(contents)) })
    };
    Ok(check().map_err(Some))
}

/// Reads a Secret. If there is none, `default` is created, unless the cluster is paused or being deleted.
async fn fetch(reconcile: &Reconcile<'_>, name: &str, default: Option<Secret>) -> Result<Option<Secret>> {
    let api = reconcile.api::<Secret>();
    let frozen = reconcile.cluster.spec.paused || reconcile.cluster.metadata.deletion_timestamp.is_some();
    Ok(match (api.get_opt(name).await?, default) {
        (None, Some(default)) if !frozen => Some(api.create(&PostParams::default(), &default).await?),
        (found, _) => found,
    })
}

fn key(secret: Option<&Secret>, field: &str, name: &str) -> Result<SecretKey, Reason> {
    let text = text::decode(entry(secret, field, name, KEY_ENTRY)?).unwrap_or_default();
    keys::parse_secret(&text)
        .map_err(|cause| Reason::new("SecretInvalid", format!("{field}: in the Secret {name}, {cause}")))
}

fn entry<'a>(secret: Option<&'a Secret>, field: &str, name: &str, entry: &str) -> Result<&'a [u8], Reason> {
    let secret = secret.ok_or_else(|| Reason::new("SecretMissing", format!("{field}: there is no Secret {name}")))?;
    let value = secret.data.as_ref().and_then(|data| data.get(entry)).map(|value| value.0.as_slice());
    let invalid = || Reason::new("SecretInvalid", format!("{field}: the Secret {name} has nothing under `{entry}`"));
    value.filter(|value| !value.trim_ascii().is_empty()).ok_or_else(invalid)
}
