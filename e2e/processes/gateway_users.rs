//! Users, tokens and certificates at gateways. `e2e/etcd` compares the Auth service with etcd's.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hamava_client::Client;
use hamava_client::admin::Admin;
use hamava_kv::KeyRange;
use hamava_kv::auth::{Allowed, AuthCommand, Permission};
use hamava_net::keys;
use hamava_protocol::authority::{Action, ClientEntry, Rights, Span};
use hamava_protocol::{Access, PublicKey};
use serde_json::{Value, json};

use crate::gateway::{Events, call};
use crate::harness::{Dev, Gateway, Process, Ran, block_on, eventually, request, wait_until};

const OLD: &str = "the-old-token-of-this-test";
const NEW: &str = "the-new-token-of-this-test";

/// A gateway with a key of its own.
struct Own {
    gateway: Gateway,
    key: PublicKey,
    process: Process,
}

fn gateway_rights() -> Rights {
    Rights { authenticates: true, ..Rights::plain(Access::ReadWrite) }
}

fn act(dev: &Dev, action: Action) {
    block_on(Admin::with_any_key(dev.client("eu")).act(action)).unwrap();
}

fn start(dev: &Dev, cluster: &str, name: &str, rights: Rights, flags: &str) -> Own {
    let (secret, file) = (keys::generate(), |kind: &str| dev.directory().join(format!("{name}.{kind}")));
    let key = secret.public();
    keys::write_secret(file("secret"), &secret).unwrap();
    act(dev, Action::AdmitClient(ClientEntry { key, name: name.into(), rights, region: None }));
    let seeds: Vec<_> = dev.endpoints().clusters[cluster].replicas.iter().map(|one| one.address.clone()).collect();
    let line = format!(
        "gateway --exit-with-stdin --listen 127.0.0.1:0 --key-file {name}.secret --address-file {name}.bound \
         --seeds {} --authority {} {flags}",
        seeds.join(","),
        dev.authority().public()
    );
    let process = Process::spawn(&mut dev.command(&Vec::from_iter(line.split_whitespace())), &file("log"));
    let bound: Value = serde_json::from_slice(&eventually("it is bound", || std::fs::read(file("bound")))).unwrap();
    wait_until("it has found the cluster", || process.output().contains("found the cluster"));
    Own { gateway: Gateway { url: format!("http://{}", bound["http"].as_str().unwrap()) }, key, process }
}

fn manage(client: &Client, commands: impl IntoIterator<Item = AuthCommand>) {
    for command in commands {
        block_on(client.manage_users(&command)).unwrap();
    }
}

/// Adds root and ann, whose passwords are their names, and lets ann at `app/`.
fn enable(client: &Client) {
    let hash = |name| Some(hamava_gateway::hash_password(name).unwrap());
    let users = ["root", "ann"].map(|name| AuthCommand::AddUser { name: name.into(), hash: hash(name) });
    let grant = |user: &str, role: &str| AuthCommand::GrantRole { user: user.into(), role: role.into() };
    let permission = Permission { allowed: Allowed::ReadWrite, keys: KeyRange::prefix("app/") };
    let role = [AuthCommand::AddRole("app".into()), AuthCommand::GrantPermission { role: "app".into(), permission }];
    let rest = [grant("root", "root"), grant("ann", "app"), AuthCommand::Enable];
    manage(client, users.into_iter().chain(role).chain(rest));
}

fn try_log_in(gateway: &Gateway, user: &str, password: &str) -> (u16, Value) {
    call(gateway, "POST /v1/login", &[], &json!({"user": user, "password": password}).to_string())
}

/// The value of an `Authorization` header.
fn log_in(gateway: &Gateway, user: &str) -> String {
    let token = || {
        let (_, body) = try_log_in(gateway, user, user);
        body["token"].as_str().map(|token| format!("Bearer {token}")).ok_or(body)
    };
    eventually("the user logs in", token)
}

fn basic(pair: &str) -> String {
    format!("Basic {}", STANDARD.encode(pair))
}

/// The status, and the message if there is one.
fn put(gateway: &Gateway, authorization: &str, key: &str) -> String {
    let (status, body) = call(gateway, &format!("PUT /v1/kv/{key}"), &[("Authorization", authorization)], "v");
    format!("{status} {}", body["message"].as_str().unwrap_or_default()).trim().into()
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected `{part}` in: {text}");
}

fn watch(gateway: &Gateway, authorization: &str, prefix: &str) -> Events {
    Events::open(gateway, &format!("prefix={prefix}"), &format!("Authorization: {authorization}\r\n"))
}

#[track_caller]
fn assert_ends(mut watch: Events, cause: &str) {
    assert_eq!(watch.field("event:"), "error");
    assert_has(&watch.field("data:"), cause);
}

#[test]
fn users_log_in_at_any_gateway_and_lose_their_rights_at_all() {
    let dev = Dev::start(&["--clusters", "eu=4,us=4"]);
    std::fs::write(dev.directory().join("token"), OLD).unwrap();
    let eu = start(&dev, "eu", "eu", gateway_rights(), "");
    let us = start(&dev, "us", "us", gateway_rights(), "--token-file token");
    let (eu, us) = (&eu.gateway, &us.gateway);

    assert_eq!(put(eu, "Bearer anything", "app/early"), "200");
    assert_has(&try_log_in(eu, "ann", "ann").1.to_string(), "not enabled");
    let anonymous = Events::open(eu, "prefix=quiet", "");
    enable(&dev.client("eu"));
    assert_ends(anonymous, "log in as a user");

    logins(eu, us);
    expiry(&dev);
    a_gateway_with_some_keys(&dev, eu);
    revocation(&dev, eu, us);
    guessing(eu);

    let root = log_in(us, "root");
    let open = watch(us, &root, "quiet");
    manage(&dev.client("eu"), [AuthCommand::Disable]);
    assert_ends(open, "only the gateway's token");
    assert_has(&put(us, &root, "k"), "401 authentication is not enabled");
    assert_has(&put(us, &basic("root:root"), "k"), "401");
    assert_eq!(put(eu, &root, "k"), "200");
}

fn logins(eu: &Gateway, us: &Gateway) {
    let ann = log_in(eu, "ann");
    for gateway in [eu, us] {
        for credential in [&ann, &basic("ann:ann")] {
            assert_eq!(put(gateway, credential, "app/k"), "200");
            assert_has(&put(gateway, credential, "other"), "403 permission denied: the user lacks the right to write");
        }
        assert_eq!(call(gateway, "GET /v1/kv/app/k", &[], "").0, 401);
        assert_eq!(call(gateway, "GET /v1/watch?prefix=ap", &[("Authorization", &ann)], "").0, 403);
        assert_has(&put(gateway, &basic("ann:wrong"), "app/k"), "401");
    }
    assert_eq!(put(us, &format!("Bearer {OLD}"), "other"), "200");
    assert_eq!(try_log_in(eu, "nobody", "wrong"), try_log_in(eu, "ann", "wrong"));
    assert_eq!(call(eu, "POST /v1/login", &[], "{}").0, 400);

    let (mut altered, at) = (ann.clone(), ann.len() - 10);
    altered.replace_range(at..=at, if ann[at..].starts_with('A') { "B" } else { "A" });
    assert_eq!(put(eu, &altered, "app/k"), "401 the token is wrong");
}

fn expiry(dev: &Dev) {
    let brief = start(dev, "eu", "brief", gateway_rights(), "--login-ttl 1");
    let token = eventually("a new token is accepted", || {
        let token = log_in(&brief.gateway, "ann");
        let answer = put(&brief.gateway, &token, "app/k");
        if answer == "200" { Ok(token) } else { Err(answer) }
    });
    wait_until("it expires", || put(&brief.gateway, &token, "app/k").contains("401 the token has expired"));
}

fn a_gateway_with_some_keys(dev: &Dev, eu: &Gateway) {
    let span = |start: &'static str, end: &'static str| Span { start: start.into(), end: Some(end.into()) };
    let rights = Rights { ranges: vec![span("app/", "app0"), span("web/", "web0")], ..gateway_rights() };
    let narrow = start(dev, "eu", "narrow", rights.clone(), "");
    let (gateway, root) = (&narrow.gateway, log_in(eu, "root"));
    let local = log_in(gateway, "root");
    assert_eq!(request("GET", &format!("{}/readyz", gateway.url), &[], b"").unwrap().status, 200);
    assert_has(&put(gateway, &root, "other"), "403 permission denied: the client key lacks");
    assert_has(&put(eu, &local, "app/k"), "401 the gateway that issued the token lacks a right");
    assert_eq!(call(gateway, "GET /v1/watch", &[("Authorization", &root)], "").0, 403);

    let [mut app, web] = ["app/", "web/"].map(|prefix| watch(gateway, &local, prefix));
    let rights = Rights { ranges: rights.ranges[..1].into(), ..rights };
    act(dev, Action::AdmitClient(ClientEntry { key: narrow.key, name: "narrow".into(), rights, region: None }));
    assert_eq!(["web/k", "other", "app/seen"].map(|key| put(eu, &root, key)), ["200"; 3]);
    assert_ends(web, "the client key lacks");
    assert_eq!(app.next().0, "put app/seen");

    let stolen = start(dev, "eu", "stolen", gateway_rights(), "");
    let token = log_in(&stolen.gateway, "root");
    let open = watch(eu, &token, "quiet");
    act(dev, Action::RevokeClient(stolen.key));
    assert_ends(open, "the gateway that issued the token");
    assert_has(&put(eu, &token, "app/k"), "401");
}

fn revocation(dev: &Dev, eu: &Gateway, us: &Gateway) {
    let (ann, root) = (log_in(eu, "ann"), log_in(eu, "root"));
    let [mut lost, mut kept] = [&ann, &root].map(|token| watch(us, token, "app/w"));
    manage(&dev.client("eu"), [AuthCommand::AddRole("unrelated".into())]);
    assert_eq!(put(eu, &root, "app/w1"), "200");
    assert_eq!([lost.next().0, kept.next().0], ["put app/w1"; 2]);

    manage(&dev.client("eu"), [AuthCommand::RevokeRole { user: "ann".into(), role: "app".into() }]);
    assert_ends(lost, "the user lacks the right to read");
    assert_has(&put(us, &ann, "app/k"), "403");
    assert_eq!(put(eu, &root, "app/w2"), "200");
    assert_eq!(kept.next().0, "put app/w2");

    // Even the same password ends the logins from before.
    let hash = hamava_gateway::hash_password("root").unwrap();
    manage(&dev.client("eu"), [AuthCommand::SetPassword { name: "root".into(), hash }]);
    assert_eq!(put(eu, &basic("root:root"), "app/w3"), "200");
    assert_ends(kept, "log in again");
    assert_has(&put(us, &root, "app/k"), "401 the login is no longer valid");
}

fn guessing(gateway: &Gateway) {
    let token = log_in(gateway, "ann");
    wait_until("even the right password is refused", || {
        try_log_in(gateway, "ann", "guess").0 == 429 && try_log_in(gateway, "ann", "ann").0 == 429
    });
    assert_eq!(try_log_in(gateway, "root", "root").0, 200);
    assert_has(&put(gateway, &token, "app/k"), "403");
    log_in(gateway, "ann");
}

fn certify(directory: &Path, name: &str, authority: Option<&str>) {
    let signer = authority.map(|it| format!("-CA {it}.crt -CAkey {it}.key -addext basicConstraints=CA:FALSE"));
    let line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /O=test/CN={name} \
         -keyout {name}.key -out {name}.crt {}",
        signer.unwrap_or_default()
    );
    Ran::of(Command::new("openssl").args(line.split_whitespace()).current_dir(directory), b"").ok();
}

#[test]
fn a_gateway_reloads_its_tokens_and_certificates_and_keeps_its_connections() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let file = |name: &str| dev.directory().join(name);
    let install = |name: &str, text: &[u8]| hamava_net::files::replace(&file(name), text).unwrap();
    let install_tls = |server: &str, authority: &str| {
        let sources = [format!("{server}.crt"), format!("{server}.key"), format!("{authority}.crt")];
        for (name, source) in ["tls.crt", "tls.key", "ca.crt"].into_iter().zip(sources) {
            install(name, &std::fs::read(file(&source)).unwrap());
        }
    };
    for (authority, names) in [("old", ["first", "bob"]), ("new", ["second", "ann"])] {
        certify(dev.directory(), authority, None);
        names.into_iter().for_each(|name| certify(dev.directory(), name, Some(authority)));
    }
    install("token", OLD.as_bytes());
    install_tls("first", "old");
    let flags = "--token-file token --tls-cert tls.crt --tls-key tls.key --tls-client-ca ca.crt";
    let own = start(&dev, "eu", "own", gateway_rights(), flags);

    let connect = |flags: &str| {
        let address = own.gateway.url.trim_start_matches("http://");
        let line = format!("s_client -quiet -verify_return_error -connect {address} -CAfile {flags}");
        let mut command = Command::new("openssl");
        command.args(line.split(' ')).current_dir(dev.directory());
        command
    };
    let head = |line: &str, token: &str| format!("{line} HTTP/1.0\r\nAuthorization: {token}\r\n\r\n");
    let put = |flags: &str, token: &str, key: &str| {
        let ran = Ran::of(&mut connect(flags), head(&format!("PUT /v1/kv/{key}"), token).as_bytes());
        String::from_utf8_lossy(&ran.stdout).split(' ').nth(1).unwrap_or("none").to_owned()
    };
    wait_until("the old token works", || put("old.crt", OLD, "k") == "200");
    assert_eq!([put("old.crt", NEW, "k"), put("old.crt -cert bob.crt -key bob.key", "", "k")], ["401", "200"]);

    // It ends with the gateway.
    let mut watcher = connect("old.crt");
    watcher.stdin(Stdio::piped()).stdout(std::fs::File::create(file("events")).unwrap()).stderr(Stdio::null());
    let mut watcher = watcher.spawn().unwrap();
    watcher.stdin.take().unwrap().write_all(head("GET /v1/watch?prefix=app/", OLD).as_bytes()).unwrap();
    let has_seen = |text: &str| std::fs::read_to_string(file("events")).unwrap().contains(text);
    wait_until("the watch is open", || has_seen("id: "));

    install("token", format!("{OLD}\n{NEW}\n").as_bytes());
    wait_until("the new token works", || put("old.crt", NEW, "k") == "200");
    install("token", b"short");
    install("tls.key", b"no key");
    wait_until("both are refused", || own.process.output().matches("cannot reload").count() == 2);
    assert_eq!([OLD, NEW].map(|token| put("old.crt", token, "k")), ["200"; 2]);

    install("token", NEW.as_bytes());
    install_tls("second", "new");
    let as_ann = |key| put("new.crt -cert ann.crt -key ann.key", "", key);
    wait_until("the new files are in use", || put("new.crt", OLD, "k") == "401" && as_ann("k") == "200");
    assert_ne!(put("new.crt -cert bob.crt -key bob.key", "", "k"), "200");

    enable(&dev.client("eu"));
    assert_eq!([as_ann("k"), as_ann("app/last")], ["403", "200"]);
    wait_until("the watch has gone on", || has_seen("app/last"));
    drop(own);
    watcher.wait().unwrap();
}

/// `.ci/steps/upgrade` runs the tests in modules of this name.
mod upgrades {
    use super::*;
    use crate::harness::Machines;

    #[test]
    #[ignore = "needs a build of the first release in HAMAVA_OLD_BIN"]
    fn a_gateway_serves_version_1_and_takes_up_users_without_a_restart() {
        let old = std::path::absolute(std::env::var_os("HAMAVA_OLD_BIN").unwrap()).unwrap();
        let mut machines = Machines::new();
        machines.use_binary(Some(&old));
        let plan = machines.start_cluster("eu", 4, &[]);
        machines.found(&[plan]);
        machines.use_binary(None);
        let gateway = machines.start_gateway("eu", "authority.key");
        let mut open = Events::open(&gateway, "prefix=app/", "");
        assert_eq!(put(&gateway, &basic("ann:unused"), "app/1"), "200");
        assert_eq!(open.next().0, "put app/1");
        assert_has(&try_log_in(&gateway, "ann", "ann").1.to_string(), "not enabled");

        machines.running().iter().for_each(|name| machines.restart(name));
        machines.run_at("eu", &["upgrade", "--to", "2"]).ok();
        eventually("the gateway writes", || gateway.try_put("other", b""));
        gateway.put("app/2", b"");
        assert_eq!(open.next().0, "put app/2");

        enable(&machines.client("eu"));
        let ann = log_in(&gateway, "ann");
        assert_eq!(put(&gateway, &ann, "app/3"), "200");
        assert_ends(open, "log in as a user");
        assert_eq!(call(&gateway, "GET /v1/kv/other", &[], "").0, 401);
    }
}
