//! The Kubernetes objects of a cluster, kept as the builders make them.

use anyhow::Result;
use hamava_protocol::quorum;
use serde_json::Value;

use super::sync::sync;
use super::volumes;
use crate::controller::Pass;
use crate::observe::Observation;
use crate::plan::Reason;
use crate::record::Stage;
use crate::resources::{budget, deployment, service, service_export, stateful_set};

/// Brings every object up to date, and returns whether any changed. One that is refused does not hold up the rest.
pub async fn objects(pass: &Pass<'_>, seen: &Observation, size: usize, problems: &mut Vec<Reason>) -> Result<bool> {
    let Some(authority) = seen.authority.as_ref().map(|authority| authority.key.public()) else { return Ok(false) };
    let (cluster, facts) = (pass.cluster, &seen.facts);
    let mut changed = volumes::grow(pass, seen, problems).await?;
    let mut wanted: Vec<Value> = vec![service::replicas(cluster)];
    wanted.extend(cluster.spec.advertise.gke.is_some().then(|| service_export::build(cluster)));
    match volumes::template_size(pass, seen).await? {
        Some(volume_size) => wanted.push(stateful_set::build(cluster, pass.image, authority, size, volume_size)),
        None => changed = true,
    }
    // A foreground deletion removes these first, and would wait for ever if they kept coming back.
    if !facts.deleting {
        wanted.extend([
            budget::replicas(cluster, spare(pass, seen)),
            budget::gateway(cluster),
            service::gateway(cluster),
        ]);
        // A gateway that starts before its key is admitted could only refuse.
        let admitted = facts.record.as_ref().filter(|record| record.stage == Stage::Seated).and_then(|r| r.gateway);
        let secrets = seen.gateway.as_ref().filter(|secrets| Some(secrets.key) == admitted);
        wanted.extend(secrets.map(|secrets| deployment::build(cluster, pass.image, authority, &secrets.hash)));
    }
    for object in wanted {
        match sync(pass, object).await? {
            Ok(wrote) => changed |= wrote,
            Err(problem) => problems.push(problem),
        }
    }
    Ok(changed)
}

/// How many replicas may be unready before evictions are refused.
fn spare(pass: &Pass<'_>, seen: &Observation) -> usize {
    let facts = &seen.facts;
    // Under multi-cluster Services a pod is ready as soon as it runs, so the budget itself must count the ill ones.
    let readiness_is_blind = pass.cluster.spec.advertise.gke.is_some();
    match &facts.home {
        Ok(home) if readiness_is_blind => {
            let membership = &home.membership;
            let ill = membership.members.iter().filter(|member| !facts.is_healthy(member, membership));
            membership.faults().saturating_sub(ill.filter(|member| facts.report_of(member).is_some()).count())
        }
        Ok(home) => home.membership.faults(),
        Err(_) if readiness_is_blind && facts.record.is_some() => 0,
        Err(_) => quorum::faults(hamava_protocol::limits::MIN_MEMBERS),
    }
}
