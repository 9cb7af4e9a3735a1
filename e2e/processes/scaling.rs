//! Changes of membership while the network serves.

use crate::harness::{Dev, Load, Process, is_running, wait_until};

fn prometheus_targets(dev: &Dev) -> usize {
    let targets = std::fs::read(dev.data_dir().join("prometheus-targets.json")).unwrap();
    serde_json::from_slice::<Vec<serde_json::Value>>(&targets).unwrap().len()
}

#[test]
fn a_cluster_grows_to_ten_and_shrinks_to_four_under_load() {
    let dev = Dev::start(&["--clusters", "us=4,eu=4"]);
    let load = Load::start(&dev.gateways(), 2);
    load.advance(10);

    dev.scale("eu", 10);
    load.advance(10);
    assert_eq!((dev.status("us-0").members["eu"].len(), prometheus_targets(&dev)), (10, 16));
    let leavers: Vec<u32> = (4..10).map(|index| dev.pid(&format!("eu-{index}"))).collect();

    dev.scale("eu", 4);
    load.advance(10);
    assert_eq!((dev.status("us-0").members["eu"].len(), prometheus_targets(&dev)), (4, 10));
    assert!(!leavers.into_iter().any(is_running));

    let written = load.stop();
    written.assert_no_failure();
    written.assert_kept(&dev.client("eu"));
    dev.assert_agreement();
}

#[test]
fn a_cluster_is_added_and_removed_under_load() {
    let mut dev = Dev::start(&["--clusters", "us=4,eu=4"]);
    dev.gateway("us").put("before", b"asia");
    let load = Load::start(&dev.gateways(), 2);
    load.advance(10);

    dev.run(&["dev", "scale", "asia", "4", "--engine", "bftsmart"]).ok();
    assert_eq!(dev.gateway("asia").get("before").unwrap(), "asia");
    dev.gateway("asia").put("from", b"asia");
    load.advance(10);
    dev.scale("asia", 0);
    load.advance(10);
    assert_eq!(dev.gateway("eu").get("from").unwrap(), "asia");
    assert!(!dev.endpoints().clusters.contains_key("asia"));
    let written = load.stop();
    written.assert_no_failure();

    // A name may be used again, a founder may go, and the first command line still resumes what has come of it.
    dev.scale("asia", 4);
    dev.scale("us", 0);
    dev.stop("INT");
    dev.resume();
    assert_eq!(dev.status("eu-0").members.into_keys().collect::<Vec<_>>(), ["asia", "eu"]);
    written.assert_kept(&dev.client("asia"));
    dev.assert_agreement();
}

#[test]
fn an_interrupted_scaling_is_completed_on_the_next_start() {
    let mut dev = Dev::start(&["--clusters", "eu=4"]);
    dev.gateway("eu").put("kept", b"yes");
    // Without a quorum, the change cannot end before the stop.
    dev.kill(&["eu-2", "eu-3"]);
    let mut scale = Process::spawn(&mut dev.command(&["dev", "scale", "eu", "7"]), &dev.directory().join("scale.log"));
    wait_until("dev has noted the aim", || {
        std::fs::read_to_string(dev.data_dir().join("dev.json")).unwrap().contains("eu-6")
    });
    dev.stop("INT");
    assert!(!scale.wait().success());
    dev.resume();
    assert_eq!(dev.status("eu-6").members["eu"].len(), 7);

    // The thresholds have followed: seven survive two crashes, and four would not.
    dev.kill(&["eu-0", "eu-1"]);
    dev.gateway("eu").put("seven", b"survive two");
    dev.run(&["dev", "scale", "eu", "4"]).fails_with(&["no quorum", "eu-0 and eu-1"]);
    assert_eq!(dev.gateway("eu").get("kept").unwrap(), "yes");
}
