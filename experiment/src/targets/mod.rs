//! Hamava's own goals for speed. Whatever is compared takes turns, on fresh data directories.

pub mod cores;
pub mod data;
pub mod etcd;
pub mod leader;
pub mod region_loss;
pub mod soak;
pub mod wan;
pub mod ycsb;

use anyhow::Result;

use crate::live::{CometBft, Etcd, Load, Network, Report};
use crate::variant::{Region, Variant};

const ONE_REGION: &str = "eu=4";
const THREE_REGIONS: &str = "us=4,eu=4,asia=4";

/// A store that survives one fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Store {
    Etcd,
    Hamava,
    /// It runs in one region only, and is measured with writes only.
    CometBft,
}

impl Store {
    /// Those that speak etcd's API.
    const BOTH: [Self; 2] = [Self::Etcd, Self::Hamava];

    fn name(self) -> &'static str {
        match self {
            Self::Etcd => "etcd",
            Self::Hamava => "Hamava",
            Self::CometBft => "CometBFT",
        }
    }

    /// Starts it in one region, or in three if those are `far` apart.
    async fn start(self, far: bool) -> Result<Running> {
        let processes = match self {
            Self::Etcd => Processes::Etcd(Etcd::start(far).await?),
            Self::Hamava => {
                let clusters = if far { THREE_REGIONS } else { ONE_REGION };
                Processes::Hamava(Network::start(clusters, Variant::DEFAULT, far).await?)
            }
            Self::CometBft => Processes::CometBft(CometBft::start().await?),
        };
        Ok(Running { processes, far })
    }

    /// Starts it, gives `work` its endpoints, and stops it.
    async fn with<T>(self, far: bool, work: impl AsyncFnOnce(&[String]) -> Result<T>) -> Result<T> {
        let running = self.start(far).await?;
        let result = work(&running.endpoints().await?).await?;
        running.stop().await.map(|()| result)
    }
}

struct Running {
    processes: Processes,
    far: bool,
}

enum Processes {
    Etcd(Etcd),
    Hamava(Network),
    CometBft(CometBft),
}

impl Running {
    fn regions(&self) -> &'static [Region] {
        if self.far { &Region::PAPER } else { &[Region::Eu] }
    }

    /// One for each region.
    async fn endpoints(&self) -> Result<Vec<String>> {
        match &self.processes {
            Processes::Etcd(etcd) if self.far => Ok(etcd.endpoints().to_vec()),
            Processes::Etcd(etcd) => Ok(vec![etcd.leader().await?]),
            Processes::Hamava(network) => {
                self.regions().iter().map(|region| Ok(network.cluster(region.name())?.etcd)).collect()
            }
            Processes::CometBft(validators) => Ok(vec![validators.endpoint()]),
        }
    }

    /// Of the processes that serve, which `hamava dev` does not.
    fn pids(&self) -> Result<Vec<i32>> {
        match &self.processes {
            Processes::Etcd(etcd) => etcd.pids(),
            Processes::Hamava(network) => {
                let clusters = self.regions().iter().map(|region| Ok(network.cluster(region.name())?.pids()));
                Ok(clusters.collect::<Result<Vec<_>>>()?.concat())
            }
            Processes::CometBft(validators) => validators.pids(),
        }
    }

    async fn bench(&self, load: &Load) -> Result<Report> {
        let flag = if matches!(self.processes, Processes::CometBft(_)) { "--cometbft" } else { "--etcd" };
        load.through(flag, &self.endpoints().await?).await
    }

    async fn stop(self) -> Result<()> {
        match self.processes {
            Processes::Etcd(etcd) => etcd.stop().await,
            Processes::Hamava(network) => network.stop().await,
            Processes::CometBft(validators) => validators.stop().await,
        }
    }
}
