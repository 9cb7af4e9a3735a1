//! `hamava dev cut` and `hamava dev mend`. Each child reads from its standard input which replicas it cannot reach.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, Read};

use anyhow::{Result, ensure};
use tokio::sync::watch;

use super::plan::{Cluster, Plan};
use crate::connection::no_cluster;

/// What starts a line for a child. The addresses follow, with spaces between them.
const PREFIX: &str = "cut:";
const MAX_LINE_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Cuts {
    /// Each pair of clusters, in both orders.
    pairs: BTreeSet<(String, String)>,
    /// The newest line for the processes of each cluster.
    lines: BTreeMap<String, watch::Sender<String>>,
}

impl Cuts {
    pub(super) fn cut(&mut self, plan: &Plan, [a, b]: [String; 2]) -> Result<String> {
        for name in [&a, &b] {
            ensure!(plan.cluster(name).is_some(), no_cluster(name, plan.clusters.iter().map(|it| &it.name)));
        }
        ensure!(a != b, "a cut lies between two clusters, and {a} is named twice");
        let account = format!("Nothing passes between {a} and {b}.");
        self.pairs.extend([(a.clone(), b.clone()), (b, a)]);
        self.update(plan);
        Ok(account)
    }

    pub(super) fn mend(&mut self, plan: &Plan) -> String {
        self.pairs.clear();
        self.update(plan);
        "Traffic passes between all clusters.".into()
    }

    /// Extends the cuts to new replicas, and forgets those of clusters that are gone.
    pub(super) fn update(&mut self, plan: &Plan) {
        self.pairs.retain(|(a, b)| plan.cluster(a).and(plan.cluster(b)).is_some());
        self.lines.retain(|name, _| plan.cluster(name).is_some());
        for Cluster { name, .. } in &plan.clusters {
            let others = self.pairs.iter().filter(|(a, _)| a == name).filter_map(|(_, b)| plan.cluster(b));
            let addresses: Vec<String> = others.flat_map(Cluster::seeds).collect();
            self.lines.entry(name.clone()).or_default().send_replace(format!("{PREFIX}{}\n", addresses.join(" ")));
        }
    }

    /// What a process of `cluster` is to be told, now and later.
    pub(super) fn subscribe(&mut self, cluster: &str) -> watch::Receiver<String> {
        self.lines.entry(cluster.into()).or_default().subscribe()
    }
}

/// In a child: applies each line of standard input, until that ends.
pub(crate) fn follow_cuts() {
    let mut line = Vec::new();
    while io::stdin().lock().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).is_ok_and(|read| read > 0) {
        if let Some(addresses) = String::from_utf8_lossy(&line).strip_prefix(PREFIX) {
            hamava_net::cuts::set(addresses.split_whitespace().map(String::from).collect());
        }
        line.clear();
    }
}

#[cfg(test)]
mod tests {
    use hamava_protocol::Engine;

    use super::*;
    use crate::dev::spec::Clusters;

    #[test]
    fn a_cut_covers_later_replicas_and_ends_with_its_cluster() {
        let (mut plan, mut cuts) =
            (Plan::new(&Clusters::default(), Engine::HotStuff, 8, 7100).unwrap(), Cuts::default());
        let (us, asia) = (cuts.subscribe("us"), cuts.subscribe("asia"));
        cuts.cut(&plan, ["eu".into(), "us".into()]).unwrap();
        plan.grow("eu", 5).unwrap();
        cuts.update(&plan);
        assert_eq!(*us.borrow(), format!("cut:{}\n", plan.cluster("eu").unwrap().seeds().join(" ")));
        assert_eq!(*asia.borrow(), "cut:\n");

        plan.clusters.retain(|cluster| cluster.name != "eu");
        cuts.update(&plan);
        plan.add_cluster("eu", Engine::HotStuff).and_then(|()| plan.grow("eu", 4)).unwrap();
        cuts.update(&plan);
        assert_eq!(*us.borrow(), "cut:\n");
    }
}
