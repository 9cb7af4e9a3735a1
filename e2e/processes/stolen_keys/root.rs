//! The first key, and one key of a root of three.

use std::collections::BTreeSet;
use std::time::Duration;

use hamava_client::Consistency::Linearizable;
use hamava_client::admin::approval;
use hamava_protocol::Digest;
use hamava_protocol::authority::{Action, Approval, AuditEvent, Rights, Root};
use hamava_protocol::wire::Refusal;

use super::thief::{DENIED, DONE, Thief, new_client};
use super::{GATEWAY, assert_unharmed, member_names, read_approval, under_load};
use crate::harness::{Machines, ROOT, block_on};

/// `request` with the signatures of `signers`, for an hour.
fn signed(machines: &Machines, mut request: Approval, signers: &[&str]) -> Approval {
    signers.iter().for_each(|it| approval::sign(&mut request, &machines.secret(it), Duration::from_secs(3600)));
    request
}

#[test]
fn the_first_key_has_everything_until_the_root_is_rotated_and_nothing_after() {
    let (mut machines, load) = under_load(&[("eu", 5)]);
    let (thief, bystander) = (Thief::of(&machines, "authority.key"), machines.client_as("eu", GATEWAY));
    assert_eq!(block_on(thief.client.get("secret", Linearizable)).unwrap().unwrap().value, "value");
    assert!(thief.may_copy_state(&machines));
    let accomplice = machines.keygen("accomplice.key");
    machines.run_at("eu", &["client", "admit", "accomplice", &accomplice]).ok();
    let request = |action| block_on(thief.admin().request(action)).unwrap();
    let kept_for_later = signed(&machines, request(Action::Survive(0)), &["authority.key"]);

    // Nobody may hold the secret of a key that has not signed.
    let mistyped = machines.keygen("mistyped.key");
    let unsigned = machines.sign("eu", &["rotate", "--threshold", "1", &mistyped], &["authority.key"]);
    machines.run_at("eu", &["deliver", &unsigned]).fails_with(&["every key of the new root must sign"]);
    assert_eq!(thief.deliver(&machines, &read_approval(&machines, &unsigned)), DENIED);

    machines.rotate_root("eu");
    thief.assert_powerless(&machines);
    assert_eq!(thief.deliver(&machines, &kept_for_later), DENIED);
    let approved_alone = signed(&machines, request(Action::Survive(0)), &["authority.key"]);
    assert_eq!(thief.deliver(&machines, &approved_alone), DENIED);
    thief.ask_to_remove(&machines, "eu", "eu-1");
    machines.run_at("eu", &["backup", "stolen.backup"]).fails_with(&[]);
    assert!(!machines.file("stolen.backup").exists());

    // What the thief has admitted outlasts the rotation. The audit shows it.
    let audit = machines.run_as("eu", ROOT[2], &["audit", "-o", "json"]).ok();
    let signers: BTreeSet<_> =
        ROOT.iter().chain(&["authority.key"]).map(|key_file| machines.secret(key_file).public()).collect();
    assert!(audit.contains(&accomplice) && signers.iter().all(|key| audit.contains(&key.to_string())), "{audit}");
    let entries = block_on(Thief::of(&machines, ROOT[2]).admin().audit()).unwrap();
    let rotation = entries.iter().find(|entry| matches!(entry.event, AuditEvent::Action(Action::Rotate(_))));
    assert_eq!(rotation.unwrap().signers, Vec::from_iter(signers));
    machines.approve("eu", &["revoke-client", "accomplice"]);
    Thief::of(&machines, "accomplice.key").assert_powerless(&machines);

    machines.approve("eu", &["region-key", "eu", &machines.keygen("eu.key")]);
    machines.run_as("eu", "eu.key", &["member", "remove", "eu", "eu-4"]).ok();
    machines.kill("eu-4");
    assert_eq!(member_names(&machines, "eu"), ["eu-0", "eu-1", "eu-2", "eu-3"]);
    block_on(bystander.put("after", "the rotation")).unwrap();
    assert_eq!(machines.client_as("eu", GATEWAY).network(), bystander.network());
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}

#[test]
fn one_root_key_of_three_approves_nothing_and_no_approval_serves_twice() {
    let (machines, load) = under_load(&[("eu", 4)]);
    machines.rotate_root("eu");
    let (stolen, thief) = (ROOT[2], Thief::of(&machines, ROOT[2]));
    thief.assert_powerless(&machines);
    let request = |action| block_on(thief.admin().request(action)).unwrap();
    let admission = || request(Action::AdmitClient(new_client(Rights::all())));
    machines.keygen("accomplice.key");
    let takeover = Root { generation: 2, threshold: 1, keys: [thief.key.public()].into() };
    for request in [admission(), request(Action::Rotate(takeover))] {
        let approval = signed(&machines, request, &[stolen, "accomplice.key", "authority.key"]);
        assert_eq!(thief.deliver(&machines, &approval), DENIED);
    }
    let alone = machines.sign("eu", &["survive", "0"], &[stolen]);
    machines.run_as("eu", stolen, &["deliver", &alone]).fails_with(&["1 of the 2 signatures"]);

    // Approvals that the other two keys have really signed.
    let used = signed(&machines, admission(), &ROOT[..2]);
    assert_eq!(Thief::of(&machines, "accomplice.key").deliver(&machines, &used), DONE);
    machines.approve("eu", &["revoke-client", "accomplice"]);
    assert_eq!(thief.deliver(&machines, &used), DENIED);

    let mut expired = admission();
    expired.proposal.expires = approval::now() - 3600;
    ROOT[..2].iter().for_each(|key_file| expired.sign(&machines.secret(key_file)));
    assert_eq!(thief.deliver(&machines, &expired), Err(Refusal::Expired));

    let mut foreign = admission();
    foreign.proposal.network = Digest::of(&"another network with the same root");
    let mut foreign = signed(&machines, foreign, &ROOT[..2]);
    assert_eq!(thief.deliver(&machines, &foreign), DENIED);
    foreign.proposal.network = thief.network.id;
    assert_eq!(thief.deliver(&machines, &foreign), DENIED);

    let undelivered = signed(&machines, admission(), &ROOT[..2]);
    let [first, second] = [ROOT[0], ROOT[1]].map(|key_file| machines.secret(key_file).public().to_string());
    let rotate = ["rotate", "--threshold", "2", &first, &second, &machines.keygen("root-4.key")];
    let rotation = machines.sign("eu", &rotate, &[ROOT[0], ROOT[1], "root-4.key"]);
    machines.run_as("eu", ROOT[0], &["deliver", &rotation]).ok();
    assert_eq!(thief.deliver(&machines, &undelivered), DENIED);
    assert_eq!(thief.deliver(&machines, &signed(&machines, admission(), &[stolen, ROOT[0]])), DENIED);
    assert_eq!(thief.deliver(&machines, &signed(&machines, admission(), &["root-4.key", ROOT[0]])), DONE);
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}
