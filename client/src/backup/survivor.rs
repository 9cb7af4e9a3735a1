//! A backup from what is left of a network with eras that has lost more clusters than it can.
//!
//! Which batches of an era execute is for a majority of the clusters to say, and that is gone. So nothing is replayed:
//! this takes the snapshot of the cluster that has executed most. All clusters execute the same rounds, so it holds
//! what every other one has executed.

use std::sync::Arc;

use futures::future::join_all;
use hamava_protocol::{Membership, Round};
use tokio::io::AsyncWrite;
use tokio::task::JoinSet;

use super::download::Download;
use super::holders::Holders;
use super::{Error, Salvaged};
use crate::Consistency;
use crate::Error::{Rejected, Unavailable};
use crate::admin::Admin;
use crate::session::{Freshness, Session};

pub(super) async fn salvage(admin: &Admin, lost: &[String], sink: impl AsyncWrite + Unpin) -> Result<Salvaged, Error> {
    let (client, home) = (admin.client(), admin.client().session());
    let directory = client.directory(Consistency::Local).await?;
    let listed: Vec<_> = directory.seats.into_iter().filter(|it| it.last.is_none()).map(|it| it.membership).collect();
    // The directory does not follow the members of a suspended cluster.
    let proofs = join_all(listed.iter().map(|cluster| admin.verified_membership_of(cluster))).await;
    let newest = listed.iter().zip(&proofs).map(|(listed, proof)| proof.as_ref().map_or(listed, |it| it.newest()));
    let clusters: Vec<Membership> = newest.cloned().collect();
    let mut holders = Holders::new(home.identity.clone(), home.network);
    holders.check_lost(&clusters, lost).await?;
    if client.directory(Consistency::Linearizable).await.is_ok() {
        let advice = "take a backup without --lost, or drop a lost cluster with `hamava cluster remove`";
        return Err(Rejected(format!("the network still serves without {}; {advice}", lost.join(", "))).into());
    }

    let (mut silent, mut candidates) = (Vec::new(), Vec::new());
    for (cluster, proof) in clusters.iter().zip(proofs) {
        let progress = holders.progress(cluster, Round(u64::MAX)).await;
        if !lost.contains(&cluster.name) {
            progress.check_heard(cluster)?;
            silent.extend(progress.silent);
        }
        candidates.extend(progress.executed.zip(proof.ok()));
    }
    let best = candidates.into_iter().max_by_key(|(round, it)| (*round, it.newest().cluster == home.cluster()));
    let (round, best) = best.ok_or_else(|| Unavailable("no cluster has enough replicas left for a snapshot".into()))?;
    let (name, mut tasks) = (best.newest().name.clone(), JoinSet::new());
    let session = if best.newest().cluster == home.cluster() {
        home.clone()
    } else {
        let session = Arc::new(Session::new(home.config.clone(), home.identity.clone(), best));
        session.start(&mut tasks);
        session
    };
    let download = Download::begin(&session, Freshness::AtLeast(round)).await?;
    let gap = download.manifest().round.next();
    let summary = super::write(admin, download, lost.to_vec(), sink).await?;
    Ok(Salvaged { summary, gap, silent, snapshot_of: Some(name) })
}
