//! The Secrets that the operator makes when the spec names none.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Resource;

use super::{owned, unowned};
use crate::crd::HamavaCluster;
use crate::names::{Component, KEY_ENTRY, TOKEN_ENTRY};

/// The authority key. It belongs to the network, so it outlives the cluster that made it.
pub fn authority(cluster: &HamavaCluster, name: String, seed: [u8; 32]) -> Secret {
    Secret { immutable: Some(true), ..build(unowned(cluster, Component::Identity, name), KEY_ENTRY, seed) }
}

/// The region's key. A deleted cluster needs it until it has left, so it belongs to `owner` and not to the cluster.
pub fn region_key(cluster: &HamavaCluster, owner: &ConfigMap, seed: [u8; 32]) -> Secret {
    let owner_references = owner.owner_ref(&()).map(|owner| vec![owner]);
    let metadata = ObjectMeta { owner_references, ..unowned(cluster, Component::Identity, cluster.region_key_name()) };
    build(metadata, KEY_ENTRY, seed)
}

/// The key with which the gateways sign requests.
pub fn gateway_key(cluster: &HamavaCluster, seed: [u8; 32]) -> Secret {
    build(owned(cluster, Component::Gateway, cluster.gateway_key_name()), KEY_ENTRY, seed)
}

/// The token that callers present. It is apart from the key, so that applications can mount it.
pub fn token(cluster: &HamavaCluster, random: [u8; 32]) -> Secret {
    build(owned(cluster, Component::Gateway, cluster.token_name()), TOKEN_ENTRY, random)
}

fn build(metadata: ObjectMeta, entry: &str, bytes: [u8; 32]) -> Secret {
    let data = BTreeMap::from([(entry.to_owned(), ByteString(hex::encode(bytes).into_bytes()))]);
    Secret { metadata, data: Some(data), ..Secret::default() }
}
