//! What is refused, and that a refusal changes nothing.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};

use hamava_kv::{Command, Put};
use hamava_net::{Identity, Kind};
use hamava_protocol::codec::encode;
use hamava_protocol::limits::{MAX_BUNDLE_BYTES, MAX_FRAME_BYTES};
use hamava_protocol::wire::Request;
use hamava_protocol::{Bundle, NetworkId, Payload, Round};

use crate::harness::{Dev, Machines, Process, Ran, TIMEOUT, block_on, eventually, free_port, request, status_at};

/// Every file and directory under `root`, with its content.
fn tree(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in root.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(tree(&path));
        }
        found.insert(path.clone(), std::fs::read(path).unwrap_or_default());
    }
    found
}

#[test]
fn a_bad_message_costs_its_sender_the_connection() {
    let machines = Machines::founded(&[("eu", 4)]);
    let (client, authority) = (machines.client("eu"), machines.authority());
    block_on(client.put("key", "true")).unwrap();
    let target = machines.status("eu-0").leader.unwrap();
    let address = machines.address(&target);

    let mut plain = TcpStream::connect(&address).unwrap();
    plain.set_read_timeout(Some(TIMEOUT)).unwrap();
    plain.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    let ended = plain.read_to_end(&mut Vec::new());
    assert!(ended.is_ok() || ended.is_err_and(|error| error.kind() == ErrorKind::ConnectionReset));

    let network = NetworkId { id: client.network(), authority: authority.public() };
    let submit = |value: Vec<u8>| {
        let payload = Payload::Operations(vec![encode(&Command::Put(Put::new("key", value))).into()]);
        encode(&Request::Submit(Bundle::sign(&network, &authority, 1, Round(1000), &payload)))
    };
    let mut forged = submit(b"forged".into());
    *forged.iter_mut().nth_back(40).unwrap() ^= 1;
    let cases = [
        ("a malformed request", Kind::Client, vec![0xff; 40]),
        ("a malformed message", Kind::Replica, vec![0xff; 40]),
        ("an oversized bundle", Kind::Client, submit(vec![0; 2 * MAX_BUNDLE_BYTES])),
        ("a wrongly signed bundle", Kind::Client, forged),
    ];
    for (what, kind, bytes) in cases {
        let sent = async {
            let mut link = hamava_net::connect(&Identity::new(&authority), &address, None, kind).await.unwrap();
            // The replica may hang up before all of it is sent.
            let _ = link.writer.write(&bytes).await.and(link.writer.flush().await);
            while let Ok(Some(_)) = link.reader.next(MAX_FRAME_BYTES).await {}
        };
        let closed = block_on(async { tokio::time::timeout(TIMEOUT, sent).await });
        assert!(closed.is_ok(), "the link survived {what}");
    }
    let enrollment = request("POST", &format!("{}/v1/enrollment", machines.url(&target)), &[], b"junk").unwrap();
    assert_eq!(enrollment.status, 400);

    assert_eq!(machines.run_at("eu", &["get", "key"]).ok(), "true");
    block_on(client.put("key", "still")).unwrap();
    machines.assert_agreement();
}

#[test]
fn a_bad_flag_is_named_with_what_was_expected() {
    let machines = Machines::new();
    let before = tree(machines.directory());
    let taken = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    let (port, socket) = (taken.local_addr().unwrap().port().to_string(), taken.local_addr().unwrap().to_string());
    let authority = machines.authority().public().to_string();
    let replica = format!("replica --name eu-0 --data-dir data --authority {authority} --http 127.0.0.1:0");
    let gateway = format!("gateway --seeds {socket} --authority {authority} --key-file authority.key");
    let cases: [(&str, &[&str]); 17] = [
        ("dev --clusters us=4,eu=3", &["--clusters", "cluster eu needs at least 4"]),
        ("dev --clusters eu", &["--clusters", "NAME=SIZE"]),
        ("dev --clusters eu=4,eu=5", &["eu is named twice"]),
        ("dev --engine raft", &["--engine", "hotstuff or bftsmart"]),
        ("dev --window 0", &["--window", "1..=64"]),
        ("dev --wan moon", &["--wan", "paper"]),
        ("dev --colour", &["--colour"]),
        (&format!("dev --clusters eu=4 --base-port {port}"), &[&port, "in use"]),
        ("dev --base-port 0 --data-dir authority.key", &["authority.key", "not a directory"]),
        ("dev scale eu 5", &["no network is running"]),
        ("replica --name eu-0 --data-dir data", &["--authority is required"]),
        (&format!("{replica} --listen here"), &["--listen", "IP:PORT"]),
        (&format!("{replica} --listen {socket}"), &[&socket, "in use"]),
        (&format!("{gateway} --listen {socket}"), &["--listen", &socket, "in use"]),
        (&format!("found eu={socket} --key-file authority.key"), &["cluster eu needs at least 4"]),
        (&format!("get key --seeds {socket} --key-file missing.key"), &["missing.key"]),
        ("bench --reads 101", &["--reads", "0 to 100"]),
    ];
    for (line, words) in cases {
        machines.run(&line.split(' ').collect::<Vec<_>>()).fails_with(words);
        assert!(tree(machines.directory()) == before, "`{line}` changed the disk");
    }
}

#[test]
fn a_config_file_is_checked_and_reads_the_same_however_it_was_saved() {
    let machines = Machines::new();
    let (http, authority) = (format!("127.0.0.1:{}", free_port()), machines.authority().public());
    let good = format!("name: eu-0\ndataDir: data\nauthority: {authority}\nlisten: 127.0.0.1:0\nhttp: {http}\n");
    let cases: [(&str, &[&str]); 4] = [
        ("leaderTimeuot: 1s", &["unknown field `leaderTimeuot`", "leaderTimeout", "line 6"]),
        ("leaderTimeout: soon", &["leaderTimeout", "expected a duration", "soon"]),
        ("batchOperations: 0", &["batchOperations", "above 0"]),
        ("name: eu-1", &["duplicate field `name`"]),
    ];
    for (line, words) in cases {
        std::fs::write(machines.file("replica.yaml"), format!("{good}{line}\n")).unwrap();
        machines.run(&["replica", "--config", "replica.yaml"]).fails_with(&[&["replica.yaml"], words].concat());
        assert!(!machines.file("data").exists());
    }

    let windows = format!("\u{feff}{}", good.replace('\n', "\r\n"));
    for bytes in [windows.clone().into_bytes(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        std::fs::write(machines.file("replica.yaml"), bytes).unwrap();
        let mut command = machines.command(&["replica", "--config", "replica.yaml", "--exit-with-stdin"]);
        let mut replica = Process::spawn(&mut command, &machines.file("replica.log"));
        let status = eventually("the replica answers", || {
            replica.assert_running();
            status_at(&format!("http://{http}"))
        });
        assert_eq!((status.name.as_str(), status.authority), ("eu-0", authority));
    }
}

#[test]
fn a_data_directory_that_is_locked_or_foreign_is_refused_and_left_alone() {
    let mut dev = Dev::start(&["--clusters", "eu=4"]);
    let replica = |dev: &Dev, name: &str, authority: &str| {
        let mut command = dev.command(&["replica", "--data-dir", "hamava-data/replicas/eu-0", "--name", name]);
        Ran::of(command.args(["--listen=127.0.0.1:0", "--http=127.0.0.1:0", "--authority", authority]), b"")
    };
    let (ours, theirs) = (dev.authority().public().to_string(), hamava_net::keys::generate().public().to_string());
    let endpoints = dev.endpoints();
    dev.run(&["dev", "--base-port", "0"]).fails_with(&["hamava-data", "locked"]);
    replica(&dev, "eu-0", &ours).fails_with(&["replicas/eu-0", "locked"]);
    dev.run(&["dev", "scale", "eu", "3"]).fails_with(&["cluster eu needs at least 4"]);
    dev.run(&["dev", "scale", "eu", "0"]).fails_with(&["last cluster"]);
    dev.run(&["dev", "start", "eu-0"]).fails_with(&["eu-0 is already running"]);
    dev.run(&["dev", "start", "eu-7"]).fails_with(&["no replica or gateway named eu-7"]);
    dev.gateway("eu").put("still", b"serving");

    dev.stop("INT");
    let before = tree(dev.directory());
    dev.run(&["dev", "--clusters", "us=4"]).fails_with(&["hamava-data", "another network", "--clusters eu=4"]);
    dev.run(&["dev", "--base-port=0", "--data-dir=hamava-data/replicas/eu-0"]).fails_with(&["belongs to something"]);
    replica(&dev, "eu-0", &theirs).fails_with(&["replicas/eu-0", "another network"]);
    replica(&dev, "eu-1", &ours).fails_with(&["replicas/eu-0", "belongs to the replica eu-0"]);
    let taken = TcpListener::bind(&endpoints.clusters["eu"].replicas[2].address).unwrap();
    dev.run(&["dev"]).fails_with(&[&taken.local_addr().unwrap().port().to_string(), "eu-2", "in use"]);
    assert!(tree(dev.directory()) == before, "a refusal changed the disk");
}
