//! Hamava beside etcd, under a generator that is not ours.

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

use super::Store;
use crate::figure::{Figure, Source};
use crate::live::output_of;
use crate::{Method, progress};

/// go-ycsb runs for a count, not a time. This many requests take about a second.
const REQUESTS_PER_SECOND: u64 = 10_000;
const THREADS: u64 = 1000;

pub async fn run(method: Method) -> Result<Vec<Figure>> {
    let title = "3 etcd members and 4 Hamava replicas under go-ycsb";
    let mut figure = Figure::new("ycsb", Source::Measured, title, "1 KiB values, 1,000 threads", "requests/s");
    let count = REQUESTS_PER_SECOND * method.duration.as_secs();
    for (run, store) in (1..=method.runs).flat_map(|run| Store::BOTH.map(|store| (run, store))) {
        let phases = async |endpoints: &[String]| {
            // A run also reads the key after its last record, and a load gives each thread an equal share.
            anyhow::Ok([phase("load", endpoints, count + THREADS).await?, phase("run", endpoints, count).await?])
        };
        let [writes, mix] = store.with(false, phases).await?;
        progress(format_args!("{}, run {run}: {writes:.0} writes and {mix:.0} of the mix a second", store.name()));
        figure.add(store.name(), "writes", writes);
        figure.add(store.name(), "85% linearizable reads", mix);
    }
    Ok(vec![figure])
}

async fn phase(phase: &str, endpoints: &[String], count: u64) -> Result<f64> {
    let properties = format!(
        "etcd.endpoints={} recordcount={count} operationcount={count} threadcount={THREADS} fieldcount=1 \
         fieldlength=1024 readproportion=0.85 updateproportion=0.15 requestdistribution=zipfian",
        endpoints.join(",")
    );
    let flags = properties.split_whitespace().flat_map(|property| ["-p", property]);
    per_second(&output_of(Command::new("go-ycsb").args([phase, "etcd"]).args(flags)).await?)
}

/// Reads the last summary line, such as `TOTAL  - Takes(s): 4.1, Count: 50000, OPS: 12195.1, ...`.
fn per_second(output: &str) -> Result<f64> {
    ensure!(!output.contains("_ERROR"), "requests of go-ycsb failed:\n{output}");
    let total = output.lines().rfind(|line| line.starts_with("TOTAL"));
    let rate = total.and_then(|line| line.split_once("OPS: ")?.1.split(',').next()?.parse().ok());
    rate.with_context(|| format!("go-ycsb printed no total:\n{output}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_total_counts_unless_a_request_failed() {
        let output = "TOTAL  - Takes(s): 10.0, Count: 9, OPS: 0.9, Avg(us): 1\nRun finished\n\
                      TOTAL  - Takes(s): 12.0, Count: 30, OPS: 2.5, Avg(us): 1\n";
        assert_eq!(per_second(output).unwrap(), 2.5);
        assert!(per_second(&format!("READ_ERROR - Count: 1\n{output}")).is_err());
    }
}
