//! The lease clock: a replicated count of the time for which leases could be renewed. Version 2 brought it.
//!
//! It carries the age of a lease over restarts and snapshots. While leases exist, each member lets its own reading run
//! on from the clock, and reports it about once a second. The clock moves to what `f + 1` members of each of two clusters
//! have reached, or of the only one. So it never passes the highest reading of a correct member, even if one cluster is
//! captured, and `f` liars cannot hold it back.
//!
//! A correct reading runs no faster than real time, jumps only to the clock, and stays within [`MAX_LEAD`] of it. So
//! the highest one was at most `began + MAX_LEAD` at a renewal, and passes [`end_of`] only once the whole time to live
//! has gone by. An outage adds at most `MAX_LEAD` to any reading, since the clock moves only in rounds.

use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use hamava_protocol::quorum::kth_highest;
use hamava_protocol::storage::{StorageError, Transaction};
use hamava_protocol::{ClusterId, Epoch, NoticeSender, PublicKey, codec};

use super::layout::{self, AGREED, READINGS};

const MAX_LEAD_MILLIS: u64 = 2000;
/// How far a member's reading may be ahead of the clock.
pub const MAX_LEAD: Duration = Duration::from_millis(MAX_LEAD_MILLIS);

/// A member's last report, or what a cluster has agreed on. It is kept until the clock reaches it.
#[derive(BorshSerialize, BorshDeserialize)]
struct Reading {
    cluster: ClusterId,
    epoch: Epoch,
    key: PublicKey,
    millis: u64,
}

/// The reading by which a life of `ttl` that began with the clock at `began` has run out.
pub fn end_of(began: u64, ttl: Duration) -> Duration {
    (Duration::from_millis(began) + MAX_LEAD).saturating_add(ttl)
}

/// Counts a member's reading, and moves `clock` as far as the readings prove.
pub fn report(
    state: &mut Transaction<'_>,
    clock: &mut u64,
    from: NoticeSender,
    millis: u64,
) -> Result<(), StorageError> {
    if millis <= *clock {
        return Ok(());
    }
    let mut readings: Vec<Reading> = layout::get(state, &[READINGS])?.unwrap_or_default();
    let is_replaced = |old: &Reading| old.epoch != AGREED && (old.epoch != from.epoch || old.key == from.key);
    // At most f members lie in any one epoch, but over several epochs there may be more.
    readings.retain(|old| old.cluster != from.cluster || !is_replaced(old));
    let millis = millis.min(clock.saturating_add(MAX_LEAD_MILLIS));
    readings.push(Reading { cluster: from.cluster, epoch: from.epoch, key: from.key, millis });
    let earlier = readings.extract_if(.., |it| (it.cluster, it.epoch) == (from.cluster, AGREED)).last();
    let of_cluster = readings.iter().filter(|reading| reading.cluster == from.cluster).map(|reading| reading.millis);
    let millis = kth_highest(of_cluster, from.needed).max(earlier.map(|it| it.millis)).unwrap_or_default();
    readings.push(Reading { cluster: from.cluster, epoch: AGREED, key: PublicKey::default(), millis });
    let of_clusters = readings.iter().filter(|reading| reading.epoch == AGREED).map(|reading| reading.millis);
    *clock = kth_highest(of_clusters, from.clusters).unwrap_or_default().max(*clock);
    readings.retain(|reading| reading.millis > *clock);
    state.put(vec![READINGS], codec::encode(&readings));
    Ok(())
}
