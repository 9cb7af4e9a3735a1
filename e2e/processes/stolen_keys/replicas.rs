//! The key of one replica, which comes with its disk.

use super::thief::Thief;
use super::{assert_unharmed, member_names, membership, under_load};

#[test]
fn a_replicas_key_neither_writes_nor_removes_another_member_and_is_replaced() {
    let (mut machines, load) = under_load(&[("eu", 5)]);
    machines.rotate_root("eu");
    machines.approve("eu", &["region-key", "eu", &machines.keygen("eu.key")]);
    let thief = Thief::of(&machines, "eu-0/key");
    thief.assert_no_data(&machines);
    thief.assert_no_say(&machines);
    thief.ask_to_remove(&machines, "eu", "eu-1");

    machines.kill("eu-0");
    std::fs::remove_dir_all(machines.file("eu-0")).unwrap();
    let url = machines.start("eu-0", &[]);
    machines.run_as("eu", "eu.key", &["member", "add", "eu", &url, "--replace"]).ok();
    assert_eq!(member_names(&machines, "eu"), ["eu-0", "eu-1", "eu-2", "eu-3", "eu-4"]);
    assert!(!membership(&machines, "eu").contains(thief.key.public()));
    thief.assert_powerless(&machines);
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}
