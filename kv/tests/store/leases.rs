//! Leases under honest and lying members.

use std::time::Duration;

use bytes::Bytes;
use hamava_kv::*;
use hamava_protocol::{Application, ClusterId, Epoch, NoticeSender, SecretKey, Time, codec};

use crate::Replica;

const ID: LeaseId = 7;

pub fn member(cluster: u64, seed: u8) -> NoticeSender {
    NoticeSender {
        clusters: 1,
        key: SecretKey::from_seed([seed; 32]).public(),
        cluster: ClusterId(cluster),
        epoch: Epoch(0),
        needed: 2,
    }
}

fn at(millis: u64) -> Time {
    Time(Duration::from_millis(millis))
}

impl Replica {
    /// A store with one key on a lease of five seconds that began at time zero.
    fn leased() -> Self {
        let mut replica = Self::default();
        replica.execute(Command::Grant(Lease { id: ID, ttl: 5 })).unwrap();
        replica.execute(Command::Put(Put { lease: Some(ID), ..Put::new("k", "v") })).unwrap();
        replica.application.tick(at(0), false);
        replica
    }

    pub fn hear(&mut self, from: NoticeSender, notice: &[u8]) {
        self.round(|application, state| application.notice(state, from, notice).unwrap());
    }

    /// Ticks through a span, with a round after each notice if the network is `up`. Returns the first that names a lease.
    fn run(&mut self, millis: std::ops::Range<u64>, up: bool) -> Option<(u64, Bytes)> {
        millis.step_by(100).find_map(|now| {
            let notice = self.application.tick(at(now), false)?;
            if up {
                self.bundle(&[]);
            }
            (notice.len() > 4).then_some((now, notice))
        })
    }

    fn holds_lease(&self) -> bool {
        assert_eq!(self.usage().keys, self.usage().leases);
        self.usage().leases == 1
    }
}

#[test]
fn a_lease_ends_when_enough_members_of_one_cluster_say_so() {
    let mut replica = Replica::leased();
    assert_eq!(replica.application.estimate(&codec::encode(&Query::Lease { id: ID, keys: false }), at(1500)), 3500);
    let (when, notice) = replica.run(0..9000, true).unwrap();
    assert_eq!(when, 5100);
    for liar in [member(1, 1), member(1, 1), member(2, 2), member(3, 3)] {
        replica.hear(liar, &notice);
        replica.hear(liar, b"nonsense");
    }
    assert!(replica.holds_lease());
    assert_eq!(replica.run(5200..9000, true), Some((7200, notice.clone())), "a notice may be lost, so it is repeated");
    replica.hear(member(2, 4), &notice);
    assert!(!replica.holds_lease());
    assert!((7300..20_000).step_by(100).all(|now| replica.application.tick(at(now), false).is_none()));
}

#[test]
fn a_notice_does_not_outlast_the_life_that_it_names() {
    let regrant = [Command::Revoke(ID), Command::Grant(Lease { id: ID, ttl: 5 })];
    for new_life in [&[Command::Renew(ID)][..], &regrant] {
        let mut replica = Replica::leased();
        let (_, notice) = replica.run(0..9000, true).unwrap();
        replica.hear(member(1, 1), &notice);
        replica.bundle(new_life);
        replica.hear(member(1, 2), &notice);
        replica.hear(member(1, 3), &notice);
        assert_eq!(replica.usage().leases, 1);
        assert_eq!(replica.run(5200..20_000, true).unwrap().0, 10_300);
    }
}

#[test]
fn a_leader_that_is_always_slow_cannot_keep_a_lease() {
    let mut replica = Replica::leased();
    let named = (0..10).find_map(|turn| {
        replica.bundle(&[]);
        replica.run(turn * 4000..(turn + 1) * 4000, false)
    });
    assert!(named.is_some_and(|(when, _)| when < 30_000));
}

#[test]
fn the_store_picks_distinct_positive_ids() {
    let mut replica = Replica::default();
    assert!(replica.bundle(&vec![Command::Grant(Lease { id: 0, ttl: 60 }); 1000]).iter().all(Result::is_ok));
    let Ok(Answer::Leases { ids, .. }) = replica.query(Query::Leases) else { panic!("no leases") };
    assert_eq!(ids.iter().filter(|id| **id > 0).count(), 1000);
}
