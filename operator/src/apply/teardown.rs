//! Everything that deletes.

use std::fmt::Debug;

use anyhow::Result;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use kube::api::{Api, DeleteParams, DynamicObject, Preconditions};
use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::{finalizer, write_record};
use crate::controller::Pass;
use crate::observe::Observation;
use crate::plan::Remains;
use crate::record::{Record, Stage};
use crate::resources::service_export;

/// Deletes these replicas' claims.
pub async fn delete_claims(pass: &Pass<'_>, seen: &Observation, replicas: &[usize]) -> Result<()> {
    for claim in replicas.iter().filter_map(|ordinal| seen.claims.get(ordinal)) {
        delete(&pass.api(), claim).await?;
    }
    Ok(())
}

/// Deletes these replicas' pods.
pub async fn delete_pods(pass: &Pass<'_>, seen: &Observation, replicas: &[usize]) -> Result<()> {
    for pod in replicas.iter().filter_map(|ordinal| seen.pods.get(ordinal)) {
        delete(&pass.api(), pod).await?;
    }
    Ok(())
}

/// Deletes what has no owner, and lets the `HamavaCluster` go.
pub async fn dismantle(pass: &Pass<'_>, seen: &Observation, remains: Remains) -> Result<()> {
    let cluster = pass.cluster;
    let departed = seen.facts.record.as_ref().filter(|_| remains != Remains::Volumes);
    // First, because the replicas that are about to stop may be the only evidence that the cluster has left.
    if let Some(record) = departed.filter(|record| record.stage != Stage::Removed) {
        write_record(pass, seen, Record { stage: Stage::Removed, gateway: None, ..record.clone() }).await?;
    }
    if let Some(set) = &seen.set {
        delete(&pass.api(), set).await?;
    }
    delete_own(pass, &pass.api::<Service>(), &cluster.replicas_name()).await?;
    if cluster.spec.advertise.gke.is_some() {
        let namespace = cluster.namespace().unwrap_or_default();
        let exports: Api<DynamicObject> =
            Api::namespaced_with(pass.client.clone(), &namespace, &service_export::kind());
        delete_own(pass, &exports, &cluster.replicas_name()).await?;
    }
    if remains != Remains::Volumes {
        delete_claims(pass, seen, &Vec::from_iter(seen.claims.keys().copied())).await?;
    }
    if remains == Remains::Nothing {
        delete_own(pass, &pass.api::<ConfigMap>(), &cluster.record_name()).await?;
    }
    finalizer::release(&pass.api(), cluster.meta()).await
}

async fn delete_own<K: Resource + Clone + DeserializeOwned + Debug>(
    pass: &Pass<'_>,
    api: &Api<K>,
    name: &str,
) -> Result<()> {
    match api.get(name).await {
        Ok(object) if pass.cluster.made(object.meta()) => delete(api, &object).await,
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
        other => Ok(other.map(drop)?),
    }
}

/// Deletes the very object that was observed, and never a successor of the same name.
async fn delete<K: Resource + Clone + DeserializeOwned + Debug>(api: &Api<K>, object: &K) -> Result<()> {
    if object.meta().deletion_timestamp.is_some() {
        return Ok(());
    }
    let same = Preconditions { uid: object.uid(), resource_version: None };
    match api.delete(&object.name_any(), &DeleteParams::background().preconditions(same)).await {
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
        other => Ok(other.map(drop)?),
    }
}
