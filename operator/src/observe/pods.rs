//! What Kubernetes says of each replica's pod, and what the replica says of itself.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use k8s_openapi::api::core::v1::{ContainerState, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use crate::cache::Cache;
use crate::names::{Component, TEMPLATE_HASH};
use crate::{plan, replica_client};

/// A new pod is unschedulable for a moment while its volume is made.
const SCHEDULING_GRACE: Duration = Duration::from_secs(30);

/// Asks all pods at once. `template` is the hash of an up-to-date pod, if it is known.
pub async fn observe(
    pods: &BTreeMap<usize, Pod>,
    template: Option<&str>,
    cache: &mut Cache,
) -> BTreeMap<usize, plan::Pod> {
    let reports = join_all(pods.values().map(replica_client::report)).await;
    let examined = pods.iter().zip(reports).map(|((&ordinal, pod), report)| {
        let stamp = pod.annotations().get(TEMPLATE_HASH).map(String::as_str);
        let examined = plan::Pod {
            running: state(pod).and_then(|state| state.running.as_ref()?.started_at.as_ref()).map(age),
            terminating: pod.metadata.deletion_timestamp.is_some(),
            outdated: template.is_some() && stamp != template,
            failure: failure(pod),
            unchanged: cache.unchanged(ordinal, pod.uid(), report.as_ref()),
            report,
        };
        (ordinal, examined)
    });
    examined.collect()
}

fn state(pod: &Pod) -> Option<&ContainerState> {
    let containers = pod.status.as_ref()?.container_statuses.as_ref()?;
    containers.iter().find(|container| container.name == Component::Replica.as_str())?.state.as_ref()
}

fn failure(pod: &Pod) -> Option<String> {
    if let Some(waiting) = state(pod).and_then(|state| state.waiting.as_ref()) {
        return match waiting.reason.as_deref()? {
            "ContainerCreating" | "PodInitializing" => None,
            // The kubelet alternates between these, which is no news.
            "ErrImagePull" | "ImagePullBackOff" => Some("its image cannot be pulled".into()),
            "CrashLoopBackOff" => Some("it keeps exiting, and its log says why".into()),
            reason => Some(format!("{reason}: {}", waiting.message.as_deref().unwrap_or_default())),
        };
    }
    let conditions = pod.status.as_ref()?.conditions.as_ref()?;
    let refusal = conditions.iter().find(|condition| condition.reason.as_deref() == Some("Unschedulable"))?;
    refusal
        .message
        .clone()
        .filter(|_| pod.metadata.creation_timestamp.as_ref().is_some_and(|t| age(t) > SCHEDULING_GRACE))
}

fn age(time: &Time) -> Duration {
    Timestamp::now().duration_since(time.0).try_into().unwrap_or_default()
}
