//! Makes one object match what a builder returned, and writes nothing if it already does.

use anyhow::Result;
use kube::ResourceExt;
use kube::api::{Api, ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams};
use serde_json::Value;

use crate::controller::Reconcile;
use crate::names::{APPLIED_HASH, OPERATOR};
use crate::plan::Reason;
use crate::resources::hash;

/// Returns whether it wrote, or why the object cannot be had.
pub async fn sync(reconcile: &Reconcile<'_>, mut wanted: Value) -> Result<Result<bool, Reason>> {
    wanted["metadata"]["annotations"][APPLIED_HASH] = hash(&wanted).into();
    let object: DynamicObject = serde_json::from_value(wanted.clone())?;
    let kind = ApiResource::from_gvk(&GroupVersionKind::try_from(object.types.clone().unwrap_or_default())?);
    let name = object.name_any();
    let api: Api<DynamicObject> =
        Api::namespaced_with(reconcile.client.clone(), &object.namespace().unwrap_or_default(), &kind);
    match api.get(&name).await {
        Ok(live) if !reconcile.cluster.made(&live.metadata) => return Ok(Err(Reason::name_taken(&kind.kind, &name))),
        Ok(live) if live.metadata.deletion_timestamp.is_some() => return Ok(Ok(true)),
        Ok(live) if covers(&serde_json::to_value(&live)?, &wanted) => return Ok(Ok(false)),
        Ok(_) => {}
        Err(kube::Error::Api(status)) if status.code == 404 => {}
        Err(error) => return Err(error.into()),
    }
    match api.patch(&name, &PatchParams::apply(OPERATOR).force(), &Patch::Apply(wanted)).await {
        Ok(_) => Ok(Ok(true)),
        Err(kube::Error::Api(status)) if status.code == 404 => {
            let message = format!("this Kubernetes cluster has no {} of {}", kind.kind, kind.api_version);
            Ok(Err(Reason::new("KindMissing", message)))
        }
        Err(kube::Error::Api(status)) if matches!(status.code, 400 | 403 | 422) => {
            Ok(Err(Reason::new("Refused", format!("Kubernetes refused the {} {name}: {}", kind.kind, status.message))))
        }
        Err(error) => Err(error.into()),
    }
}

/// Whether `live` has all that `wanted` sets. It may have more, from defaults and from other controllers.
///
/// Resources are left to the hash: the API server normalises quantities, and GKE Autopilot rewrites them.
fn covers(live: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => fields.iter().all(|(key, value)| key == "resources" || covers(&live[key], value)),
        Value::Array(items) => {
            items.iter().all(|item| live.as_array().is_some_and(|live| live.iter().any(|other| covers(other, item))))
        }
        Value::String(text) if text.is_empty() => live.is_null() || live == wanted,
        Value::Null => true,
        _ => live == wanted,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::covers;

    #[test]
    fn defaults_sidecars_and_rewritten_resources_are_not_drift() {
        let wanted = json!({"volumes": [], "containers": [{"image": "a", "resources": {"requests": {"cpu": "50m"}}}]});
        let rewritten = json!({"image": "a", "stdin": false, "resources": {"requests": {"cpu": "500m"}}});
        assert!(covers(&json!({"dnsPolicy": "Default", "containers": [{"image": "mesh"}, rewritten]}), &wanted));
    }

    #[test]
    fn a_changed_or_missing_value_is_drift() {
        let wanted = json!({"replicas": 4, "containers": [{"image": "a"}]});
        assert!(!covers(&json!({"replicas": 2, "containers": [{"image": "a"}]}), &wanted));
        assert!(!covers(&json!({"replicas": 4, "containers": [{"image": "b"}]}), &wanted));
        assert!(!covers(&json!({"replicas": 4}), &wanted));
    }
}
