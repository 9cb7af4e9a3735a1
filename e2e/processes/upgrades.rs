//! What `docs/operate/upgrades.md` describes. `.ci/steps/upgrade` runs the tests that need the first release.

use std::path::{Path, PathBuf};

use hamava_client::admin::Admin;
use hamava_client::{Consistency, Error};
use hamava_kv::{Command, Effect, Lease, Put};
use serde_json::Value;

use crate::harness::{Dev, Digests, Load, Machines, ROOT, Ran, block_on, wait_until};

const CLUSTERS: [&str; 3] = ["asia", "eu", "us"];

fn first_release() -> PathBuf {
    let path = std::env::var_os("HAMAVA_OLD_BIN").expect("HAMAVA_OLD_BIN names a build of the first release");
    std::path::absolute(path).unwrap()
}

/// Restarts a replica with `binary`, or with this build. Writes go on while it is down, and it catches up.
#[track_caller]
fn roll(machines: &mut Machines, load: &Load, name: &str, binary: Option<&Path>) {
    machines.stop(name);
    load.advance(3);
    let missed = machines.running().iter().filter_map(|other| machines.status(other).executed_round).max();
    machines.use_binary(binary);
    machines.restart(name);
    machines.use_binary(None);
    wait_until("the replica has caught up", || {
        let status = machines.status(name);
        status.caught_up && status.executed_round >= missed && status.peers.iter().all(|peer| peer.alive)
    });
    load.advance(3);
}

/// Executes what the versions store differently: a rejection, a compaction, and a lease that expires.
fn execute_what_differs(machines: &Machines) {
    let client = machines.client("eu");
    let rejected = block_on(Admin::new(client.clone()).unwrap().submit(hamava_protocol::Admin::FinishRestore));
    assert_eq!(rejected, Err(Error::Rejected("no restore is under way".into())));
    let revisions = ["first", "second", "third"].map(|value| block_on(client.put("changed", value)).unwrap());
    assert!(block_on(client.delete("changed")).unwrap());
    block_on(client.execute(Command::Compact(revisions[2]))).unwrap();
    let granted = block_on(client.execute(Command::Grant(Lease { id: 0, ttl: 3 }))).unwrap();
    let Effect::Lease(Lease { id, .. }) = granted.effect else { panic!("{granted:?}") };
    // On a busy machine the lease may have ended already.
    let put = block_on(client.execute(Command::Put(Put { lease: Some(id), ..Put::new("leased", "yes") })));
    assert!(matches!(put, Ok(_) | Err(Error::Store(_))), "{put:?}");
    wait_until("the lease has ended", || block_on(client.get("leased", Consistency::Linearizable)).unwrap().is_none());
}

fn format_of(machines: &Machines, name: &str) -> Value {
    let label = std::fs::read(machines.file(name).join("replica.json")).unwrap();
    serde_json::from_slice::<Value>(&label).unwrap()["format"].clone()
}

#[test]
fn a_new_network_starts_at_the_newest_version() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let shown = dev.run(&["upgrade", "-o", "json"]).json();
    assert_eq!([&shown["version"], &shown["members"][3]["supportedVersion"]], [2, 2]);
    assert_eq!(dev.run(&["status", "-o", "json"]).json()["version"], 2);
    assert!(dev.run(&["upgrade", "--to", "2"]).ok().starts_with("Version 2 is in force.\n"));
    dev.run(&["upgrade", "--to", "1"]).fails_with(&["cannot go back"]);
    dev.run(&["upgrade", "--to", "99"]).fails_with(&["supports versions up to 2"]);
}

#[test]
#[ignore = "needs a build of the first release in HAMAVA_OLD_BIN"]
fn three_regions_roll_from_the_first_release_under_load_and_switch() {
    let (old, mut machines) = (first_release(), Machines::new());
    machines.use_binary(Some(&old));
    let mut plans = CLUSTERS.map(|cluster| machines.start_cluster(cluster, 4, &[]));
    plans[2] = plans[2].replacen('=', ":bftsmart=", 1);
    machines.found(&plans);
    let mut gateways = CLUSTERS.map(|cluster| machines.start_gateway(cluster, "authority.key")).to_vec();
    machines.use_binary(None);
    gateways.push(machines.start_gateway("eu", "authority.key"));
    let names = machines.running();
    let digests = Digests::watch(names.iter().map(|name| machines.url(name)).collect());
    let load = Load::start(&gateways, 2);
    load.advance(10);

    // Each cluster runs both releases at once, two replicas of each.
    let (early, late): (Vec<&String>, Vec<&String>) = names.iter().partition(|name| name.ends_with(['0', '1']));
    early.iter().for_each(|name| roll(&mut machines, &load, name, None));
    execute_what_differs(&machines);
    late.iter().for_each(|name| roll(&mut machines, &load, name, None));

    machines.run_at("us", &["survive", "1"]).fails_with(&["version 1", "hamava upgrade"]);

    // A switch that a member blocks takes nobody's way back.
    roll(&mut machines, &load, "eu-1", Some(&old));
    machines.run_at("us", &["upgrade", "--to", "2"]).fails_with(&["needs a newer release on eu-1\n"]);
    assert!(machines.run_at("us", &["upgrade"]).ok().starts_with("Version 1 is in force. The network cannot"));
    execute_what_differs(&machines);
    machines.stop("eu-1");
    machines.run_at("us", &["upgrade", "--to", "2", "--wait", "1s"]).fails_with(&["no answer came from eu-1\n"]);
    machines.restart("eu-1");
    names.iter().for_each(|name| assert_eq!(format_of(&machines, name), 1, "{name}"));
    assert_eq!(machines.run_at("us", &["upgrade", "-o", "json"]).json()["version"], 1);

    assert_eq!(machines.run_at("us", &["upgrade", "--to", "2", "-o", "json"]).json()["version"], 2);
    for name in &names {
        wait_until("every replica runs version 2", || machines.status(name).version == Some(2));
        assert_eq!(format_of(&machines, name), 2, "{name}");
    }
    load.advance(10);
    execute_what_differs(&machines);

    machines.stop("asia-2");
    machines.use_binary(Some(&old));
    Ran::of(&mut machines.replica_command("asia-2"), b"").fails_with(&["has format 2", "reads format 1"]);
    machines.run_at("asia", &["put", "old", "client"]).ok();
    assert_eq!(machines.run_at("us", &["get", "old"]).ok(), "client");
    let late_gateway = machines.start_gateway("us", "authority.key");
    late_gateway.put("old", b"gateway");
    assert_eq!(gateways[0].get("old").unwrap(), "gateway");
    machines.use_binary(None);
    machines.restart("asia-2");
    load.advance(10);

    assert_eq!(machines.run_at("us", &["survive", "-o", "json"]).json()["surviveAsked"], 0);
    assert_eq!(machines.run_at("us", &["survive", "1", "-o", "json"]).json()["survive"], 1);
    load.advance(10);
    let written = load.stop();
    written.assert_no_failure();

    // The gateways of the other regions go on, whichever release they run.
    let load = Load::start(&gateways[1..], 2);
    load.advance(10);
    let asia: Vec<&String> = names.iter().filter(|name| name.starts_with("asia")).collect();
    asia.iter().for_each(|name| machines.kill(name));
    wait_until("asia is suspended", || machines.status("eu-0").suspended == ["asia"]);
    load.advance(10);
    asia.iter().for_each(|name| machines.restart(name));
    wait_until("asia has returned", || machines.status("eu-0").suspended.is_empty());
    load.advance(10);
    load.stop().assert_kept(&machines.client("asia"));
    written.assert_kept(&machines.client("asia"));
    machines.assert_agreement();
    digests.assert_agreed();
}

#[test]
#[ignore = "needs a build of the first release in HAMAVA_OLD_BIN"]
fn replicas_of_the_first_release_are_admitted_only_until_the_switch() {
    let (old, mut machines) = (first_release(), Machines::new());
    let mut urls: Vec<String> = ["eu-0", "eu-1", "eu-2"].iter().map(|name| machines.start(name, &[])).collect();
    machines.use_binary(Some(&old));
    urls.push(machines.start("eu-3", &[]));
    let (early, late) = (machines.start("eu-4", &[]), machines.start("spare-0", &[]));
    let us = machines.start_cluster("us", 4, &[]);
    machines.use_binary(None);
    machines.found(&[format!("eu={}", urls.join(","))]);
    machines.run_at("eu", &["put", "kept", "yes"]).ok();
    machines.run_at("eu", &["member", "add", "eu", &early]).ok();
    machines.run_at("eu", &["upgrade", "--to", "2"]).fails_with(&["needs a newer release on eu-3, eu-4"]);

    machines.restart("eu-3");
    machines.restart("eu-4");
    machines.run_at("eu", &["upgrade", "--to", "2"]).ok();
    let cause = "supports protocol version 1, and the network runs version 2";
    machines.run_at("eu", &["member", "add", "eu", &late]).fails_with(&["spare-0", cause]);
    machines.run_at("eu", &["cluster", "add", &us]).fails_with(&["us-0", cause]);

    machines.restart("spare-0");
    machines.run_at("eu", &["member", "add", "eu", &late]).ok();
    assert_eq!(format_of(&machines, "spare-0"), 2);
    assert_eq!(machines.run_at("eu", &["get", "kept"]).ok(), "yes");
}

#[test]
#[ignore = "needs a build of the first release in HAMAVA_OLD_BIN"]
fn a_network_of_the_first_release_adopts_a_regions_key_and_a_new_root_under_load() {
    let (old, mut machines) = (first_release(), Machines::new());
    machines.use_binary(Some(&old));
    let plan = machines.start_cluster("eu", 4, &[]);
    machines.found(&[plan]);
    machines.run_at("eu", &["client", "admit", "gateway", &machines.keygen("gateway.key")]).ok();
    let load = Load::start(&[machines.start_gateway("eu", "gateway.key")], 2);
    machines.use_binary(None);
    let [region, app] = ["eu.key", "app.key"].map(|key_file| machines.keygen(key_file));
    let refuses_what_is_new = |machines: &Machines| {
        for command in [
            &["request", "--out", "-", "region-key", "eu", &region][..],
            &["request", "--out", "-", "rotate", "--threshold", "1", &region],
            &["client", "admit", "app", &app, "--prefix", "eu/"],
            &["member", "revoke", "eu", &app],
            &["role", "add", "readers"],
            &["audit"],
        ] {
            machines.run_at("eu", command).fails_with(&["version 1", "hamava upgrade"]);
        }
    };
    refuses_what_is_new(&machines);
    machines.running().iter().for_each(|name| roll(&mut machines, &load, name, None));
    refuses_what_is_new(&machines);
    machines.run_at("eu", &["upgrade", "--to", "2"]).ok();

    let delegation = machines.sign("eu", &["region-key", "eu", &region, "--prefix", "eu/"], &["authority.key"]);
    machines.run_at("eu", &["deliver", &delegation]).ok();
    machines.rotate_root("eu");
    machines.run_at("eu", &["put", "eu/key", "first key"]).fails_with(&["not admitted"]);
    machines.run_as("eu", "eu.key", &["client", "admit", "app", &app, "--prefix", "eu/"]).ok();
    machines.run_as("eu", "app.key", &["put", "eu/key", "value"]).ok();
    assert!(machines.run_as("eu", ROOT[0], &["audit", "-o", "json"]).ok().contains(&region));

    // Gateways and clients of the first release serve this far. They cannot decode a change of members that a
    // region's key has signed, so they are replaced before the first one.
    machines.use_binary(Some(&old));
    assert_eq!(machines.run_as("eu", "gateway.key", &["get", "eu/key"]).ok(), "value");
    machines.use_binary(None);
    let new_load = Load::start(&[machines.start_gateway("eu", "gateway.key")], 2);
    load.advance(10);
    let before = load.stop();
    let url = machines.start("eu-4", &[]);
    machines.run_as("eu", "eu.key", &["member", "add", "eu", &url]).ok();
    machines.run_as("eu", "eu.key", &["member", "remove", "eu", "eu-0"]).ok();
    machines.kill("eu-0");
    new_load.advance(10);
    for written in [before, new_load.stop()] {
        written.assert_no_failure();
        written.assert_kept(&machines.client_as("eu", "gateway.key"));
    }
    machines.assert_agreement();
}
