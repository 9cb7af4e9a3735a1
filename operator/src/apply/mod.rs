//! Carries out a plan.

pub mod finalizer;
mod membership;
mod objects;
mod sync;
mod teardown;
mod volumes;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::PostParams;

pub use objects::objects;

use crate::controller::Pass;
use crate::memory::Memory;
use crate::observe::Observation;
use crate::plan::Step;
use crate::record::Record;

/// Takes one step.
pub async fn step(pass: &Pass<'_>, seen: &Observation, step: &Step, memory: &mut Memory) -> Result<()> {
    match step {
        Step::Found => write_record(pass, seen, membership::found(pass.cluster, seen)?).await,
        Step::Charter => write_record(pass, seen, membership::charter(pass.cluster, seen)?).await,
        Step::Adopt => write_record(pass, seen, membership::adopt(seen)?).await,
        Step::Advance(stage) => write_record(pass, seen, Record { stage: *stage, ..record(seen)?.clone() }).await,
        Step::NotePeers(peers) => {
            write_record(pass, seen, Record { peers: peers.clone(), ..record(seen)?.clone() }).await
        }
        Step::Enroll(replicas) => membership::enroll(seen, replicas).await,
        Step::AddCluster => membership::add_cluster(seen).await,
        Step::RemoveCluster => membership::remove_cluster(seen).await,
        Step::AdmitGateway => write_record(pass, seen, membership::admit_gateway(pass.cluster, seen).await?).await,
        Step::Admit(replicas) => {
            replicas.iter().for_each(|&ordinal| memory.start_over(ordinal));
            membership::admit(pass.cluster, seen, replicas).await
        }
        Step::Dismiss(members) => membership::dismiss(seen, members).await,
        Step::DeleteVolumes(replicas) => teardown::delete_claims(pass, seen, replicas).await,
        Step::Recycle(replicas) => {
            // The claim first, or the pod could come back to the same volume.
            teardown::delete_claims(pass, seen, replicas).await?;
            teardown::delete_pods(pass, seen, replicas).await
        }
        Step::Restart(replicas) => teardown::delete_pods(pass, seen, replicas).await,
        Step::Upgrade(version) => membership::upgrade(seen, *version).await,
        Step::Dismantle(remains) => teardown::dismantle(pass, seen, *remains).await,
        Step::Wait(_) | Step::Blocked(_) | Step::Rest => Ok(()),
    }
}

fn record(seen: &Observation) -> Result<&Record> {
    seen.facts.record.as_ref().context("the cluster has no record")
}

/// Fails if the record has changed since it was observed, so two operators cannot both found a network.
async fn write_record(pass: &Pass<'_>, seen: &Observation, record: Record) -> Result<()> {
    let (api, mut map) = (pass.api::<ConfigMap>(), record.to_config_map(pass.cluster)?);
    map.metadata.resource_version.clone_from(&seen.record_version);
    match seen.record_version {
        Some(_) => api.replace(&pass.cluster.record_name(), &PostParams::default(), &map).await?,
        None => api.create(&PostParams::default(), &map).await?,
    };
    Ok(())
}
