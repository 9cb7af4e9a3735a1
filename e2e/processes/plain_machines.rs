//! What `docs/operate/plain-machines.md` describes.

use hamava_net::status::Role;

use crate::harness::{Machines, wait_until};

fn members(machines: &Machines, cluster: &str) -> Vec<String> {
    // A linearizable read first, so that the list is not an old one.
    machines.run_at(cluster, &["list"]).ok();
    let list = machines.run_at(cluster, &["member", "list", "-o", "json"]).json();
    let members = list["clusters"][cluster]["members"].as_array().unwrap();
    members.iter().map(|member| member["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn replicas_are_added_replaced_and_removed() {
    let mut machines = Machines::new();
    let eu = machines.start_cluster("eu", 4, &[]);
    machines.run(&["keygen", "other.key"]).ok();
    machines.run(&["found", &eu, "--key-file", "other.key"]).fails_with(&["trusts the authority"]);
    let found = ["found", &eu, "--key-file", "authority.key"];
    assert_eq!(machines.run(&found).ok(), machines.run(&found).ok(), "founding twice made two networks");
    machines.run_at("eu", &["put", "kept", "yes"]).ok();
    let asked = || machines.run_at("eu", &["survive", "-o", "json"]).json()["surviveAsked"].clone();
    assert_eq!(asked(), 1);
    machines.run_at("eu", &["survive", "0"]).ok();
    machines.run(&found).ok();
    assert_eq!(asked(), 0, "founding again changed a network that is in use");
    machines.run_at("eu", &["member", "remove", "eu", "eu-0"]).fails_with(&["at least 4"]);
    machines.run_at("eu", &["member", "remove", "eu", "eu-9"]).fails_with(&["no member eu-9"]);

    let url = machines.start("eu-4", &[]);
    machines.run_at("eu", &["member", "add", "eu", &url]).ok();
    machines.run_at("eu", &["member", "remove", "eu", "eu-0"]).ok();
    wait_until("eu-0 has left", || machines.status("eu-0").role == Role::Left);
    assert!(!machines.file("eu-0/key").exists());
    machines.kill("eu-0");

    machines.kill("eu-1");
    std::fs::remove_dir_all(machines.file("eu-1")).unwrap();
    let url = machines.start("eu-1", &[]);
    machines.run_at("eu", &["member", "add", "eu", &url]).fails_with(&["has the name of a member"]);
    machines.run_at("eu", &["member", "add", "eu", &url, "--replace"]).ok();

    machines.kill("eu-2");
    let url = machines.start("eu-5", &[]);
    machines.run_at("eu", &["member", "add", "eu", &url]).ok();
    machines.run_at("eu", &["member", "remove", "eu", "eu-2"]).ok();

    let mut names = members(&machines, "eu");
    names.sort();
    assert_eq!(names, ["eu-1", "eu-3", "eu-4", "eu-5"]);
    assert_eq!(machines.run_at("eu", &["get", "kept"]).ok(), "yes");
    machines.assert_agreement();
}

#[test]
fn a_network_moves_to_a_new_cluster() {
    let mut machines = Machines::founded(&[("eu", 4)]);
    machines.run_at("eu", &["put", "kept", "yes"]).ok();
    machines.run_at("eu", &["cluster", "remove", "eu"]).fails_with(&["last cluster"]);
    let us = machines.start_cluster("us", 4, &[]).replacen('=', ":bftsmart=", 1);
    machines.run_at("eu", &["cluster", "add", &us]).ok();
    assert_eq!(machines.run_at("eu", &["get", "kept", "--cluster", "us"]).ok(), "yes");

    machines.run_at("eu", &["cluster", "remove", "eu"]).ok();
    (0..4).for_each(|index| machines.kill(&format!("eu-{index}")));
    machines.run_at("us", &["put", "alone", "yes"]).ok();
    assert_eq!(machines.run_at("us", &["list"]).ok(), "alone\nkept\n");
}

#[test]
fn client_keys_are_admitted_and_revoked() {
    let mut machines = Machines::founded(&[("eu", 4)]);
    let key = machines.run(&["keygen", "app.key"]).ok();
    machines.run(&["keygen", "app.key"]).fails_with(&["app.key exists"]);
    assert_eq!(machines.run(&["keygen", "app.key", "--show"]).ok(), key);
    let gateway = machines.start_gateway("eu", "app.key");
    let as_app = |args: &[&str]| machines.run_at("eu", &[args, &["--key-file", "app.key"]].concat());
    as_app(&["put", "key", "stranger"]).fails_with(&["not admitted"]);

    machines.run_at("eu", &["client", "admit", "app", key.trim(), "--read-only"]).ok();
    as_app(&["put", "key", "reader"]).fails_with(&["not admitted"]);
    assert_eq!(as_app(&["list"]).ok(), "");
    as_app(&["client", "admit", "app", key.trim()]).fails_with(&["needs the key of the authority"]);

    machines.run_at("eu", &["client", "admit", "app", key.trim()]).ok();
    gateway.put("key", b"writer");
    assert_eq!(as_app(&["get", "key"]).ok(), "writer");
    assert!(machines.run_at("eu", &["client", "list"]).ok().contains("read-write"));

    machines.run_at("eu", &["client", "revoke", "app"]).ok();
    // The write that finds out has been sent, so its outcome cannot be proven.
    wait_until("the gateway is refused", || gateway.call("PUT", "key", b"revoked").unwrap().status == 403);
    assert_eq!(machines.run_at("eu", &["get", "key"]).ok(), "writer");
    as_app(&["get", "key"]).fails_with(&["not admitted"]);
    machines.run_at("eu", &["client", "revoke", "app"]).fails_with(&["no admitted client"]);
}
