//! Clients, gateways and the authority's commands in a network that loses clusters.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;

use hamava_client::admin::{Admin, until_done};
use hamava_client::{Client, Consistency, Error, backup};
use serde_json::Value;

use crate::harness::{Dev, Gateway, Process, TIMEOUT, block_on, eventually, request, wait_until};

fn three_regions() -> (Dev, Admin) {
    let dev = Dev::start(&["--clusters", "eu=4,us=4,asia=4"]);
    let admin = Admin::new(dev.client("us")).unwrap();
    block_on(admin.set_survive(1)).unwrap();
    (dev, admin)
}

fn replicas_of(cluster: &str) -> Vec<String> {
    (0..4).map(|index| format!("{cluster}-{index}")).collect()
}

fn addresses_of(dev: &Dev, cluster: &str) -> Vec<String> {
    replicas_of(cluster).iter().map(|name| dev.replica(name).address).collect()
}

/// Waits until the state file names every cluster, so that its owner can do without its own.
fn await_all_clusters(dev: &Dev, state_file: &Path) {
    wait_until("every cluster is known", || {
        let state = String::from_utf8_lossy(&std::fs::read(state_file).unwrap_or_default()).into_owned();
        // Each cluster's proof has the genesis, which names all founders, and then names its own once more.
        state.matches(&dev.replica("asia-0").address).count() == 4
    });
}

/// A gateway of `eu` with a state file.
fn start_gateway(dev: &Dev) -> (Process, Gateway) {
    let (seeds, authority) = (addresses_of(dev, "eu").join(","), dev.authority().public().to_string());
    let mut command = dev.command(&["gateway", "--listen", "127.0.0.1:0", "--seeds", &seeds]);
    command.args(["--authority", &authority, "--key-file", "hamava-data/authority.key"]);
    command.args(["--state-file", "gateway.state", "--address-file", "gateway.json"]);
    let process = Process::spawn(&mut command, &dev.directory().join("gateway.log"));
    let url = eventually("the gateway listens", || {
        let file = std::fs::read(dev.directory().join("gateway.json")).unwrap_or_default();
        let addresses = serde_json::from_slice::<Value>(&file).ok().filter(|it| it["pid"] == process.pid());
        addresses.map(|it| format!("http://{}", it["http"].as_str().unwrap())).ok_or("no address yet")
    });
    let gateway = Gateway { url };
    await_all_clusters(dev, &dev.directory().join("gateway.state"));
    wait_until("the gateway is ready", || get(&gateway, "/readyz").0 == 200);
    (process, gateway)
}

fn get(gateway: &Gateway, path: &str) -> (u16, String) {
    let reply = request("GET", &format!("{}{path}", gateway.url), &[], b"").unwrap();
    (reply.status, reply.text())
}

/// The keys that a watch of everything reports.
fn watch(gateway: &Gateway) -> impl Iterator<Item = String> + use<> {
    let mut stream = TcpStream::connect(gateway.url.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    write!(stream, "GET /v1/watch?prefix=key/&from=1 HTTP/1.0\r\n\r\n").unwrap();
    BufReader::new(stream).lines().filter_map(|line| {
        let change: Value = serde_json::from_str(line.unwrap().strip_prefix("data:")?).unwrap();
        Some(change["key"].as_str().unwrap().into())
    })
}

#[test]
fn a_gateway_outlives_its_region_under_a_writer_and_a_watcher() {
    let (dev, _) = three_regions();
    let client = dev.client("eu");
    let (process, gateway) = start_gateway(&dev);
    let (mut changes, mut written) = (watch(&gateway), 0);
    // Consecutive revisions show that no write took effect twice.
    let mut write_until = |done: &dyn Fn() -> bool| {
        let mut left = 5;
        while left > 0 {
            let key = format!("key/{written}");
            assert_eq!(gateway.put(&key, key.as_bytes()), written + 2);
            assert_eq!(get(&gateway, &format!("/v1/kv/{key}?consistency=local")).1, key);
            assert_eq!(changes.next().unwrap(), key);
            assert_eq!(get(&gateway, "/readyz").0, 200);
            (written, left) = (written + 1, left - usize::from(done()));
        }
    };
    write_until(&|| true);
    std::thread::scope(|scope| {
        let killer = scope.spawn(|| dev.kill(&replicas_of("eu")));
        write_until(&|| killer.is_finished());
    });
    wait_until("the client has left eu", || client.cluster_in_use().name != "eu");
    assert_eq!(client.membership().name, "eu");
    assert_eq!(get(&gateway, "/v1/kv/key/0?consistency=strict"), (200, "key/0".into()));

    dev.restart_replicas(&replicas_of("eu"));
    let began = std::time::Instant::now();
    write_until(&|| {
        assert!(began.elapsed() < TIMEOUT, "the client did not return");
        client.cluster_in_use().name == "eu"
    });

    // With all its seeds gone, a new gateway has only the state file.
    drop(process);
    dev.kill(&replicas_of("eu"));
    let (_process, gateway) = start_gateway(&dev);
    assert_eq!(gateway.put("key/last", b""), written + 2);
}

#[test]
fn a_gateway_without_an_active_cluster_says_so_and_the_survivor_is_salvaged() {
    let (dev, _) = three_regions();
    let (_process, gateway) = start_gateway(&dev);
    gateway.put("key", b"kept");
    dev.kill(&replicas_of("us"));
    dev.run(&["backup", "early", "--cluster", "eu", "--lost", "us"]).fails_with(&["still serves without us"]);
    let revision = gateway.put("key", b"newest");
    dev.kill(&replicas_of("asia"));

    let refusal = gateway.try_put("key", b"refused").unwrap_err();
    for cause in ["no active cluster", "eu: the cluster cannot reach a majority", "us: no quorum"] {
        assert!(refusal.contains(cause), "{refusal}");
    }
    wait_until("the gateway is not ready", || get(&gateway, "/readyz").0 == 503);
    for path in ["/readyz", "/v1/kv/key", "/v1/kv/key?consistency=strict"] {
        let (status, text) = get(&gateway, path);
        assert!(status == 503 && text.contains("no active cluster"), "{path}: {status} {text}");
    }
    assert_eq!(gateway.call("PUT", "key", b"").unwrap().status, 503, "a write that is not sent has no effect");
    assert_eq!(get(&gateway, "/v1/kv/key?consistency=local"), (200, "newest".into()));

    let salvage = dev.run(&["backup", "rescue", "--cluster", "eu", "--lost", "us,asia"]);
    assert!(salvage.stderr.contains("state of cluster eu") && salvage.stderr.contains("It lacks"), "{salvage:?}");
    let report = salvage.ok();
    let saved = report.lines().find_map(|line| line.strip_prefix("Revision:")).unwrap();
    assert_eq!(saved.trim(), revision.to_string());

    dev.restart_replicas(&replicas_of("asia"));
    eventually("the gateway serves again", || gateway.try_put("key", b"again"));
    assert_eq!(get(&gateway, "/readyz").0, 200);
}

#[test]
fn the_authority_works_while_its_own_cluster_is_suspended() {
    let (dev, _) = three_regions();
    let (key, state_file) = (dev.authority(), dev.directory().join("admin.state"));
    let mut config = hamava_client::Config::new(addresses_of(&dev, "eu"), key.public(), key);
    config.state_file = Some(state_file.clone());
    let admin = block_on(Admin::connect(config.clone())).unwrap();
    await_all_clusters(&dev, &state_file);
    dev.kill(&replicas_of("eu"));

    let revision = dev.gateway("asia").put("key", b"value");
    let summary = block_on(backup::take(&admin, Vec::new())).unwrap();
    assert_eq!(summary.usage.revision, revision);

    // Seeds of several clusters need no state file.
    config.state_file = None;
    config.seeds.push(dev.replica("us-0").address);
    let client = block_on(Client::connect(config)).unwrap();
    assert_eq!(block_on(client.get("key", Consistency::Strict)).unwrap().unwrap().mod_revision, revision);

    let before = block_on(admin.survival()).unwrap();
    for refused in [block_on(admin.set_survive(0)), block_on(admin.remove_cluster("us")).map(drop)] {
        assert!(matches!(&refused, Err(Error::Rejected(cause)) if cause.contains("eu is not active")), "{refused:?}");
    }
    assert_eq!(block_on(admin.survival()).unwrap(), before);

    block_on(until_done(TIMEOUT, || admin.remove_cluster("eu"), |_| {})).unwrap();
    let roster = block_on(admin.survival()).unwrap().roster.unwrap();
    assert_eq!((roster.seats.len(), roster.survive), (2, 0));
    assert_eq!(block_on(admin.client().put("key", "later")), Ok(revision + 1));
}

#[test]
fn a_cluster_is_added_and_the_own_one_removed_within_eras() {
    let (dev, admin) = three_regions();
    dev.scale("africa", 4);
    dev.gateway("africa").put("key", b"value");
    block_on(until_done(TIMEOUT, || admin.remove_cluster("us"), |_| {})).unwrap();
    let roster = block_on(admin.survival()).unwrap().roster.unwrap();
    assert_eq!((roster.seats.len(), roster.survive), (3, 1));
    assert_eq!(dev.gateway("us").get("key").unwrap(), "value", "the removed cluster's gateway goes on");
}
