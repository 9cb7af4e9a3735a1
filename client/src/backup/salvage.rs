//! A backup from the survivors of a region that is lost for good. `survivor.rs` has the same for eras.
//!
//! Without eras, a round needs every cluster, so the survivors stand still at the first round whose lost batch nobody
//! holds: the gap. They may differ in how close to it they have come. This takes one cluster's snapshot, and executes
//! on it every certified batch that any replica holds, with an empty batch for each that is missing from the gap on.
//!
//! A write that a surviving cluster acknowledged was executed by `f + 1` of its members, each of which holds that
//! whole round and those before it. While at most `f` of them are faulty or silent, the result holds the write.

use std::time::Duration;

use hamava_kv::KvApplication;
use hamava_protocol::codec::decode;
use hamava_protocol::execution::Executor;
use hamava_protocol::storage::{StorageError, Store};
use hamava_protocol::wire::Chunk;
use hamava_protocol::{Config, Membership, Round, Snapshot};
use tokio::io::AsyncWrite;
use tokio::time::{Instant, sleep};

use super::download::Download;
use super::holders::Holders;
use super::{Error, Summary, Writer};
use crate::Error::Unavailable;
use crate::admin::Admin;
use crate::session::Freshness;

/// The pause before asking again for a batch that a surviving cluster still owes.
const PAUSE: Duration = Duration::from_millis(200);

/// What came of a salvage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Salvaged {
    /// The backup.
    pub summary: Summary,
    /// The first round for which a lost cluster's batch was not found.
    pub gap: Round,
    /// The replicas of surviving clusters that could not be asked.
    pub silent: Vec<String>,
    /// With eras, the cluster whose snapshot this is. Nothing from the gap on is in it then.
    pub snapshot_of: Option<String>,
}

/// Writes the last state that the network can reach without the clusters named `lost`, which must be fenced off.
/// It only reads from the network. `scratch` must be empty, and comes to hold the whole state.
pub async fn salvage(
    admin: &Admin,
    lost: &[String],
    scratch: &mut dyn Store,
    sink: impl AsyncWrite + Unpin,
) -> Result<Salvaged, Error> {
    let (session, mut application) = (admin.client().session(), KvApplication::default());
    admin.client().router().surveyed().await;
    if admin.client().fails_over() {
        return super::survivor::salvage(admin, lost, sink).await;
    }
    copy(Download::begin(session, Freshness::AtLeast(Round(0))).await?, scratch).await?;
    let executor = Executor::open(&admin.membership_proof().0.genesis, scratch, &mut application)?;
    let executor = executor.ok_or_else(|| StorageError::Damaged("the snapshot names no round".into()))?;
    // The cluster may have been too slow to say so before.
    if executor.survival().roster.is_some() {
        return super::survivor::salvage(admin, lost, sink).await;
    }
    let holders = Holders::new(session.identity.clone(), session.network);
    let mut replay = Replay { lost, since: executor.round(), executor, application, holders };
    replay.holders.check_lost(&replay.clusters(), lost).await?;
    let gap = replay.run(scratch, session.config.timeout).await?;
    let silent = replay.check_survivors(gap).await?;

    let mut snapshot = Snapshot::new(replay.executor.round(), scratch.freeze(), Config::default().chunk_bytes);
    let manifest = loop {
        match snapshot.manifest() {
            Some(manifest) => break manifest.clone(),
            None => snapshot.hash_next()?,
        }
    };
    let mut writer = Writer::begin(sink, super::label(admin, manifest, lost.to_vec()), admin.key()).await?;
    for chunk in (0..).map_while(|index| snapshot.chunk(index).transpose()) {
        writer.write(&chunk?).await?;
    }
    Ok(Salvaged { summary: writer.finish().await?, gap, silent, snapshot_of: None })
}

async fn copy(mut download: Download, store: &mut dyn Store) -> Result<(), Error> {
    while let Some(bytes) = download.next().await? {
        let chunk: Chunk = decode(&bytes).map_err(|_| crate::Error::unreadable_answer())?;
        store.apply(chunk.into_iter().map(|(key, value)| (key, Some(value))).collect())?;
    }
    Ok(())
}

/// The rounds after a snapshot, executed outside the network.
struct Replay<'a> {
    lost: &'a [String],
    /// The snapshot's round.
    since: Round,
    executor: Executor,
    application: KvApplication,
    holders: Holders,
}

impl Replay<'_> {
    fn is_lost(&self, cluster: &Membership) -> bool {
        self.lost.contains(&cluster.name)
    }

    /// The clusters that have rounds to come.
    fn clusters(&self) -> Vec<Membership> {
        let entries = self.executor.directory().seats.iter();
        let staying = entries.filter(|entry| entry.last.is_none_or(|last| last > self.executor.round()));
        staying.map(|entry| entry.membership.clone()).collect()
    }

    /// Executes all that can be found, and returns the gap.
    async fn run(&mut self, store: &mut dyn Store, timeout: Duration) -> Result<Round, Error> {
        let (mut gap, mut ended) = (None, Vec::new());
        let mut deadline = Instant::now() + timeout;
        loop {
            let round = self.executor.round().next();
            let entries = self.executor.directory().seats_in(round).map(|entry| entry.membership.clone());
            let mut due: Vec<Membership> = entries.filter(|cluster| !ended.contains(&cluster.cluster)).collect();
            self.holders.connect(&due).await;
            let batches = self.holders.batches(&due, round).await;
            due.retain(|cluster| !batches.iter().any(|certified| certified.batch.cluster == cluster.cluster));
            gap = gap.or(due.iter().any(|cluster| self.is_lost(cluster)).then_some(round));
            match (gap, due.first()) {
                (Some(gap), _) if batches.is_empty() => return Ok(gap),
                // The survivors can still complete this round and acknowledge its writes, so it must not be guessed.
                (None, Some(late)) if Instant::now() >= deadline => {
                    let cause = format!("cluster {} has not certified round {round}; is it lost too?", late.name);
                    return Err(Unavailable(cause).into());
                }
                (None, Some(_)) => sleep(PAUSE).await,
                _ => {
                    self.executor.execute(store, &mut self.application, &batches)?;
                    ended.extend(due.iter().map(|cluster| cluster.cluster));
                    deadline = Instant::now() + timeout;
                }
            }
        }
    }

    /// Checks that enough of each surviving cluster was asked, and returns the names of the others.
    async fn check_survivors(&mut self, gap: Round) -> Result<Vec<String>, crate::Error> {
        let (clusters, mut silent) = (self.clusters(), Vec::new());
        self.holders.connect(&clusters).await;
        for cluster in clusters.iter().filter(|cluster| !self.lost.contains(&cluster.name)) {
            let (name, progress) = (&cluster.name, self.holders.progress(cluster, self.since).await);
            progress.check_heard(cluster)?;
            if progress.executed >= Some(gap) {
                return Err(Unavailable(format!("cluster {name} still executes rounds; fence the lost region off")));
            }
            silent.extend(progress.silent);
        }
        Ok(silent)
    }
}
