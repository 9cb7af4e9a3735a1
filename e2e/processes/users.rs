//! The commands for users and roles, and what the root's commands make of bad files.

use std::fs;

use hamava_client::admin::approval::to_text;
use hamava_protocol::authority::{Action, Approval, Proposal};
use serde_json::json;

use crate::harness::{Dev, Ran, command, scratch};

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn users_and_roles_limit_the_commands_that_name_a_user() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let run = |line: &str| dev.run(&words(line));
    let with_input = |line: &str, input: &str| Ran::of(&mut dev.command(&words(line)), input.as_bytes());
    let gateway = &run("client list -o json").json()["clients"][0]["rights"];
    assert_eq!((&gateway["authenticates"], &gateway["managesUsers"]), (&json!(true), &json!(true)));

    run("user add ann").fails_with(&["the password is empty"]);
    run("user add ann:secret").fails_with(&["standard input"]);
    with_input("user add ann", &"x".repeat(73)).fails_with(&["72 bytes"]);
    with_input("user add ann", "first secret\r\n").ok();
    with_input("user passwd ann", "second secret").ok();
    run("auth enable").fails_with(&["add a user named root first"]);
    for line in [
        "user add root --no-password",
        "user grant-role root root",
        "role add shop",
        "role grant-permission shop readwrite shop/ --prefix",
        "role grant-permission shop read motd",
        "user grant-role ann shop",
        "auth enable --key-file hamava-data/gateway.key",
        "put motd hello",
        "put shop/price 3 --as-user ann",
    ] {
        run(line).ok();
    }
    assert_eq!(run("auth status -o json").json()["enabled"], true);
    assert_eq!(run("user list").ok(), "ann\nroot\n");
    assert_eq!(run("user get ann -o json").json(), json!({"user": "ann", "roles": ["shop"]}));
    let role = "Role: shop\nIt may read the key \"motd\".\nIt may read and write keys that start with \"shop/\".\n";
    assert_eq!(run("role get shop").ok(), role);

    assert_eq!(run("get motd --as-user ann").ok(), "hello");
    assert_eq!(run("list shop/ --as-user ann").ok(), "shop/price\n");
    run("del motd --as-user ann").fails_with(&["the right to write"]);
    run("list --as-user ann").fails_with(&["the right to read"]);
    run("watch --as-user ann").fails_with(&["the right to read"]);
    run("role add mine --as-user ann").fails_with(&["the right to manage users"]);
    run("role revoke-permission shop motd").ok();
    run("get motd --as-user ann").fails_with(&["the right to read"]);

    let key = run("keygen backup.key").ok();
    let key = key.trim();
    run(&format!("client admit backups {key} --backup-only")).ok();
    run("user delete ann --key-file backup.key").fails_with(&["to manage users"]);
    assert!(run("backup saved --key-file backup.key").ok().contains(&format!("--signed-by {key}")));
    run("restore saved").fails_with(&[key, "--signed-by"]);
    run(&format!("backup saved --verify --signed-by {key}")).ok();

    let audit = run("audit").ok();
    for operation in ["(root): Add the user ann.", "(users): Enable authentication.", "Admit the client backups"] {
        assert!(audit.contains(operation), "{audit}");
    }
    assert!(!audit.contains("secret") && !audit.contains("$2"), "{audit}");
}

#[test]
fn a_stranger_requests_and_delivers_and_dev_resumes_after_the_rotation() {
    let mut dev = Dev::start(&["--clusters", "eu=4"]);
    let run = |line: &str| dev.run(&words(line));
    let [root, region] = ["root", "stranger"].map(|name| run(&format!("keygen {name}.key")).ok().trim().to_owned());
    run("request --out root.key survive 0").fails_with(&["root.key exists", "left alone"]);
    run(&format!("request rotate --threshold 2 {root}")).fails_with(&["the threshold"]);

    run(&format!("request --out rotate rotate --threshold 1 {root} --key-file stranger.key")).ok();
    run("approve rotate --key-file hamava-data/authority.key").fails_with(&["nothing was signed"]);
    Ran::of(&mut dev.command(&words("approve rotate --key-file hamava-data/authority.key")), b"y\n").ok();
    let shown = run("approve rotate").ok();
    assert!(shown.contains(&format!("yet to sign: {root}")), "{shown}");
    run("approve rotate --key-file root.key --yes").ok();
    run("deliver rotate --key-file stranger.key").ok();

    for request in ["quota --data 1GiB".to_owned(), format!("add-region us {region} --prefix us/")] {
        run(&format!("request --out next --key-file stranger.key {request}")).ok();
        run("approve next --key-file root.key --yes").ok();
        run("deliver next").ok();
    }
    let shown = run("root -o json --key-file root.key").json();
    assert_eq!((&shown["keys"], &shown["regions"][0]["added"]), (&json!([root]), &json!(false)));
    run("survive 0").fails_with(&["hamava request --out FILE survive 0"]);
    run("dev scale eu 5").fails_with(&["the root has been rotated"]);

    dev.stop("INT");
    dev.resume();
    dev.gateway("eu").put("key", b"value");
    assert_eq!(dev.run(&words("quota -o json --key-file hamava-data/gateway.key")).json()["dataLimitBytes"], 1 << 30);
}

#[test]
fn a_bad_approval_is_named_and_left_alone() {
    let directory = scratch();
    let run = |line: &str| Ran::of(command(&words(line)).current_dir(directory.path()), b"");
    run("keygen root.key").ok();
    let signed = |expires| {
        let (network, name, action) = (Default::default(), "shop\x1b[2K".into(), Action::Survive(1));
        let proposal = Proposal { network, name, generation: 0, nonce: 1, expires, action };
        let mut approval = Approval { proposal, signatures: Default::default() };
        approval.sign(&hamava_net::keys::generate());
        approval
    };
    let (good, mut altered) = (to_text(&signed(u64::MAX)), signed(u64::MAX));
    altered.proposal.action = Action::Survive(0);

    let file = directory.path().join("approval");
    for (content, cause) in [
        (String::new(), "does not start with"),
        (good[..good.len() - 9].into(), "cut short"),
        (good.repeat(2), "damaged"),
        (to_text(&altered), "wrong signature"),
        (to_text(&signed(1)), "has expired"),
    ] {
        fs::write(&file, &content).unwrap();
        run("approve approval --key-file root.key --yes").fails_with(&[cause]);
        assert_eq!(fs::read_to_string(&file).unwrap(), content);
    }
    run("approve missing").fails_with(&["missing"]);

    fs::write(&file, format!("\u{feff}{}\r\n  {}\r\n", &good[..50], &good[50..])).unwrap();
    let shown = run("approve approval --key-file root.key --yes").ok();
    assert!(shown.contains("may lose to 1") && !shown.contains('\x1b'), "{shown}");
}
