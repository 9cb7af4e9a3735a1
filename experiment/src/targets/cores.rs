//! What more cores would give four replicas and their callers on one machine.

use std::time::Duration;

use anyhow::Result;

use crate::figure::{Figure, Source};
use crate::model::{Length, Scenario};
use crate::variant::{Region, Variant};

/// The client library keeps about this many bundles in flight.
const BUNDLES: usize = 2;

pub async fn simulated() -> Result<Vec<Figure>> {
    let title = "Four replicas and their callers on one machine";
    let mut figure = Figure::new("cores", Source::Simulated, title, "callers", "writes/s");
    for (cores, callers) in [2, 8].into_iter().flat_map(|cores| [1, 16, 64, 256, 1000].map(|callers| (cores, callers)))
    {
        let (bundles, length) = (BUNDLES.min(callers), Length::Time(Duration::from_secs(1)));
        let scenario = Scenario::new(Variant::DEFAULT, [(Region::Eu, 4)]);
        let scenario =
            Scenario { bundles, bundle_operations: callers / bundles, shared: Some(cores), length, ..scenario };
        figure.add(format_args!("{cores} cores"), callers, scenario.run().await?.figures().0);
    }
    Ok(vec![figure])
}
