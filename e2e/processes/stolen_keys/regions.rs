//! A region's key, and a whole region.

use hamava_client::Consistency::Linearizable;
use hamava_client::admin::{self, approval};
use hamava_net::status::Role;
use hamava_protocol::authority::{Action, ClientEntry, Delegation, Mandate, Rights, Root};
use hamava_protocol::{Access, Admin, Admission, Enrollment, Member, Payload};

use super::thief::{Thief, assert_rejected, new_client};
use super::{GATEWAY, assert_unharmed, member_names, membership, read_approval, under_load};
use crate::harness::{Machines, ROOT, block_on, wait_until};

/// Gives `cluster` the region's key `CLUSTER.key`, which may grant the keys that start with `CLUSTER/`. That admits
/// the client `CLUSTER-app.key`. Returns the name of the approval's file.
fn delegate(machines: &Machines, cluster: &str) -> String {
    let (key_file, prefix, app) = (format!("{cluster}.key"), format!("{cluster}/"), format!("{cluster}-app"));
    let file = machines.approve("eu", &["region-key", cluster, &machines.keygen(&key_file), "--prefix", &prefix]);
    let app_key = machines.keygen(&format!("{app}.key"));
    machines.run_as("eu", &key_file, &["client", "admit", &app, &app_key, "--prefix", &prefix]).ok();
    file
}

/// Starts the replica `name`, and enrolls it in `eu` on the signature of `signer`.
fn enroll(machines: &mut Machines, name: &str, signer: &Thief, mandate: Mandate) {
    let url = machines.start(name, &[]);
    let member = Member { key: machines.status(name).key, name: name.into(), address: machines.address(name) };
    let (lineage, members) = Thief::of(machines, GATEWAY).admin().membership_proof();
    let admission = Admission::sign(&signer.network, &signer.key, &members, member, None);
    let admission = Some(Admission { mandate: Some(Box::new(mandate)), ..admission });
    block_on(admin::enroll(&url, &Enrollment { lineage, admission, sponsor: None })).unwrap();
}

#[test]
fn a_regions_key_reaches_only_its_cluster_and_its_prefix_until_it_is_replaced() {
    let (mut machines, load) = under_load(&[("eu", 4), ("us", 5)]);
    let rotation = machines.rotate_root("eu");
    let [delegation, _] = ["eu", "us"].map(|cluster| delegate(&machines, cluster));
    let thief = Thief::of(&machines, "eu.key");

    let url = machines.start("eu-4", &[]);
    machines.run_as("eu", "eu.key", &["member", "add", "eu", &url]).ok();
    let accomplice = machines.keygen("accomplice.key");
    machines.run_as("eu", "eu.key", &["client", "admit", "accomplice", &accomplice, "--prefix", "eu/"]).ok();
    machines.run_as("eu", "accomplice.key", &["put", "eu/key", "value"]).ok();
    machines.run_as("eu", "accomplice.key", &["get", "secret"]).fails_with(&["right to read"]);

    thief.assert_no_data(&machines);
    assert!(!thief.may_copy_state(&machines));
    let (eu, us) = (membership(&machines, "eu").cluster, membership(&machines, "us").cluster);
    let within = |prefix| Rights { ranges: vec![approval::prefix_span(prefix)], ..Rights::plain(Access::ReadWrite) };
    let admit = |rights, region| Action::AdmitClient(ClientEntry { region, ..new_client(rights) });
    let [us_app, gateway] = ["us-app.key", GATEWAY].map(|key_file| machines.secret(key_file).public());
    let taken_over = ClientEntry { key: us_app, region: Some(eu), ..new_client(within("eu/")) };
    let widened = Delegation { cluster: eu, name: "eu".into(), key: thief.key.public(), rights: Rights::all() };
    let (beyond, foreign, needs_root) = ("its region lacks", "belongs to another region", "approval by the root");
    for (action, cause) in [
        (admit(within("e"), Some(eu)), beyond),
        (admit(Rights { backs_up: true, ..within("eu/") }, Some(eu)), beyond),
        (admit(within("us/"), Some(us)), foreign),
        (admit(within("eu/"), None), foreign),
        (Action::AdmitClient(taken_over), foreign),
        (Action::RevokeClient(us_app), foreign),
        (Action::RevokeClient(gateway), foreign),
        (Action::RevokeAdmission(us, "us".into(), machines.status("us-0").key), needs_root),
        (Action::Expel(us, "us".into()), needs_root),
        (Action::Survive(0), needs_root),
        (Action::Delegate(widened), needs_root),
        (Action::Rotate(Root { generation: 2, threshold: 1, keys: [thief.key.public()].into() }), needs_root),
    ] {
        assert_rejected(thief.act(&machines, action), cause);
    }
    assert_rejected(thief.submit(&machines, Payload::Admin(Admin::RemoveCluster(us))), needs_root);
    thief.ask_to_remove(&machines, "us", "us-1");
    machines.run_as("us", "eu.key", &["member", "remove", "us", "us-1"]).fails_with(&["key of the region us"]);
    machines.run_as("us", "us.key", &["member", "remove", "us", "us-4"]).ok();
    machines.kill("us-4");
    assert_eq!(member_names(&machines, "us"), ["us-0", "us-1", "us-2", "us-3"]);

    machines.approve("eu", &["region-key", "eu", &machines.keygen("new.key"), "--prefix", "eu/"]);
    thief.assert_powerless(&machines);
    thief.ask_to_remove(&machines, "eu", "eu-1");
    machines.run_as("eu", "new.key", &["client", "revoke", "accomplice"]).ok();
    Thief::of(&machines, "accomplice.key").assert_powerless(&machines);
    machines.run_as("eu", "new.key", &["member", "remove", "eu", "eu-4"]).ok();
    machines.kill("eu-4");

    // A new replica cannot know that the old key's mandate has ended, or that its admission is revoked. Members do.
    let (rotation, delegation) = (read_approval(&machines, &rotation), read_approval(&machines, &delegation));
    enroll(&mut machines, "stale-0", &thief, Mandate { rotations: vec![rotation], delegation });
    let revoked = machines.start("revoked-0", &[]);
    let revoked_key = machines.status("revoked-0").key.to_string();
    machines.run_as("eu", "new.key", &["member", "revoke", "eu", &revoked_key]).ok();
    let _waiting = block_on(Thief::of(&machines, "new.key").admin().admit_replica("eu", &revoked, false)).unwrap();
    let url = machines.start("eu-5", &[]);
    machines.run_as("eu", "new.key", &["member", "add", "eu", &url]).ok();
    load.advance(10);
    for name in ["stale-0", "revoked-0"] {
        let status = machines.status(name);
        assert!(status.role == Role::Learner && status.executed_round.unwrap_or(0) == 0, "{status:?}");
        machines.kill(name);
    }
    assert_eq!(member_names(&machines, "eu"), ["eu-0", "eu-1", "eu-2", "eu-3", "eu-5"]);
    machines.run_as("eu", "eu-app.key", &["put", "eu/key", "honest"]).ok();
    machines.run_as("us", "us-app.key", &["put", "us/key", "honest"]).ok();
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}

#[test]
fn a_region_joins_a_rotated_network_under_its_own_key() {
    let (mut machines, load) = under_load(&[("eu", 4)]);
    machines.rotate_root("eu");
    let (key, plan) = (machines.keygen("us.key"), machines.start_cluster("us", 4, &[]));
    for key_file in ["us.key", "authority.key", ROOT[0]] {
        machines.run_as("eu", key_file, &["cluster", "add", &plan]).fails_with(&[]);
    }
    assert_eq!(machines.status("us-0").role, Role::Unenrolled);

    machines.approve("eu", &["add-region", "us", &key, "--prefix", "us/"]);
    machines.run_as("eu", "us.key", &["cluster", "add", &plan]).ok();
    let app = machines.keygen("app.key");
    machines.run_as("us", "us.key", &["client", "admit", "app", &app, "--prefix", "us/"]).ok();
    let fresh = machines.client_as("us", "app.key");
    assert_eq!((&*fresh.membership().name, Some(fresh.network())), ("us", machines.status("eu-0").network));
    block_on(fresh.put("us/key", "value")).unwrap();
    assert_eq!(machines.run_as("eu", GATEWAY, &["get", "us/key"]).ok(), "value");

    // The cluster's first members were signed by a key that is then replaced.
    machines.approve("eu", &["region-key", "us", &machines.keygen("new.key"), "--prefix", "us/"]);
    let url = machines.start("us-4", &[]);
    machines.run_as("us", "new.key", &["member", "add", "us", &url]).ok();
    assert_eq!(machines.run_as("us", "app.key", &["get", "us/key"]).ok(), "value");
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}

#[test]
fn the_root_expels_a_region_without_its_help_and_its_keys_end_at_once() {
    let (mut machines, load) = under_load(&[("eu", 4), ("us", 4), ("asia", 4)]);
    machines.rotate_root("eu");
    delegate(&machines, "asia");
    let thieves = ["asia.key", "asia-app.key"].map(|key_file| Thief::of(&machines, key_file));
    block_on(thieves[1].client.put("asia/key", "value")).unwrap();
    wait_until("a region may be lost", || machines.status("eu-0").spare == 1);
    let asia = member_names(&machines, "asia");
    asia.iter().for_each(|name| machines.kill(name));
    load.advance(3);

    machines.approve("eu", &["expel", "asia"]);
    thieves.iter().for_each(|thief| thief.assert_powerless(&machines));
    let clusters = |machines: &Machines| Vec::from_iter(machines.status("eu-0").members.into_keys());
    wait_until("asia has no seat", || clusters(&machines) == ["eu", "us"]);
    Thief::of(&machines, "asia-0/key").assert_powerless(&machines);

    // Its replicas come back with their keys and disks, and get nothing that was written since.
    let client = machines.client_as("eu", GATEWAY);
    load.advance(3);
    let expelled_by = machines.status("eu-0").executed_round;
    asia.iter().for_each(|name| machines.restart(name));
    load.advance(20);
    for name in &asia {
        assert!(machines.status(name).executed_round < expelled_by, "{name} follows the network");
        machines.kill(name);
    }
    assert_eq!(block_on(client.directory(Linearizable)).unwrap().seats.len(), 2);
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}
