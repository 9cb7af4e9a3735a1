//! The finalizer that keeps a deleted cluster running until it has left its network.

use anyhow::Result;
use kube::api::{Api, ObjectMeta, Patch, PatchParams};
use kube::{Resource, ResourceExt};
use serde_json::json;

use crate::controller::Guarded;
use crate::names::FINALIZER;

/// Whether `object` has the finalizer.
pub fn is_held(object: &impl Resource) -> bool {
    object.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
}

/// Adds the finalizer, if it is missing.
pub async fn hold(api: &Api<Guarded>, meta: &ObjectMeta) -> Result<()> {
    let mut finalizers = meta.finalizers.clone().unwrap_or_default();
    if finalizers.iter().any(|finalizer| finalizer == FINALIZER) {
        return Ok(());
    }
    finalizers.push(FINALIZER.into());
    set(api, meta, finalizers).await
}

/// Removes the finalizer.
pub async fn release(api: &Api<Guarded>, meta: &ObjectMeta) -> Result<()> {
    set(api, meta, meta.finalizers.iter().flatten().filter(|finalizer| *finalizer != FINALIZER).cloned().collect())
        .await
}

async fn set(api: &Api<Guarded>, meta: &ObjectMeta, finalizers: Vec<String>) -> Result<()> {
    // The version keeps this from overwriting a change to someone else's finalizer.
    let patch = json!({"metadata": {"resourceVersion": meta.resource_version, "finalizers": finalizers}});
    api.patch(meta.name.as_deref().unwrap_or_default(), &PatchParams::default(), &Patch::Merge(patch)).await?;
    Ok(())
}
