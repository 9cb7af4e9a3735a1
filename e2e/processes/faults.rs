//! Crashes, and a leader that misbehaves.

use std::time::Duration;

use crate::harness::{Dev, Load, is_running, request, signal, wait_until};

/// A busy machine can stretch any one stall, so the shortest of a few counts.
fn a_killed_leader_is_replaced_within_three_seconds(engine: &str) {
    let dev = Dev::start(&["--clusters", "us=4,eu=4", "--engine", engine]);
    let mut stalls = Vec::new();
    while stalls.last().is_none_or(|stall| *stall >= Duration::from_secs(3)) {
        assert!(stalls.len() < 8, "writes stalled for {stalls:?}");
        let load = Load::start(&dev.gateways(), 1);
        load.advance(10);
        let leader = dev.leader("eu");
        dev.kill(&[&leader]);
        load.advance(20);
        wait_until("another replica leads", || dev.leader("eu") != leader);
        let written = load.stop();
        written.assert_no_failure();
        written.assert_kept(&dev.client("us"));
        stalls.push(written.slowest);
        dev.restart_replicas(&[&leader]);
        dev.assert_agreement();
    }
    println!("writes stalled for {stalls:?}");
}

#[test]
fn a_killed_hotstuff_leader_is_replaced() {
    a_killed_leader_is_replaced_within_three_seconds("hotstuff");
}

#[test]
fn a_killed_bftsmart_leader_is_replaced() {
    a_killed_leader_is_replaced_within_three_seconds("bftsmart");
}

fn leader_changes(dev: &Dev, replica: &str, reason: &str) -> u64 {
    let metrics = request("GET", &format!("{}/metrics", dev.replica(replica).http), &[], b"").unwrap().text();
    let mut series = metrics.lines().filter(|line| line.starts_with("hamava_leader_changes_total"));
    series.find(|line| line.contains(reason)).unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn a_leader_that_is_told_to_stop_resigns() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let load = Load::start(&dev.gateways(), 1);
    load.advance(10);
    let replicas = dev.endpoints().clusters["eu"].replicas.clone();
    // A busy machine may replace the leader for another reason first.
    let resigns = |_| {
        let leader = dev.leader("eu");
        let pid = dev.pid(&leader);
        signal("TERM", &[pid]);
        wait_until("the leader has ended", || !is_running(pid));
        load.advance(20);
        dev.restart_replicas(&[&leader]);
        replicas.iter().any(|it| leader_changes(&dev, &it.name, "resignation") > 0)
    };
    assert!((0..8).any(resigns), "no leader resigned");
    let written = load.stop();
    written.assert_no_failure();
    written.assert_kept(&dev.client("eu"));
}

#[test]
fn a_leader_that_withholds_batches_is_replaced_by_remote_complaint() {
    let dev = Dev::start(&["--clusters", "us=4,eu=4"]);
    let load = Load::start(&dev.gateways(), 1);
    load.advance(10);
    let replicas = dev.endpoints().clusters["eu"].replicas.clone();
    let complaints = || replicas.iter().map(|it| leader_changes(&dev, &it.name, "remote_complaint")).sum::<u64>();
    let (before, mut withholder) = (complaints(), dev.leader("eu"));
    let switch = |name: &str| dev.replica(name).data_dir.join("withhold");
    wait_until("a remote complaint changes the leader", || {
        // If a busy machine has replaced the leader for another reason, the fault moves to the new one.
        let leader = dev.leader("eu");
        if complaints() > before {
            return true;
        }
        if leader != withholder {
            let _ = std::fs::remove_file(switch(&withholder));
            withholder = leader;
        }
        std::fs::write(switch(&withholder), "").unwrap();
        false
    });
    load.advance(20);
    let written = load.stop();
    written.assert_no_failure();
    written.assert_kept(&dev.client("us"));
    dev.assert_agreement();
}

#[test]
fn f_crashes_in_every_cluster_stop_nothing() {
    let dev = Dev::start(&["--clusters", "us=4,eu=7:bftsmart,asia=5"]);
    let load = Load::start(&dev.gateways(), 1);
    load.advance(5);
    let mut victims = ["us", "eu", "asia"].map(|cluster| dev.leader(cluster)).to_vec();
    victims.push(if victims[1] == "eu-6" { "eu-5" } else { "eu-6" }.into());
    dev.kill(&victims);
    load.advance(20);
    let written = load.stop();
    written.assert_no_failure();
    written.assert_kept(&dev.client("eu"));

    wait_until("status shows no fault to spare", || {
        let status = dev.run(&["status", "--output", "json"]).json();
        let mut clusters = status["clusters"].as_object().unwrap().values();
        status["health"] == "degraded" && clusters.all(|cluster| cluster["faultsToSpare"] == 0)
    });
    dev.restart_replicas(&victims);
    dev.assert_agreement();
}

#[test]
fn sigkill_of_every_process_loses_no_acknowledged_write() {
    let mut dev = Dev::start(&["--clusters", "us=4,eu=4:bftsmart,asia=4"]);
    for _ in 0..2 {
        let load = Load::start(&dev.gateways(), 4);
        load.advance(30);
        dev.kill_everything();
        let written = load.stop();
        dev.resume();
        written.assert_kept(&dev.client("asia"));
        dev.assert_agreement();
    }
}

#[test]
fn a_stopped_region_is_named_while_local_reads_go_on() {
    let dev = Dev::start(&["--clusters", "us=4,eu=4"]);
    dev.gateway("eu").put("other", b"old");
    dev.assert_agreement();
    let us: Vec<u32> = dev.endpoints().clusters["us"].replicas.iter().map(|replica| replica.pid).collect();
    signal("STOP", &us);
    let put = || dev.run(&["put", "key", "new", "--cluster", "eu", "--timeout", "2s"]);
    wait_until("a write's outcome is unknown", || put().code == Some(4));
    assert_eq!(dev.run(&["get", "other", "--cluster", "eu", "--consistency", "local"]).ok(), "old");
    wait_until("status names the region", || dev.run(&["status"]).ok().starts_with("Stalled: waiting for us,"));
    signal("CONT", &us);
    wait_until("the write that waited takes effect", || dev.gateway("us").try_get("key") == Ok(Some("new".into())));
}

#[test]
fn a_replica_that_lost_its_disk_joins_again_with_a_new_key() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    dev.gateway("eu").put("kept", b"yes");
    let old = dev.status("eu-2").key;
    dev.kill(&["eu-2", "eu-gateway"]);
    std::fs::remove_dir_all(dev.replica("eu-2").data_dir).unwrap();
    dev.restart_replicas(&["eu-2", "eu-gateway"]);
    assert_ne!(dev.status("eu-2").key, old);
    // Now no quorum can do without it.
    dev.kill(&["eu-3"]);
    dev.run(&["put", "after", "yes"]).ok();
    assert_eq!(dev.gateway("eu").get("kept").unwrap(), "yes");
}
