//! The processes of a development network, and their ports. It is kept on disk, so that the network can resume.

use anyhow::{Result, ensure};
use hamava_client::admin::ClusterPlan;
use hamava_protocol::Engine;
use serde::{Deserialize, Serialize};

use super::ports::Ports;
use super::spec::Clusters;
use crate::parse;

/// Each cluster's ports lie this far above the last one's.
const PORTS_PER_CLUSTER: usize = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Plan {
    pub(super) version: u32,
    /// The `--clusters` that it was founded with, each with its engine.
    pub(super) founded_with: String,
    /// The engine of clusters that name none.
    #[serde(with = "engine")]
    pub(super) engine: Engine,
    pub(super) window: u64,
    pub(super) base_port: u16,
    /// Whether the network has ever served. Until then, it holds no data and is founded anew on each start.
    pub(super) founded: bool,
    pub(super) clusters: Vec<Cluster>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Cluster {
    pub(super) name: String,
    #[serde(with = "engine")]
    pub(super) engine: Engine,
    /// The size that a `scale` has asked for and not yet reached.
    pub(super) scaling_to: Option<usize>,
    /// Which block of ports it has.
    block: usize,
    pub(super) gateway_port: u16,
    pub(super) etcd_port: u16,
    /// `NAME-0`, `NAME-1` and so on.
    pub(super) replicas: Vec<Replica>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Replica {
    pub(super) name: String,
    pub(super) port: u16,
    pub(super) http_port: u16,
}

impl Plan {
    pub(super) const VERSION: u32 = 1;

    pub(super) fn new(clusters: &Clusters, engine: Engine, window: u64, base_port: u16) -> Result<Self> {
        let founded_with = describe(clusters, engine);
        let mut plan = Self {
            version: Self::VERSION,
            founded_with,
            engine,
            window,
            base_port,
            founded: false,
            clusters: Vec::new(),
        };
        for cluster in &clusters.0 {
            plan.add_cluster(&cluster.name, cluster.engine.unwrap_or(engine))?;
        }
        for cluster in &clusters.0 {
            plan.grow(&cluster.name, cluster.size)?;
        }
        Ok(plan)
    }

    /// Checks that the flags that were given describe this network.
    pub(super) fn check_flags(
        &self,
        clusters: Option<&Clusters>,
        engine: Option<Engine>,
        window: Option<u64>,
        base_port: Option<u16>,
    ) -> Result<()> {
        let same_engine = engine.is_none_or(|engine| engine == self.engine);
        ensure!(same_engine, "one founded with --engine {}", parse::engine_name(self.engine));
        let same_clusters = clusters.is_none_or(|asked| {
            let (asked, now) = (describe(asked, self.engine), self.clusters.iter().map(Cluster::describe));
            same_parts(&asked, &self.founded_with) || same_parts(&asked, &now.collect::<Vec<_>>().join(","))
        });
        ensure!(same_clusters, "one founded with --clusters {}", self.founded_with);
        ensure!(window.is_none_or(|window| window == self.window), "one founded with --window {}", self.window);
        // Ports are part of the membership. 0 means any ports, so also these.
        let same_ports = base_port.is_none_or(|port| port == 0 || port == self.base_port);
        ensure!(same_ports, "one founded with --base-port {}", self.base_port);
        Ok(())
    }

    pub(super) fn cluster(&self, name: &str) -> Option<&Cluster> {
        self.clusters.iter().find(|cluster| cluster.name == name)
    }

    pub(super) fn cluster_mut(&mut self, name: &str) -> Result<&mut Cluster> {
        let cluster = self.clusters.iter_mut().find(|cluster| cluster.name == name);
        cluster.ok_or_else(|| anyhow::anyhow!("there is no cluster {name}"))
    }

    /// Adds a cluster without replicas.
    pub(super) fn add_cluster(&mut self, name: &str, engine: Engine) -> Result<()> {
        let block = (0..).find(|block| self.clusters.iter().all(|cluster| cluster.block != *block)).unwrap_or(0);
        let mut ports = self.allocator();
        let (gateway_port, etcd_port) =
            (ports.take(block * PORTS_PER_CLUSTER)?, ports.take(block * PORTS_PER_CLUSTER)?);
        let (name, replicas) = (name.to_owned(), Vec::new());
        self.clusters.push(Cluster { name, engine, scaling_to: None, block, gateway_port, etcd_port, replicas });
        Ok(())
    }

    /// Gives a cluster at least `size` replicas.
    pub(super) fn grow(&mut self, name: &str, size: usize) -> Result<()> {
        let mut ports = self.allocator();
        let cluster = self.cluster_mut(name)?;
        for index in cluster.replicas.len()..size {
            let offset = cluster.block * PORTS_PER_CLUSTER + index;
            let (http_port, port) = (ports.take(offset + 10)?, ports.take(offset + 50)?);
            cluster.replicas.push(Replica { name: format!("{name}-{index}"), port, http_port });
        }
        Ok(())
    }

    /// Each port, and the process that listens on it.
    pub(super) fn ports(&self) -> Vec<(String, u16)> {
        let mut ports = Vec::new();
        for cluster in &self.clusters {
            ports.extend([cluster.gateway_port, cluster.etcd_port].map(|port| (cluster.gateway_name(), port)));
            for replica in &cluster.replicas {
                ports.extend([replica.http_port, replica.port].map(|port| (replica.name.clone(), port)));
            }
        }
        ports
    }

    fn allocator(&self) -> Ports {
        Ports { base: self.base_port, taken: self.ports().into_iter().map(|(_, port)| port).collect() }
    }
}

impl Cluster {
    pub(super) fn gateway_name(&self) -> String {
        format!("{}-gateway", self.name)
    }

    pub(super) fn gateway_url(&self) -> String {
        format!("http://{}", loopback(self.gateway_port))
    }

    pub(super) fn seeds(&self) -> Vec<String> {
        self.replicas.iter().map(|replica| loopback(replica.port)).collect()
    }

    /// The cluster as the authority's steps take it.
    pub(super) fn draft(&self) -> ClusterPlan {
        let replicas = self.replicas.iter().map(Replica::url).collect();
        ClusterPlan { name: self.name.clone(), engine: self.engine, replicas }
    }

    fn describe(&self) -> String {
        format!("{}={}:{}", self.name, self.replicas.len(), parse::engine_name(self.engine))
    }
}

impl Replica {
    pub(super) fn url(&self) -> String {
        format!("http://{}", loopback(self.http_port))
    }
}

pub(super) fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

fn describe(clusters: &Clusters, engine: Engine) -> String {
    let mut clusters = clusters.clone();
    clusters.0.iter_mut().for_each(|cluster| cluster.engine = cluster.engine.or(Some(engine)));
    clusters.to_string()
}

fn same_parts(a: &str, b: &str) -> bool {
    let parts = |list: &str| list.split(',').map(String::from).collect::<std::collections::BTreeSet<_>>();
    parts(a) == parts(b)
}

/// For `#[serde(with)]`: an engine by its name.
pub(super) mod engine {
    use hamava_protocol::Engine;
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(engine: &Engine, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(crate::parse::engine_name(*engine))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(source: D) -> Result<Engine, D::Error> {
        crate::parse::engine(&String::deserialize(source)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(clusters: &str, base_port: u16) -> Result<Plan> {
        Plan::new(&Clusters::parse(clusters).unwrap(), Engine::HotStuff, 8, base_port)
    }

    #[test]
    fn ports_follow_the_base_and_never_repeat() {
        let small = plan("eu=4,us=4", 7100).unwrap();
        let (eu, us) = (&small.clusters[0], &small.clusters[1]);
        assert_eq!(
            (eu.gateway_port, eu.etcd_port, eu.replicas[0].http_port, us.gateway_port),
            (7100, 7101, 7110, 7200)
        );
        let large = plan("eu=100,us=100", 7100).unwrap();
        assert_eq!(large.allocator().taken.len(), 404);
        assert!(plan("eu=4", 65_500).unwrap_err().to_string().contains("--base-port 65500"));
    }

    #[test]
    fn a_scaled_network_resumes_with_its_first_flags_or_its_present_shape() {
        let mut plan = plan("eu=4,us=4", 7100).unwrap();
        plan.grow("eu", 7).unwrap();
        let resumes = |clusters: &str| plan.check_flags(Some(&Clusters::parse(clusters).unwrap()), None, None, Some(0));
        assert!(resumes("us=4,eu=4").is_ok() && resumes("eu=7:hotstuff,us=4").is_ok());
        assert!(resumes("eu=4").is_err() && resumes("eu=4:bftsmart,us=4").is_err());
    }
}
