//! Hamava's own goals for speed. Whatever is compared takes turns, on fresh data directories.

pub mod data;
pub mod etcd;
pub mod region_loss;
pub mod wan;
pub mod ycsb;

use anyhow::Result;

use crate::live::{Etcd, Network};
use crate::variant::{Region, Variant};

const THREE_REGIONS: &str = "us=4,eu=4,asia=4";

/// A store that survives one fault, and speaks etcd's API.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Store {
    Etcd,
    Hamava,
}

impl Store {
    const BOTH: [Self; 2] = [Self::Etcd, Self::Hamava];

    fn name(self) -> &'static str {
        if self == Self::Etcd { "etcd" } else { "Hamava" }
    }

    /// Starts it, and gives `work` one endpoint, or one for each region if those are `far` apart.
    async fn with<T>(self, far: bool, work: impl AsyncFnOnce(&[String]) -> Result<T>) -> Result<T> {
        if self == Self::Etcd {
            let etcd = Etcd::start(far).await?;
            let result = work(&if far { etcd.endpoints().to_vec() } else { vec![etcd.leader().await?] }).await?;
            etcd.stop().await.map(|()| result)
        } else {
            let network = Network::start(if far { THREE_REGIONS } else { "eu=4" }, Variant::DEFAULT, far).await?;
            let regions = if far { &Region::PAPER[..] } else { &[Region::Eu] };
            let endpoints = regions.iter().map(|region| Ok(network.cluster(region.name())?.etcd));
            let result = work(&endpoints.collect::<Result<Vec<_>>>()?).await?;
            network.stop().await.map(|()| result)
        }
    }
}
