//! The planner against a model of Kubernetes and the replicas, in which everything takes a random time.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

struct World {
    facts: Facts,
    /// The replica on each volume.
    disks: BTreeMap<usize, (PublicKey, Role)>,
    keys_made: usize,
    dice: ChaCha8Rng,
}

impl World {
    fn new(seed: u64) -> Self {
        let disks = (0..4).map(|ordinal| (ordinal, (key(ordinal), Role::Member))).collect();
        Self { facts: at_rest(4), disks, keys_made: 100, dice: ChaCha8Rng::seed_from_u64(seed) }
    }

    fn assert_unneeded(&self, ordinal: usize) {
        let role = self.disks[&ordinal].1;
        assert!(matches!(role, Role::Unenrolled | Role::Left), "eu-{ordinal} goes with the role {role}");
    }

    fn operate(&mut self) {
        let plan = plan(&self.facts);
        self.facts.size = Some(plan.size);
        self.facts.pods.range(plan.size..).for_each(|(&ordinal, _)| self.assert_unneeded(ordinal));
        match plan.step {
            Step::Admit(ordinals) => {
                ordinals.iter().for_each(|ordinal| self.disks.get_mut(ordinal).unwrap().1 = Role::Learner);
            }
            Step::Dismiss(leavers) => {
                // Some of the requests are lost.
                for leaver in leavers.iter().filter(|_| self.dice.random()) {
                    self.facts.home().membership.members.retain(|member| member != leaver);
                    self.disks.values_mut().find(|(key, _)| *key == leaver.key).unwrap().1 = Role::Leaving;
                }
            }
            Step::DeleteVolumes(ordinals) | Step::Recycle(ordinals) => {
                for ordinal in ordinals {
                    self.assert_unneeded(ordinal);
                    self.facts.volumes.insert(ordinal, Volume::Terminating);
                    self.facts.pods.entry(ordinal).and_modify(|pod| pod.terminating = true);
                }
            }
            Step::Wait(_) | Step::Rest => {}
            step => panic!("scaling has no use for {step:?}"),
        }
        assert!(self.facts.home().membership.members.len() >= 4);
    }

    /// Lets one thing happen to one replica.
    fn advance(&mut self, ordinal: usize) {
        let facts = &mut self.facts;
        let wanted = Some(ordinal) < facts.size;
        match facts.pods.get_mut(&ordinal) {
            Some(pod) if pod.terminating => drop(facts.pods.remove(&ordinal)),
            Some(pod) if !wanted => pod.terminating = true,
            Some(_) => match self.disks.get_mut(&ordinal).unwrap() {
                (key, role @ Role::Learner) => {
                    *role = Role::Member;
                    facts.home().membership.members.push(member("eu", ordinal, *key));
                }
                (_, role @ Role::Leaving) => *role = Role::Left,
                _ => {}
            },
            None if facts.volumes.get(&ordinal) == Some(&Volume::Terminating) => {
                facts.volumes.remove(&ordinal);
                self.disks.remove(&ordinal);
            }
            None if wanted => {
                self.keys_made += 1;
                self.disks.entry(ordinal).or_insert((key(self.keys_made), Role::Unenrolled));
                facts.volumes.insert(ordinal, Volume::Bound);
                facts.pods.insert(ordinal, Pod::default());
            }
            None => {}
        }
    }

    fn tick(&mut self) {
        for ordinal in 0..10 {
            if self.dice.random_ratio(1, 3) {
                self.advance(ordinal);
            }
        }
        for (ordinal, it) in &mut self.facts.pods {
            let (key, role) = self.disks[ordinal];
            *it = Pod { terminating: it.terminating, ..pod(key, role) };
        }
        self.operate();
    }
}

#[test]
fn any_sequence_of_sizes_ends_with_members_pods_and_volumes_as_the_spec_asks() {
    for seed in 0..100 {
        println!("seed {seed}");
        let mut world = World::new(seed);
        for _ in 0..8 {
            world.facts.desired = world.dice.random_range(4..=10);
            (0..world.dice.random_range(1..15)).for_each(|_| world.tick());
        }
        (0..120).for_each(|_| world.tick());
        let members = world.facts.home().membership.members.len();
        assert_eq!([members, world.facts.pods.len(), world.facts.volumes.len()], [world.facts.desired; 3]);
        assert_eq!(world.facts.step(), Step::Rest);
    }
}
