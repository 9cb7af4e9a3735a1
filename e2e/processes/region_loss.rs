//! Whole regions that are lost, cut off and replaced.

use serde_json::Value;

use crate::harness::{Dev, Gateway, Load, eventually, request, wait_until};

/// The replicas and the gateway of a cluster.
fn region(dev: &Dev, cluster: &str) -> Vec<String> {
    let replicas = dev.endpoints().clusters[cluster].replicas.clone();
    replicas.into_iter().map(|replica| replica.name).chain([format!("{cluster}-gateway")]).collect()
}

fn status(dev: &Dev) -> Value {
    dev.run(&["status", "--output", "json"]).json()
}

#[track_caller]
fn wait_for_suspension(dev: &Dev, observer: &str, cluster: &str) {
    wait_until("the cluster is suspended", || dev.status(observer).suspended == [cluster]);
}

#[track_caller]
fn wait_until_whole(dev: &Dev) {
    eventually("every cluster is active", || {
        let mut statuses = dev.replicas().into_iter().map(|replica| dev.status(&replica.name));
        let odd =
            statuses.find(|it| !it.suspended.is_empty() || it.era_ending || it.spare != 1 || it.refusal.is_some());
        odd.map_or(Ok(()), |status| Err(Box::new(status)))
    });
}

/// The value of the first series of a replica that starts with `name` and has `label`.
fn metric(dev: &Dev, replica: &str, name: &str, label: &str) -> f64 {
    let metrics = request("GET", &format!("{}/metrics", dev.replica(replica).http), &[], b"").unwrap().text();
    let series = metrics.lines().find(|line| line.starts_with(name) && line.contains(label)).unwrap();
    series.rsplit(' ').next().unwrap().parse().unwrap()
}

fn local_read(gateway: &Gateway, key: &str) -> String {
    request("GET", &format!("{}/v1/kv/{key}?consistency=local", gateway.url), &[], b"").unwrap().text()
}

#[test]
fn the_others_write_on_without_a_killed_region_and_it_returns() {
    let dev = Dev::start(&["--clusters", "us=4,eu=4:bftsmart,asia=4", "--wan", "paper"]);
    wait_until_whole(&dev);
    let (survivors, asia) = ([dev.gateway("us"), dev.gateway("eu")], region(&dev, "asia"));
    let (load, doomed) = (Load::start(&survivors, 4), Load::start(&[dev.gateway("asia")], 4));
    doomed.advance(20);
    dev.kill(&asia);
    wait_for_suspension(&dev, "eu-0", "asia");
    load.advance(20);
    let (during_loss, doomed) = (load.stop(), doomed.stop());
    during_loss.assert_no_failure();
    doomed.assert_kept(&dev.client("us"));

    wait_until("status names the region", || {
        let text = dev.run(&["status"]).ok();
        text.starts_with("Degraded: going on without asia,") && text.contains("suspended: unreachable")
    });
    assert_eq!(status(&dev)["spare"], 0);
    assert_eq!(metric(&dev, "eu-0", "hamava_cluster_suspended", r#"peer_cluster="asia",reason="unreachable""#), 1.0);
    dev.run(&["put", "key", "value"]).ok();
    assert_eq!(dev.run(&["get", "key", "--cluster", "us", "--consistency", "strict"]).ok(), "value");

    let load = Load::start(&survivors, 4);
    load.advance(5);
    dev.restart_replicas(&asia);
    wait_until_whole(&dev);
    load.advance(10);
    let during_return = load.stop();
    during_return.assert_no_failure();
    [&during_loss, &doomed, &during_return].iter().for_each(|written| written.assert_kept(&dev.client("asia")));
    dev.gateway("asia").put("key", b"again");
    dev.assert_agreement();
    let (loss, back) = (during_loss.slowest, during_return.slowest);
    println!("the slowest write took {loss:.2?} at the loss, and {back:.2?} at the return");
}

#[test]
fn a_cut_link_suspends_nobody() {
    // A busy machine must not make a cluster look lost.
    let dev = Dev::start(&["--leader-timeout", "3s"]);
    dev.run(&["dev", "cut", "us", "mars"]).fails_with(&["no cluster mars"]);
    dev.run(&["dev", "cut", "us", "us"]).fails_with(&["named twice"]);
    let load = Load::start(&dev.gateways(), 1);
    load.advance(10);
    wait_until_whole(&dev);
    let links = || metric(&dev, "us-0", "hamava_links", r#"standing="member""#);
    let (era, before) = (dev.status("asia-0").era, links());

    dev.run(&["dev", "cut", "us", "eu"]).ok();
    wait_until("the links to eu have timed out", || links() <= before - 4.0);
    load.advance(20);
    assert_eq!([&status(&dev)["era"], &status(&dev)["spare"]], [era, 1]);
    dev.run(&["dev", "mend"]).ok();
    load.advance(10);
    let written = load.stop();
    written.assert_no_failure();
    written.assert_kept(&dev.client("us"));
    dev.assert_agreement();
    println!("the slowest write took {:.2?}", written.slowest);
}

#[test]
fn a_region_that_is_cut_off_serves_only_local_reads() {
    let dev = Dev::start(&[]);
    let (eu, asia) = (dev.gateway("eu"), dev.gateway("asia"));
    asia.put("key", b"old");
    dev.assert_agreement();
    dev.run(&["dev", "cut", "asia", "us"]).ok();
    dev.run(&["dev", "cut", "asia", "eu"]).ok();
    eventually("the others write", || eu.try_put("key", b"new"));
    assert!(asia.try_get("key").is_err(), "a stale read was served");
    assert!(asia.try_put("other", b"side").is_err(), "both sides wrote");
    assert_eq!(local_read(&asia, "key"), "old");
    wait_until("status believes the majority", || {
        dev.run(&["status"]).ok().starts_with("Degraded: going on without asia,")
    });

    dev.run(&["dev", "mend"]).ok();
    assert_eq!(eventually("asia reads again", || asia.try_get("key")).unwrap(), "new");
    wait_until_whole(&dev);
    dev.assert_agreement();
}

#[test]
fn with_two_of_three_regions_lost_the_last_refuses_and_then_resumes() {
    let dev = Dev::start(&[]);
    let eu = dev.gateway("eu");
    eu.put("key", b"old");
    dev.kill(&[region(&dev, "us"), region(&dev, "asia")].concat());
    let is_named = |failure: String| failure.contains(" 503 ") && failure.contains("majority");
    wait_until("a read is refused with the cause", || eu.try_get("key").is_err_and(is_named));
    wait_until("a write is refused with the cause", || eu.try_put("refused", b"").is_err_and(is_named));
    dev.run(&["get", "key", "--cluster", "eu"]).fails_with(&["majority"]);
    assert_eq!(local_read(&eu, "key"), "old");
    assert!(dev.run(&["status"]).ok().starts_with("Stalled: no majority without asia, us,"));
    assert_eq!(metric(&dev, "eu-0", "hamava_refusing", "no_majority"), 1.0);

    dev.restart_replicas(&region(&dev, "us"));
    eventually("two regions write", || eu.try_put("key", b"new"));
    dev.restart_replicas(&region(&dev, "asia"));
    wait_until_whole(&dev);
    assert_eq!(eventually("asia reads", || dev.gateway("asia").try_get("key")).unwrap(), "new");
    dev.assert_agreement();
}

#[test]
fn a_region_that_is_gone_for_good_is_removed_and_a_new_one_takes_its_name() {
    let dev = Dev::start(&[]);
    let load = Load::start(&[dev.gateway("eu"), dev.gateway("asia")], 1);
    load.advance(10);
    // The first cluster is the one through which `dev` would otherwise administer the network.
    let old = dev.status("us-0").cluster_id;
    dev.kill(&region(&dev, "us"));
    dev.endpoints().clusters["us"].replicas.iter().for_each(|it| std::fs::remove_dir_all(&it.data_dir).unwrap());
    wait_for_suspension(&dev, "eu-0", "us");
    dev.run(&["survive", "0"]).fails_with(&["us is not active"]);
    dev.scale("us", 0);
    load.advance(10);
    assert_eq!(dev.status("eu-0").members.into_keys().collect::<Vec<_>>(), ["asia", "eu"]);

    dev.scale("us", 4);
    assert_ne!(dev.status("us-0").cluster_id, old);
    wait_until_whole(&dev);
    let written = load.stop();
    written.assert_no_failure();
    written.assert_kept(&dev.client("us"));

    // The new region counts: the network survives another loss.
    dev.kill(&region(&dev, "asia"));
    eventually("the new region writes", || dev.gateway("us").try_put("key", b"value"));
}

#[test]
fn the_setting_changes_while_the_network_serves_and_outlasts_a_restart() {
    let mut dev = Dev::start(&[]);
    let setting = |dev: &Dev| {
        let shown = dev.run(&["survive", "--output", "json"]).json();
        ["surviveAsked", "survive"].map(|field| shown[field].as_u64().unwrap())
    };
    assert_eq!(setting(&dev), [1, 1]);
    dev.run(&["survive", "16"]).fails_with(&["from 0 to 15"]);
    assert!(dev.run(&["survive", "2"]).ok().contains("The setting is 2, which takes 5 clusters."));
    assert_eq!(setting(&dev), [2, 1]);
    assert_eq!(dev.run(&["survive", "0"]).ok(), "Writes need every cluster.\n");
    dev.stop("INT");
    dev.resume();
    assert_eq!(setting(&dev), [0, 0]);
    assert!(dev.run(&["survive", "1"]).ok().starts_with("The network survives the loss of 1 of its 3 clusters."));
}
