//! A second path for batches whose usual one is slow or cut. Nothing here bears on safety.
//!
//! A replica subscribes to a cluster's batches at a peer that has had one of them well before it:
//!
//! - at a member of a third cluster from which it had to fetch that batch, because the direct link is cut;
//! - at a follower of that cluster which announced the batch long before it arrived, because the leader holds it back.
//!
//! The peer then sends each batch as it gets it, until the subscription lapses. An announcement causes no fetch, so a
//! leader that sends nothing at all is still replaced by a remote complaint.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::inter_cluster::PendingBatches;
use crate::node::{Context, Throttle};
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::wire::Message;
use crate::{CertifiedBatch, ClusterId, PublicKey, Round, Time, Version};

/// A subscription lapses after this many leader timeouts, so that a path which has healed is used alone again.
const LIFETIME: u32 = 30;
/// How much longer than an announcement each byte of a batch may travel: a link of 5 MB/s.
const PER_BYTE: Duration = Duration::from_nanos(200);

#[derive(Default)]
pub(crate) struct Subscriptions {
    /// Who gets which cluster's batches from this replica, and until when.
    subscribers: BTreeMap<(ClusterId, PublicKey), Time>,
    /// Where this replica has subscribed to each cluster, and when.
    sources: BTreeMap<ClusterId, (PublicKey, Time)>,
    /// Each sender's oldest announcement whose batch has not arrived.
    announced: BTreeMap<(ClusterId, PublicKey), (Round, Time)>,
    last_announced: Round,
    announcing: Throttle,
}

impl Subscriptions {
    /// As one of the `f + 1` members after the leader: tells the other clusters how far ours has come.
    pub fn announce(&mut self, cx: &mut Context, state: &ReplicaState, voter: &Voter) {
        let Some(own) = state.voting_membership().filter(|_| state.version() >= Version::V2) else {
            return;
        };
        let (batches, view) = (state.batches(), voter.view_and_wish(own.epoch).0);
        let tip = batches.get(own.cluster).map_or(Round(0), |queue| queue.tip);
        if tip > self.last_announced
            && own.weak_quorum_members(view.next().0).any(|key| key == cx.me)
            && self.announcing.allows(cx.now, cx.config.retry())
        {
            self.last_announced = tip;
            cx.send(super::remote_receivers(batches, own.cluster, 0), Message::Announce(tip));
        }
    }

    pub fn on_announce(&mut self, now: Time, batches: &PendingBatches, from: PublicKey, round: Round) {
        if let Some(members) = batches.cluster_of(from).filter(|members| batches.lacks(members.cluster, round)) {
            self.announced.entry((members.cluster, from)).or_insert((round, now));
        }
    }

    /// Takes at most `f + 1` subscribers of one cluster to another, which is as many copies as a leader sends.
    pub fn on_subscribe(
        &mut self,
        cx: &Context,
        batches: &PendingBatches,
        own: ClusterId,
        from: PublicKey,
        cluster: ClusterId,
    ) {
        let Some(theirs) = batches.cluster_of(from).filter(|theirs| ![own, cluster].contains(&theirs.cluster)) else {
            return;
        };
        let others = theirs.keys().filter(|key| *key != from && self.subscribers.contains_key(&(cluster, *key)));
        if batches.get(cluster).is_some() && others.count() < theirs.weak_quorum() {
            self.subscribers.insert((cluster, from), cx.now + cx.config.leader_timeout * LIFETIME);
        }
    }

    pub fn on_unsubscribe(&mut self, from: PublicKey, cluster: ClusterId) {
        self.subscribers.remove(&(cluster, from));
    }

    /// Sends a batch that has extended its chain to its subscribers, and subscribes if it was announced long ago.
    pub fn on_batch(&mut self, cx: &mut Context, batches: &PendingBatches, certified: &CertifiedBatch) {
        let CertifiedBatch { batch, seal: proof } = certified;
        let all = (batch.cluster, PublicKey([0; 32]))..=(batch.cluster, PublicKey([u8::MAX; 32]));
        let subscribers: Vec<PublicKey> = self.subscribers.range(all.clone()).map(|((_, key), _)| *key).collect();
        if !subscribers.is_empty() {
            cx.send(subscribers, Message::Inter(certified.clone()));
        }
        let leader = batches.get(batch.cluster).map(|queue| queue.membership.leader(proof.commit.ballot.slot.view).key);
        let allowed_delay = cx.config.grace() + PER_BYTE * u32::try_from(batch.size()).unwrap_or(u32::MAX);
        let met = self.announced.extract_if(all, |_, (round, _)| *round <= batch.round);
        let late = met.filter(|((_, from), (_, at))| Some(*from) != leader && cx.now.since(*at) > allowed_delay);
        // Another announcer than the last gets its turn, since that one has not helped.
        let last = self.sources.get(&batch.cluster).map(|(source, _)| *source);
        if let Some(from) = late.map(|((_, from), _)| from).min_by_key(|from| Some(*from) <= last) {
            self.subscribe(cx, batch.cluster, from);
        }
    }

    /// Subscribes at `from` to the third clusters whose batches this replica had to fetch there.
    pub fn on_fetched(&mut self, cx: &mut Context, state: &ReplicaState, from: PublicKey, clusters: &[ClusterId]) {
        let Some(theirs) = state.batches().cluster_of(from) else {
            return;
        };
        for cluster in clusters.iter().filter(|cluster| ![theirs.cluster, state.cluster()].contains(cluster)) {
            self.subscribe(cx, *cluster, from);
        }
    }

    /// Keeps the subscription to a cluster from lapsing, while the direct link to it is cut.
    pub fn renew(&mut self, cx: &mut Context, cluster: ClusterId) {
        let is_aging = |(_, since): &(PublicKey, Time)| cx.now.since(*since) >= cx.config.leader_timeout * LIFETIME / 2;
        if let Some((source, _)) = self.sources.get(&cluster).copied().filter(is_aging) {
            self.subscribe(cx, cluster, source);
        }
    }

    /// Asks `source` for the batches of `cluster`, in place of whoever sends them now.
    pub fn subscribe(&mut self, cx: &mut Context, cluster: ClusterId, source: PublicKey) {
        if self.sources.get(&cluster).is_some_and(|(_, since)| cx.now.since(*since) < cx.config.leader_timeout) {
            return;
        }
        let previous = self.sources.insert(cluster, (source, cx.now)).map(|(previous, _)| previous);
        cx.send(previous.filter(|previous| *previous != source), Message::Unsubscribe(cluster));
        cx.send([source], Message::Subscribe(cluster));
    }

    /// Forgets what has lapsed, and the replicas and clusters that have left.
    pub fn expire(&mut self, cx: &Context, batches: &PendingBatches) {
        self.subscribers.retain(|(_, key), until| cx.now < *until && batches.cluster_of(*key).is_some());
        self.announced
            .retain(|(cluster, key), (round, _)| batches.lacks(*cluster, *round) && batches.cluster_of(*key).is_some());
        self.sources.retain(|cluster, _| batches.get(*cluster).is_some());
    }
}
