//! The watch loop, and one pass over one cluster.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1::Pod;
use kube::core::{DeserializeGuard, PartialObjectMeta};
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};

use crate::crd::HamavaCluster;
use crate::memory::Memory;
use crate::metrics::Metrics;
use crate::names::CLUSTER_LABEL;
use crate::plan::{Reason, Step};
use crate::{apply, observe, plan, status};

/// Replicas change without Kubernetes noticing, so even a cluster at rest is looked at this often.
const AT_REST: Duration = Duration::from_secs(10);
const WHEN_BLOCKED: Duration = Duration::from_secs(3);
const WHILE_WORKING: Duration = Duration::from_secs(1);
/// Gathers the changes of many pods into one pass, and paces the passes that a write of the status sets off.
const DEBOUNCE: Duration = Duration::from_millis(200);
/// A step fails now and then when it races with the replicas. Only one that keeps failing is worth a warning.
const FAILURES_TO_REPORT: u32 = 3;

/// One object that cannot be parsed must not end the watch of all.
pub type Guarded = DeserializeGuard<HamavaCluster>;

struct Shared {
    client: Client,
    image: String,
    metrics: Arc<Metrics>,
    memories: Mutex<HashMap<(String, String), Memory>>,
}

/// What one pass works with.
pub struct Pass<'a> {
    /// The Kubernetes API.
    pub client: &'a Client,
    /// The cluster, freshly read.
    pub cluster: &'a HamavaCluster,
    /// The image of its pods.
    pub image: &'a str,
}

impl Pass<'_> {
    /// The objects of one kind in the cluster's namespace.
    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        scoped(self.client, self.cluster.namespace().as_deref())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
struct Failure(anyhow::Error);

/// The objects of one kind in `namespace`, or in all.
pub fn scoped<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
{
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

/// Reconciles for ever.
pub async fn run(client: Client, namespace: Option<String>, image: String, metrics: Arc<Metrics>) {
    let namespace = namespace.as_deref();
    let ours = || watcher::Config::default().labels(CLUSTER_LABEL);
    Controller::new(scoped::<Guarded>(&client, namespace), watcher::Config::default())
        .watches(scoped::<PartialObjectMeta<StatefulSet>>(&client, namespace), ours(), cluster_of)
        .watches(scoped::<PartialObjectMeta<Deployment>>(&client, namespace), ours(), cluster_of)
        .watches(scoped::<PartialObjectMeta<Pod>>(&client, namespace), ours(), cluster_of)
        .with_config(controller::Config::default().concurrency(32).debounce(DEBOUNCE))
        .run(
            reconcile,
            |_, _, _| Action::requeue(WHEN_BLOCKED),
            Arc::new(Shared { client, image, metrics: metrics.clone(), memories: Mutex::default() }),
        )
        .for_each(async |result| match result {
            Err(controller::Error::ReconcilerFailed(error, cluster)) => {
                tracing::warn!(%cluster, %error, "a pass failed")
            }
            Err(controller::Error::QueueError(error)) => tracing::warn!(%error, "a watch failed"),
            _ => {}
        })
        .await;
}

fn cluster_of<K: Resource>(object: K) -> Option<ObjectRef<Guarded>> {
    Some(ObjectRef::new(object.labels().get(CLUSTER_LABEL)?).within(&object.namespace()?))
}

async fn reconcile(cached: Arc<Guarded>, shared: Arc<Shared>) -> Result<Action, Failure> {
    let _timer = shared.metrics.duration.start_timer();
    let key = (cached.namespace().unwrap_or_default(), cached.name_any());
    let mut memory = shared.memories().remove(&key).filter(|memory| memory.uid == cached.uid()).unwrap_or_default();
    memory.uid = cached.uid();
    let result = visit(&shared, &key.0, &key.1, &mut memory).await;
    shared.metrics.reconciliations.with_label_values(&[if result.is_ok() { "ok" } else { "error" }]).inc();
    if let Ok(None) = result {
        shared.metrics.forget(&key.0, &key.1);
    } else {
        shared.memories().insert(key, memory);
    }
    Ok(result.map_err(Failure)?.map_or_else(Action::await_change, Action::requeue))
}

impl Shared {
    fn memories(&self) -> MutexGuard<'_, HashMap<(String, String), Memory>> {
        self.memories.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Returns when to come back, unless the cluster is gone.
async fn visit(shared: &Shared, namespace: &str, name: &str, memory: &mut Memory) -> Result<Option<Duration>> {
    // The watch's copy may predate this operator's last write.
    let api = scoped::<Guarded>(&shared.client, Some(namespace));
    let Some(object) = api.get_opt(name).await? else { return Ok(None) };
    if object.meta().deletion_timestamp.is_some() {
        if !apply::finalizer::is_held(&object) {
            return Ok(None);
        }
        // The pods and Secrets are going too, so there is nothing left to leave the network with.
        if observe::namespace_is_terminating(&shared.client, namespace).await? {
            tracing::warn!(namespace, name, "deleted with its namespace, so it could not leave its network");
            return apply::finalizer::release(&api, object.meta()).await.map(|()| None);
        }
    }
    match &object.0 {
        Ok(cluster) => {
            let image = cluster.spec.image.as_deref().unwrap_or(&shared.image);
            pass(&Pass { client: &shared.client, cluster, image }, memory, &shared.metrics).await
        }
        Err(invalid) => status::unreadable(&shared.client, invalid).await.map(|()| Some(AT_REST)),
    }
}

async fn pass(pass: &Pass<'_>, memory: &mut Memory, metrics: &Metrics) -> Result<Option<Duration>> {
    let cluster = pass.cluster;
    apply::finalizer::hold(&pass.api(), cluster.meta()).await?;
    let seen = observe::observe(pass, memory).await?;
    let mut plan = plan::plan(&seen.facts);
    let mut problems = seen.problems.clone();
    if !cluster.spec.paused && !matches!(plan.step, Step::Dismantle(_)) {
        let changed = apply::objects(pass, &seen, plan.size, &mut problems).await?;
        if changed && plan.step == Step::Rest {
            plan.step = Step::Wait(Reason::new("Applying", "bringing the cluster's objects up to date"));
        }
    }
    let doing = plan.step.reason(&seen.facts);
    let result = apply::step(pass, &seen, &plan.step, memory).await;
    memory.failures = if result.is_ok() { 0 } else { memory.failures.saturating_add(1) };
    if result.is_ok() && !matches!(plan.step, Step::Wait(_) | Step::Blocked(_) | Step::Rest) {
        metrics.steps.with_label_values(&[doing.code]).inc();
    }
    match (&plan.step, &result) {
        (Step::Blocked(reason), _) => problems.insert(0, reason.clone()),
        (_, Err(error)) if memory.failures >= FAILURES_TO_REPORT => {
            problems.push(Reason::new("StepFailed", format!("{}: {error:#}", doing.message)));
        }
        // These say nothing about readiness.
        (Step::Dismantle(_) | Step::NotePeers(_), Ok(())) => {
            status::announce(pass.client, cluster.object_ref(&()), &doing, false).await;
            return Ok(matches!(plan.step, Step::NotePeers(_)).then_some(Duration::ZERO));
        }
        _ => {}
    }

    let status = status::build(cluster, &seen, &plan.step, &problems);
    let facts = &seen.facts;
    let scaling = facts.deleting || status.members != cluster.spec.replicas || facts.pods.len() != facts.desired;
    metrics.record(&cluster.namespace().unwrap_or_default(), &facts.name, cluster.spec.replicas, &status, scaling);
    status::publish(pass.client, cluster.object_ref(&()), cluster.status.as_ref(), &status).await?;
    result?;
    Ok(Some(match plan.step {
        Step::Rest => AT_REST,
        _ if cluster.spec.paused => AT_REST,
        Step::Blocked(_) => WHEN_BLOCKED,
        _ => WHILE_WORKING,
    }))
}
