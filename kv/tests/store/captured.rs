//! What the members of one captured cluster can do to leases, in a network of several.

use std::time::Duration;

use hamava_kv::*;
use hamava_protocol::{Application, Epoch, NoticeSender, Time, Version, codec};

use crate::Replica;
use crate::leases::member;

const ID: LeaseId = 7;
const TTL_MILLIS: u64 = 60_000;

fn sender(cluster: u64, epoch: u64, seed: u8) -> NoticeSender {
    NoticeSender { clusters: 2, epoch: Epoch(epoch), ..member(cluster, seed) }
}

/// Says that the first or a later life of the lease has run out.
fn expired(renewal: u64) -> Vec<u8> {
    codec::encode(&vec![(ID, renewal)])
}

fn reading(millis: u64) -> Vec<u8> {
    codec::encode(&(Vec::<(LeaseId, u64)>::new(), millis))
}

impl Replica {
    fn with_lease() -> Self {
        let mut replica = Self::at(Version::V2);
        replica.execute(Command::Grant(Lease { id: ID, ttl: 60 })).unwrap();
        replica
    }

    /// Every member of cluster 1 says `notice`, in several epochs.
    fn hear_captured(&mut self, notice: &[u8]) {
        for epoch in 0..3 {
            (0..4).for_each(|seed| self.hear(sender(1, epoch, seed), notice));
        }
    }

    /// A restart forgets the lease's timer, so that only the lease clock tells its age.
    fn millis_left_by_the_clock(&mut self) -> u64 {
        let now = Time(Duration::ZERO);
        self.restart();
        self.application.tick(now, false);
        self.application.estimate(&codec::encode(&Query::Lease { id: ID, keys: false }), now)
    }
}

#[test]
fn a_lease_ends_only_when_enough_members_of_a_second_cluster_agree() {
    let mut replica = Replica::with_lease();
    replica.hear_captured(&expired(1));
    for liar in [sender(2, 0, 10), sender(2, 0, 10), sender(2, 1, 11), sender(3, 0, 20)] {
        replica.hear(liar, &expired(1));
    }
    assert_eq!(replica.usage().leases, 1);
    replica.restart();
    replica.hear(sender(2, 1, 12), &expired(1));
    assert_eq!(replica.usage().leases, 0);
}

#[test]
fn a_renewal_clears_what_a_cluster_has_agreed_on() {
    let mut replica = Replica::with_lease();
    (10..12).for_each(|seed| replica.hear(sender(2, 0, seed), &expired(1)));
    replica.execute(Command::Renew(ID)).unwrap();
    (1..=2).for_each(|renewal| replica.hear_captured(&expired(renewal)));
    assert_eq!(replica.usage().leases, 1);
    (10..12).for_each(|seed| replica.hear(sender(2, 0, seed), &expired(2)));
    assert_eq!(replica.usage().leases, 0);
}

#[test]
fn the_lease_clock_moves_only_as_far_as_a_second_cluster_has_reached() {
    let mut replica = Replica::with_lease();
    for _ in 0..40 {
        replica.hear_captured(&reading(u64::MAX));
        replica.hear(sender(2, 0, 10), &reading(u64::MAX));
        replica.hear(sender(3, 0, 20), &reading(u64::MAX));
    }
    assert_eq!(replica.millis_left_by_the_clock(), TTL_MILLIS);
    for second in 1..=10 {
        replica.hear_captured(&reading(u64::MAX));
        (10..12).for_each(|seed| replica.hear(sender(2, 0, seed), &reading(second * 1000)));
    }
    // The lease gets two seconds more, since a reading may have been that far ahead when it began.
    assert_eq!(replica.millis_left_by_the_clock(), TTL_MILLIS - 10_000 + 2000);
}
