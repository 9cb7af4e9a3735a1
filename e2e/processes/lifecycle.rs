//! Starting, stopping and resuming `hamava dev`.

use std::time::{Duration, Instant};

use futures::future::try_join_all;
use hamava_client::Consistency;
use serde_json::Value;

use crate::harness::{Dev, block_on, is_running, request, wait_until};

#[test]
fn the_run_command_serves_and_resumes_after_ctrl_c() {
    let mut dev = Dev::start(&[]);
    let revision = dev.gateway("us").put("hello", b"world");
    assert_eq!(dev.gateway("asia").get("hello").unwrap(), "world");

    let endpoints: Value =
        serde_json::from_slice(&std::fs::read(dev.data_dir().join("endpoints.json")).unwrap()).unwrap();
    let replica = &endpoints["clusters"]["eu"]["replicas"][0];
    assert!(replica["pid"].is_u64() && std::path::Path::new(replica["dataDir"].as_str().unwrap()).is_dir());
    let status = request("GET", &format!("{}/v1/status", replica["http"].as_str().unwrap()), &[], b"").unwrap().json();
    assert_eq!([&status["name"], &status["cluster"], &status["role"]], ["eu-0", "eu", "member"]);
    assert_eq!(status["members"]["us"], serde_json::json!(["us-0", "us-1", "us-2", "us-3"]));

    for stop in ["INT", "TERM"] {
        let children = dev.children();
        assert_eq!(children.len(), 15);
        assert_eq!(dev.stop(stop), Some(0));
        assert!(!children.into_iter().any(is_running), "a child outlived SIG{stop}");
        assert!(!dev.data_dir().join("endpoints.json").exists());
        dev.run(&["get", "hello"]).fails_with(&["no network is running", "hamava dev"]);
        dev.resume();
        assert_eq!(dev.gateway("eu").get("hello").unwrap(), "world");
    }
    assert_eq!(dev.gateway("eu").put("hello", b"again"), revision + 1);
    assert!(dev.output().contains("curl -X PUT"), "it does not say what to try");
}

#[test]
fn no_child_outlives_a_dev_that_is_killed() {
    let mut dev = Dev::start(&["--clusters", "eu=4"]);
    dev.gateway("eu").put("kept", b"yes");
    let children = dev.children();
    dev.stop("KILL");
    dev.resume();
    wait_until("the orphans are gone", || !children.iter().any(|pid| is_running(*pid)));
    assert_eq!(dev.gateway("eu").get("kept").unwrap(), "yes");
}

#[test]
fn the_papers_delays_apply_between_regions() {
    let dev =
        Dev::start(&["--clusters", "us=4,asia=4", "--wan", "paper", "--window", "1", "--batch-operations", "100"]);
    let (us, asia) = (dev.gateway("us"), dev.gateway("asia"));
    for value in ["one", "two", "three"] {
        let start = Instant::now();
        us.put("far", value.as_bytes());
        assert_eq!(asia.get("far").unwrap(), value);
        assert!(start.elapsed() >= Duration::from_millis(107), "it crossed the ocean in {:?}", start.elapsed());
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "it reads /proc")]
fn an_idle_replica_is_small_and_runs_no_rounds() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    dev.gateway("eu").put("hello", b"world");
    let (pid, mut round) = (dev.pid("eu-1"), None);
    // The kernel counts in hundredths of a second, whatever else the machine does.
    let ticks = || stat(pid)[11..=12].iter().map(|field| field.parse::<u64>().unwrap()).sum::<u64>();
    wait_until("a replica takes under 1% of a core, and no round runs", || {
        round = dev.status("eu-1").executed_round;
        let before = ticks();
        std::thread::sleep(Duration::from_secs(3));
        ticks() - before < 3 && dev.status("eu-1").executed_round == round
    });
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    assert!(resident.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 64 << 10, "it holds {resident}");
}

/// The fields of `/proc/PID/stat`, from the state on.
fn stat(pid: u32) -> Vec<String> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    stat.rsplit_once(") ").unwrap().1.split(' ').map(String::from).collect()
}

#[test]
fn every_member_counts_a_read_though_few_evaluate_it() {
    const READS: u64 = 400;
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let (client, replicas) = (dev.client("eu"), dev.endpoints().clusters["eu"].replicas.clone());
    let counts = || {
        Vec::from_iter(replicas.iter().map(|replica| {
            let metrics = request("GET", &format!("{}/metrics", replica.http), &[], b"").unwrap().text();
            let line = metrics.lines().find(|line| line.starts_with("hamava_reads_total")).unwrap();
            line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()
        }))
    };
    let read = |key: u64| client.get(key.to_string(), Consistency::Linearizable);
    wait_until("the client has a link to each member", || block_on(read(0)).is_ok() && !counts().contains(&0));
    let before = counts();
    block_on(try_join_all((0..READS).map(read))).unwrap();
    wait_until("all count them", || counts().iter().zip(&before).all(|(now, before)| now - before >= READS));
}
