//! The model against real processes, on networks that two cores can hold. Here the model's replicas share two cores
//! too, so this tests its prices for CPU and syncs, and not those that it assumes for a network card.

use std::time::Duration;

use anyhow::Result;

use crate::figure::{Figure, Source};
use crate::live::{Load, Network};
use crate::model::{Length, Scenario};
use crate::variant::Region::{self, Asia, Eu, Us};
use crate::variant::Variant;
use crate::{Method, progress};

const CALLERS: usize = 400;
const NETWORKS: [&[(Region, usize)]; 3] = [&[(Eu, 4)], &[(Eu, 13)], &[(Us, 4), (Eu, 7), (Asia, 5)]];

pub async fn run(method: Method) -> Result<Vec<Figure>> {
    let title = "The model's throughput against that of real processes";
    let mut figure = Figure::new("calibration", Source::Both, title, "network", "simulated / measured");
    for clusters in NETWORKS {
        let names: Vec<String> = clusters.iter().map(|(region, size)| format!("{}={size}", region.name())).collect();
        let names = names.join(",");
        for variant in Variant::ALL {
            let mut scenario = Scenario::new(variant, clusters.iter().copied());
            scenario.bundles = clusters.len() * CALLERS / scenario.bundle_operations;
            (scenario.shared, scenario.length) = (Some(2), Length::Time(Duration::from_secs(3)));
            let load = Load::writes(CALLERS, method.duration);
            let (simulated, _) = scenario.run().await?.figures();
            for _ in 0..method.runs {
                let network = Network::start(&names, variant, true).await?;
                let measured = network.bench(&load).await?.per_second;
                progress(format_args!("{names}, {variant}: {simulated:.0} simulated, {measured:.0} measured"));
                figure.add(variant, &names, simulated / measured);
                network.stop().await?;
            }
        }
    }
    Ok(vec![figure])
}
