//! Hamava beside etcd, under the same generator and through the same API.

use anyhow::Result;

use super::Store;
use crate::figure::{Figure, Source};
use crate::live::Load;
use crate::{Method, progress};

/// The share of etcd's peak at which latencies are compared.
const EQUAL_LOAD: f64 = 0.7;

pub async fn nearby(method: Method) -> Result<Vec<Figure>> {
    compare("etcd", "3 etcd members and 4 Hamava replicas", method, false).await
}

pub async fn far(method: Method) -> Result<Vec<Figure>> {
    compare("etcd-wan", "etcd and Hamava in three regions", method, true).await
}

async fn compare(name: &str, title: &str, method: Method, far: bool) -> Result<Vec<Figure>> {
    let figure = |kind: &str, x, y| Figure::new(&format!("{name}-{kind}"), Source::Measured, title, x, y);
    let mut throughput = figure("throughput", "1 KiB values, 1,000 callers in each region", "requests/s");
    let mut latency = figure("latency", "writes at 70% of etcd's peak", "ms");
    let writes = Load::writes(1000, method.duration);
    for run in 1..=method.runs {
        let mut etcd_peak = 0.0;
        for (mix, read_percent) in [("writes", 0), ("85% linearizable reads", 85)] {
            for store in Store::BOTH {
                let load = Load { read_percent, ..writes.clone() };
                let per_second =
                    store.with(far, async |endpoints| load.through_etcd(endpoints).await).await?.per_second;
                progress(format_args!("{}, {mix}, run {run}: {per_second:.0} a second", store.name()));
                throughput.add(store.name(), mix, per_second);
                if (store, read_percent) == (Store::Etcd, 0) {
                    etcd_peak = per_second;
                }
            }
        }
        let paced = Load { rate: Some(EQUAL_LOAD * etcd_peak), ..writes.clone() };
        for store in Store::BOTH {
            let times = store.with(far, async |endpoints| paced.through_etcd(endpoints).await).await?.writes;
            progress(format_args!("{}, equal load, run {run}: p99 {:.1} ms", store.name(), times.p99_ms));
            latency.add(store.name(), "p50", times.p50_ms);
            latency.add(store.name(), "p99", times.p99_ms);
        }
    }
    Ok(vec![throughput, latency])
}
