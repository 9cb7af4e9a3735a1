//! The rows of `docs/concepts/threat-model.md`. Each test takes one key of a network of its own, shows what the
//! replicas let its holder do, and recovers while writers go on.

mod clients;
mod regions;
mod replicas;
mod root;
mod thief;

use hamava_client::Consistency::Linearizable;
use hamava_client::admin::approval;
use hamava_protocol::Membership;
use hamava_protocol::authority::Approval;

use crate::harness::{Load, Machines, block_on};

/// The key of the gateway that the load goes through. It has every right of a gateway, to all keys.
const GATEWAY: &str = "gateway.key";

/// Founds a network that has a cluster `eu`, stores the key `secret`, and starts writers.
fn under_load(clusters: &[(&str, usize)]) -> (Machines, Load) {
    let mut machines = Machines::new();
    // With three clusters one can be suspended, and a busy machine must not make one look lost.
    let flags: &[&str] = if clusters.len() >= 3 { &["--leader-timeout", "3s"] } else { &[] };
    let plans: Vec<String> = clusters.iter().map(|(name, size)| machines.start_cluster(name, *size, flags)).collect();
    machines.found(&plans);
    machines.run_at("eu", &["client", "admit", "gateway", &machines.keygen(GATEWAY), "--gateway"]).ok();
    machines.run_at("eu", &["put", "secret", "value"]).ok();
    let load = Load::start(&[machines.start_gateway("eu", GATEWAY)], 1);
    load.advance(3);
    (machines, load)
}

/// Checks that the writers still get on, that none of them saw a failure, and that nothing was lost or changed.
#[track_caller]
fn assert_unharmed(machines: &Machines, load: Load) {
    load.advance(3);
    let (written, client) = (load.stop(), machines.client_as("eu", GATEWAY));
    written.assert_no_failure();
    written.assert_kept(&client);
    assert_eq!(block_on(client.get("secret", Linearizable)).unwrap().unwrap().value, "value");
}

/// The members of `cluster` now.
#[track_caller]
fn membership(machines: &Machines, cluster: &str) -> Membership {
    let directory = block_on(machines.client_as("eu", GATEWAY).directory(Linearizable)).unwrap();
    directory.seats.into_iter().map(|seat| seat.membership).find(|members| members.name == cluster).unwrap()
}

#[track_caller]
fn member_names(machines: &Machines, cluster: &str) -> Vec<String> {
    let mut names: Vec<_> = membership(machines, cluster).members.iter().map(|member| member.name.clone()).collect();
    names.sort();
    names
}

#[track_caller]
fn read_approval(machines: &Machines, file: &str) -> Approval {
    approval::from_text(&std::fs::read_to_string(machines.file(file)).unwrap()).unwrap()
}
