//! How the division of replicas into clusters bears on speed: E0, E1, E3 and E6.

use anyhow::Result;
use hamava_protocol::Engine;

use crate::figure::{Figure, Pair, Source};
use crate::model::Scenario;
use crate::variant::Region::{self, Asia, Eu};
use crate::variant::Variant;

/// Divides `replicas` as evenly as can be, and gives the clusters to `regions` in turn.
fn divided(variant: Variant, replicas: usize, clusters: usize, regions: &[Region]) -> Scenario {
    let size = |cluster: usize| (replicas + clusters - 1 - cluster) / clusters;
    Scenario::new(variant, regions.iter().copied().cycle().zip((0..clusters).map(size)))
}

async fn ninety_six(name: &str, title: &str, regions: &[Region]) -> Result<Vec<Figure>> {
    let mut pair = Pair::new(name, Source::Simulated, title, "clusters");
    for variant in Variant::ALL {
        for clusters in [2, 3, 4, 6, 8, 10, 12] {
            pair.add(variant, clusters, divided(variant, 96, clusters, regions).run().await?.figures());
        }
    }
    Ok(pair.figures())
}

pub async fn e0() -> Result<Vec<Figure>> {
    ninety_six("e0", "E0: 96 replicas in one region", &[Asia]).await
}

pub async fn e1() -> Result<Vec<Figure>> {
    ninety_six("e1", "E1: 96 replicas in three regions", &Region::PAPER).await
}

pub async fn e3() -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for variant in Variant::ALL {
        let title = format!("E3: 9 replicas in Asia and 5 in Europe, {variant}");
        let mut pair = Pair::new(&format!("e3-{}", variant.slug()), Source::Simulated, &title, "scale");
        for scale in 1..=5 {
            let mut equal = Scenario::new(variant, [(Asia, 7 * scale), (Eu, 5 * scale)]);
            equal.clusters[1].extend(vec![Asia; 2 * scale]);
            let by_region = Scenario::new(variant, [(Asia, 9 * scale), (Eu, 5 * scale)]);
            let within = Scenario::new(variant, [(Asia, 5 * scale), (Asia, 4 * scale), (Eu, 5 * scale)]);
            for (name, scenario) in
                [("equal, 7 + 7", equal), ("by region, 9 + 5", by_region), ("split, 5 + 4 + 5", within)]
            {
                pair.add(name, scale, scenario.run().await?.figures());
            }
        }
        figures.extend(pair.figures());
    }
    Ok(figures)
}

/// GeoBFT has equal, fixed clusters that order by PBFT. The baseline is Hamava with such clusters and its
/// all-to-all engine. It is not GeoBFT's program.
pub async fn e6() -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (name, place, regions) in [("e6-one", "one region", &[Asia][..]), ("e6-three", "three regions", &Region::PAPER)]
    {
        let mut pair = Pair::new(name, Source::Simulated, &format!("E6: 48 replicas in {place}"), "clusters");
        for variant in Variant::ALL {
            let is_baseline = variant.engine == Engine::BftSmart;
            let series = variant.to_string();
            let series = if is_baseline { series.replace("BFT-SMaRt", "GeoBFT's design") } else { series };
            for clusters in [2, 3, 4, 6, 8, 12] {
                pair.add(&series, clusters, divided(variant, 48, clusters, regions).run().await?.figures());
            }
        }
        figures.extend(pair.figures());
    }
    Ok(figures)
}
