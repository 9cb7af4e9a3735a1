//! What a host does to a server: limits on open files, SIGHUP, and peers that do not speak its TLS.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::harness::{
    Gateway, Machines, Process, TIMEOUT, block_on, eventually, free_port, request, signal, status_at, wait_until,
};

/// Runs `command` after `ulimit` with these flags.
fn spawn_limited(machines: &Machines, flags: &str, command: &Command) -> Process {
    let mut limited = Command::new("sh");
    limited.args(["-c", &format!(r#"ulimit {flags}; exec "$0" "$@""#)]).current_dir(machines.directory());
    limited.arg(command.get_program()).args(command.get_args());
    Process::spawn(&mut limited, &machines.file("limited.log"))
}

fn start_gateway(machines: &Machines, ulimit: &str) -> (Process, Gateway) {
    let (listen, authority) = (format!("127.0.0.1:{}", free_port()), machines.authority().public().to_string());
    let mut command = machines.command(&["gateway", "--exit-with-stdin", "--key-file", "authority.key"]);
    command.args(["--listen", &listen, "--authority", &authority, "--seeds", &machines.seeds("eu").join(",")]);
    let (process, url) = (spawn_limited(machines, ulimit, &command), format!("http://{listen}"));
    wait_until("it is ready", || request("GET", &format!("{url}/readyz"), &[], b"").is_ok_and(|got| got.status == 200));
    (process, Gateway { url })
}

fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream
}

/// Sends a GET on a new connection, and returns the status and the connection.
fn get(address: &str, path: &str) -> (String, TcpStream) {
    let (mut stream, mut start) = (connect(address), [0; 12]);
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes()).unwrap();
    stream.read_exact(&mut start).unwrap();
    (String::from_utf8_lossy(&start[9..]).into(), stream)
}

#[test]
fn a_gateway_raises_its_soft_limit_on_files_and_refuses_by_name_at_the_hard_one() {
    let machines = Machines::founded(&[("eu", 4)]);
    let watch = |gateway: &Gateway| (0..150).map(|_| get(&gateway.url, "/v1/watch")).collect::<Vec<_>>();
    let (_process, gateway) = start_gateway(&machines, "-S -n 128");
    assert!(watch(&gateway).iter().all(|(status, _)| status == "200"));

    let (_process, gateway) = start_gateway(&machines, "-n 128");
    let mut watches = watch(&gateway);
    let ((last, mut refused), mut refusal) = (watches.pop().unwrap(), String::new());
    refused.read_to_string(&mut refusal).unwrap();
    assert_eq!([&watches[0].0, &last], ["200", "429"]);
    assert!(refusal.contains("limit of 128 open files"), "{refusal}");
    let _idle: Vec<_> = (0..40).map(|_| connect(&gateway.url)).collect();
    assert_eq!(get(&gateway.url, "/healthz").0, "200");
    let metrics = request("GET", &format!("{}/metrics", gateway.url), &[], b"").unwrap().text();
    let refusals = metrics.lines().find(|line| line.starts_with("hamava_gateway_refused_connections_total"));
    assert!(refusals.is_some_and(|line| !line.ends_with(" 0")), "{metrics}");
    drop(watches);
    eventually("it serves again", || gateway.try_put("k", b"v"));
}

#[test]
fn idle_connections_do_not_take_the_files_that_a_replica_needs() {
    let mut machines = Machines::founded(&[("eu", 4)]);
    // Every quorum now needs eu-2.
    machines.kill("eu-3");
    machines.kill("eu-2");
    let replica = spawn_limited(&machines, "-n 160", &machines.replica_command("eu-2"));
    eventually("it answers", || status_at(&machines.url("eu-2")));
    let addresses = [machines.address("eu-2"), machines.url("eu-2")];
    let _idle: Vec<_> = addresses.iter().cycle().take(250).map(|address| connect(address)).collect();
    assert_eq!(get(&machines.url("eu-2"), "/healthz").0, "200");
    block_on(machines.client("eu").put("k", "v")).unwrap();
    let output = replica.output();
    assert!(output.contains("the hard limit on open files") && !output.contains("Too many open files"), "{output}");
}

#[test]
fn servers_outlive_sighup_and_a_replica_logs_failed_handshakes_sparingly() {
    let machines = Machines::founded(&[("eu", 4)]);
    let (process, gateway) = start_gateway(&machines, "-S -n 1024");
    let log = || std::fs::read_to_string(machines.file("eu-0.log")).unwrap();
    signal("HUP", &[process.pid(), machines.pid("eu-0")]);
    wait_until("both ignore it", || [process.output(), log()].iter().all(|log| log.contains("ignored SIGHUP")));
    gateway.put("k", b"v");

    for _ in 0..20 {
        let mut stream = connect(&machines.address("eu-0"));
        stream.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
        let _refused = stream.read_to_end(&mut Vec::new());
    }
    wait_until("it is logged", || log().contains("a TLS handshake failed"));
    assert!(log().matches("a TLS handshake failed").count() < 10, "{}", log());
}
