//! The shape of a simulated network.

use hamava_protocol::{Config, Engine, Version, quorum};

use crate::{Attack, SimRng};

/// One cluster at its founding. Its replicas are `<name>-0`, `<name>-1`, ..., and lead in that order.
#[derive(Clone, Debug)]
pub struct ClusterPlan {
    /// Its name.
    pub name: String,
    /// How many replicas it has.
    pub size: usize,
    /// Its engine.
    pub engine: Engine,
    /// The Byzantine replicas by position, at most `f` of them. One may have several attacks.
    pub attacks: Vec<(usize, Attack)>,
}

impl ClusterPlan {
    /// A cluster of correct replicas.
    pub fn new(name: &str, size: usize, engine: Engine) -> Self {
        Self { name: name.into(), size, engine, attacks: Vec::new() }
    }

    /// Makes the replica at `position` Byzantine.
    #[must_use]
    pub fn with(mut self, position: usize, attack: Attack) -> Self {
        self.attacks.push((position, attack));
        self
    }

    /// How many of its replicas are Byzantine.
    pub(crate) fn liars(&self) -> usize {
        (0..self.size).filter(|position| self.attacks.iter().any(|(liar, _)| liar == position)).count()
    }

    pub(crate) fn random(name: &str, size: usize, hostile: bool, rng: &mut SimRng) -> Self {
        let mut cluster = Self::new(name, size, rng.pick(&[Engine::HotStuff, Engine::BftSmart]));
        let most = quorum::faults(size);
        let liars = if !hostile { 0 } else { rng.below(2 * most + 2).min(most) };
        // They matter most as leaders, so they stand early in the order and one after the other.
        let first = rng.pick(&[0, 0, 0, 1, 1, 2, size - 1]);
        let mut attack = rng.pick(&Attack::ALL);
        for position in (first..first + liars).map(|position| position % size) {
            cluster.attacks.push((position, attack));
            if rng.chance(40) {
                attack = rng.pick(&Attack::ALL);
                cluster.attacks.push((position, attack));
            }
        }
        cluster.attacks.dedup();
        cluster
    }
}

/// A network at its founding.
#[derive(Clone, Debug)]
pub struct Plan {
    /// Chooses keys, delays and all else that is left to chance.
    pub seed: u64,
    /// The clusters.
    pub clusters: Vec<ClusterPlan>,
    /// The version that it is founded at.
    pub version: Version,
    /// The window.
    pub window: u64,
    /// For how many rounds a bundle may live.
    pub bundle_lifetime: u64,
    /// Every replica's settings.
    pub config: Config,
    /// By how many percent a replica's clock may run fast or slow.
    pub drift: u64,
    /// Whether messages are encoded and decoded on their way, or passed as they are.
    pub encoded: bool,
    /// Whether nodes leave reads and chunks to other threads, whose results come back late and in any order.
    pub shares_work: bool,
    /// Whether the peers of a process that ends see its links close.
    pub closes_links: bool,
    /// Whether clients first ask only `f + 1` members to evaluate a read.
    pub few_evaluate: bool,
    /// Whether to keep a trace.
    pub traced: bool,
}

impl Plan {
    /// A network with the product's timeouts, small queues, and a log and chunks so small that snapshots are common.
    /// Its leaders do not try the fast path, so that a script can aim at the steps of an engine.
    pub fn new(clusters: impl IntoIterator<Item = ClusterPlan>) -> Self {
        let config = Config {
            retained_rounds: 8,
            chunk_bytes: 512,
            queue_bytes: 64 << 10,
            fast_path: false,
            ..Config::default()
        };
        let clusters = clusters.into_iter().collect();
        Self {
            seed: 0,
            clusters,
            version: Version::LATEST,
            window: 2,
            bundle_lifetime: 256,
            config,
            drift: 0,
            encoded: true,
            shares_work: false,
            closes_links: false,
            few_evaluate: false,
            traced: false,
        }
    }

    /// Draws the choices that apply to every family.
    pub(crate) fn with_options(mut self, rng: &mut SimRng) -> Self {
        self.config.fast_path = rng.chance(70);
        [self.shares_work, self.closes_links, self.few_evaluate] = [(); 3].map(|()| rng.chance(50));
        // Version 1 keeps a slow leader. If its batches are small too, the members' notices can fill them for longer
        // than the few rounds that a seed's bundles live.
        let mut attacks = self.clusters.iter().flat_map(|cluster| &cluster.attacks);
        if self.version == Version::V1 && attacks.any(|(_, attack)| matches!(attack, Attack::DelayProposals(_))) {
            self.config.batch_operations = usize::MAX;
        }
        self
    }

    /// Mostly small networks, since a message costs the same in any, and few replicas meet in more ways.
    pub(crate) fn random(rng: &mut SimRng) -> Self {
        let (count, hostile) = (rng.pick(&[1, 1, 1, 2, 2, 2, 2, 3]), rng.chance(75));
        let clusters = ["eu", "us", "asia"].into_iter().take(count).enumerate().map(|(index, name)| {
            let size = match rng.below(if index == 0 { 20 } else { 60 }) {
                0 => rng.within(8..=13) as usize,
                1..=8 => rng.within(5..=7) as usize,
                _ => 4,
            };
            ClusterPlan::random(name, size, hostile, rng)
        });
        let mut plan = Self::new(clusters);
        plan.seed = rng.roll();
        plan.version = rng.pick(&[Version::V1, Version::V2]);
        plan.window = rng.pick(&[1, 1, 1, 2, 2, 2, 3, 4, 8]);
        plan.bundle_lifetime = plan.window * rng.pick(&[4, 16, 256]);
        plan.config.retained_rounds = rng.pick(&[1, 1, 8, 1000]);
        plan.config.chunk_bytes = rng.pick(&[400, 2000, 1 << 20]);
        plan.config.batch_operations = rng.pick(&[1, 3, usize::MAX]);
        plan.drift = rng.pick(&[0, 1, 25]);
        plan.encoded = rng.chance(3);
        plan
    }
}
