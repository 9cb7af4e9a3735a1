//! Which cluster to use, given the health of each.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use hamava_protocol::wire::Refusal;
use hamava_protocol::{ClusterId, Membership};

use super::health::Health;

/// The cluster that most of `seeds` name, and of those the one that is named first. Whichever cluster answered when
/// the client started, this is the one that its user meant.
pub(super) fn named_by<'a>(seeds: &[String], clusters: impl Iterator<Item = &'a Membership>) -> Option<ClusterId> {
    let rank = |cluster: &Membership| {
        let names = |seed: &String| cluster.members.iter().any(|member| member.address == *seed);
        let first = seeds.iter().position(names)?;
        Some((seeds.iter().filter(|seed| names(seed)).count(), Reverse(first), cluster.cluster))
    };
    clusters.filter_map(rank).max().map(|(_, _, cluster)| cluster)
}

/// The cluster to use next. Findings arrive one at a time, so the first cluster to prove active is taken, and that
/// tends to be the nearest.
pub(super) fn choose(own: ClusterId, current: ClusterId, health: &BTreeMap<ClusterId, Health>) -> ClusterId {
    let rank = |(cluster, health): (&ClusterId, &Health)| {
        let usefulness = match health {
            Health::Active if *cluster == own => 5,
            Health::Active => 4,
            // While an era ends, every cluster waits, and the first to finish is no better than the one in use.
            Health::Waiting | Health::Untested if *cluster == current => 4,
            Health::Waiting => 3,
            // It still answers local reads.
            Health::Refuses(refusal) if *refusal != Refusal::Removed => 2,
            Health::Refuses(_) => 0,
            Health::Unreachable | Health::Untested => 1,
        };
        (usefulness, *cluster == current, *cluster == own, *cluster)
    };
    health.iter().map(rank).max().map_or(current, |(.., cluster)| cluster)
}

#[cfg(test)]
mod tests {
    use hamava_protocol::{Engine, Member, PublicKey};

    use super::Health::*;
    use super::*;

    const OWN: ClusterId = ClusterId(0);
    const SUSPENDED: Health = Refuses(Refusal::Suspended);
    const CUT_OFF: Health = Refuses(Refusal::NoMajority);

    fn next(current: u64, health: [Health; 3]) -> u64 {
        choose(OWN, ClusterId(current), &(0..).map(ClusterId).zip(health).collect()).0
    }

    #[test]
    fn a_client_leaves_its_own_cluster_only_when_that_has_failed() {
        for health in [Untested, Active, Waiting] {
            assert_eq!(next(0, [health, Active, Active]), 0);
        }
        for health in [SUSPENDED, CUT_OFF, Refuses(Refusal::Removed), Unreachable] {
            assert_eq!(next(0, [health, Active, Waiting]), 1);
        }
    }

    #[test]
    fn it_stays_with_another_until_its_own_is_active() {
        for health in [Untested, Waiting, SUSPENDED, Unreachable] {
            assert_eq!(next(1, [health, Active, Active]), 1);
            assert_eq!(next(1, [health, Waiting, Active]), 1);
        }
        assert_eq!(next(1, [Active, Active, Active]), 0);
        assert_eq!(next(1, [SUSPENDED, Unreachable, Active]), 2);
    }

    #[test]
    fn without_an_active_cluster_it_uses_one_that_answers_local_reads() {
        assert_eq!(next(0, [CUT_OFF, Unreachable, CUT_OFF]), 0);
        assert_eq!(next(0, [Unreachable, CUT_OFF, Unreachable]), 1);
        assert_eq!(next(1, [CUT_OFF, Unreachable, CUT_OFF]), 0);
        assert_eq!(next(0, [Unreachable, Untested, Untested]), 0);
    }

    #[test]
    fn the_seeds_name_the_own_cluster_by_number_and_then_by_order() {
        let cluster = |id: u8| {
            let member =
                |n: u8| Member { name: n.to_string(), key: PublicKey([n; 32]), address: format!("c{id}-{n}:1") };
            Membership::new(ClusterId(id.into()), "c".into(), Engine::HotStuff, (0..4).map(member).collect()).unwrap()
        };
        let clusters = [cluster(1), cluster(2)];
        let own = |seeds: &str| named_by(&seeds.split(',').map(Into::into).collect::<Vec<_>>(), clusters.iter());
        assert_eq!(own("c1-0:1,c2-0:1"), Some(ClusterId(1)));
        assert_eq!(own("c1-0:1,c2-0:1,c2-1:1"), Some(ClusterId(2)));
        assert_eq!(own("tunnel:1"), None);
    }
}
