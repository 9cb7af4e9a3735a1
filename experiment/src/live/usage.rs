//! What processes use: CPU time and memory from Linux's `/proc`, and disk space.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use tokio::time::MissedTickBehavior;

/// The unit of CPU time in `/proc`, whatever the kernel's own tick is.
const TICKS_PER_SECOND: f64 = 100.0;

/// Seconds since 1970, a clock that `hamava bench` shares.
pub fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

pub fn has_proc() -> bool {
    Path::new("/proc/self/stat").exists()
}

fn read_proc(pid: i32, file: &str) -> Result<String> {
    let path = format!("/proc/{pid}/{file}");
    std::fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))
}

/// The user and system time of all threads of these processes.
pub fn cpu_seconds(pids: &[i32]) -> Result<f64> {
    let ticks = pids.iter().map(|pid| ticks_in(&read_proc(*pid, "stat")?).context("/proc gives no CPU time"));
    Ok(ticks.sum::<Result<u64>>()? as f64 / TICKS_PER_SECOND)
}

/// The sum of fields 14 and 15. The second field is a name in brackets, which may have spaces.
fn ticks_in(stat: &str) -> Option<u64> {
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).map(|field| field.parse::<u64>().ok());
    Some(fields.next()?? + fields.next()??)
}

pub fn resident_bytes(pid: i32) -> Result<u64> {
    let status = read_proc(pid, "status")?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok());
    kib.map(|kib: u64| kib << 10).with_context(|| format!("process {pid} has ended"))
}

/// The space that the files under `directory` take. Those that are deleted meanwhile count as nothing.
pub fn disk_bytes(directory: &Path) -> u64 {
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let size = |entry: std::fs::DirEntry| {
        entry.metadata().map_or(0, |it| if it.is_dir() { disk_bytes(&entry.path()) } else { it.blocks() * 512 })
    };
    entries.map(size).sum()
}

/// Runs `work`, and calls `probe` before it, once in each `period`, and after it. Each sample has its time by [`now`].
pub async fn sampled<T, S>(
    period: Duration,
    probe: impl Fn() -> Result<S>,
    work: impl Future<Output = Result<T>>,
) -> Result<(T, Vec<(f64, S)>)> {
    let mut samples = vec![(now(), probe()?)];
    let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + period, period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut work = std::pin::pin!(work);
    let result = loop {
        tokio::select! {
            result = &mut work => break result?,
            _ = ticks.tick() => samples.push((now(), probe()?)),
        }
    };
    samples.push((now(), probe()?));
    Ok((result, samples))
}

/// The value at `time`, on the line between the samples around it.
pub fn interpolate(samples: &[(f64, f64)], time: f64) -> Option<f64> {
    let around = samples.windows(2).find(|pair| (pair[0].0..pair[1].0).contains(&time))?;
    let ((start, from), (end, to)) = (around[0], around[1]);
    Some(from + (to - from) * (time - start) / (end - start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_user_and_system_time_without_that_of_children() {
        assert_eq!(ticks_in("7 (a) b) S 1 7 7 0 -1 4194304 90 0 3 0 120 34 5000 6000 20 0"), Some(154));
        assert_eq!(ticks_in("7 (a) S 1"), None);
    }

    #[test]
    fn a_value_is_interpolated_only_between_samples() {
        let samples = [(1.0, 10.0), (2.0, 10.0), (4.0, 30.0)];
        let values = [0.5, 1.5, 2.5, 4.5].map(|time| interpolate(&samples, time));
        assert_eq!(values, [None, Some(10.0), Some(15.0), None]);
    }
}
