//! The long runs of `.ci/steps/histories`. They need Linux, and the checker of `e2e/porcupine`.

mod clients;
mod nemesis;
mod relays;

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::harness::{Dev, Load, Ran};
use clients::{Clients, Kind, Record};
use nemesis::{Fault, Nemesis};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

#[test]
#[ignore = "takes minutes and needs Go; .ci/steps/histories runs it"]
fn a_history_under_faults_is_linearizable() {
    let checker = std::env::var_os("PORCUPINE").expect("PORCUPINE names the binary that e2e/porcupine builds");
    let (mut nemesis, start) = (Nemesis::new(), Instant::now());
    let clients = Clients::start(nemesis.clients());
    // Every fault comes at least once, and they go on for as long as the operations do.
    let (mut faults, operations) = (0, setting("HISTORY_OPERATIONS", 200_000));
    while faults < Fault::ALL.len() || clients.completed() < operations {
        let fault = Fault::ALL[faults % Fault::ALL.len()];
        println!("{:>5.1} s, {:>6} operations: {fault:?}", start.elapsed().as_secs_f64(), clients.completed());
        nemesis.inflict(fault, &clients);
        clients.advance();
        faults += 1;
    }
    let mut history = clients.stop();
    nemesis.assert_agreement();
    drop(nemesis);
    let unknown = history.iter().filter(|record| record.r#return.is_none()).count();
    println!("{faults} faults in {:.0?}; {unknown} outcomes are unknown", start.elapsed());

    // The directory stays if the test fails, with the history and Porcupine's drawing of it.
    let directory = tempfile::Builder::new().prefix("hamava-history-").tempdir().unwrap().keep();
    let check = |history: &[Record], path: &Path| {
        let lines: String = history.iter().map(|record| serde_json::to_string(record).unwrap() + "\n").collect();
        std::fs::write(path, lines).unwrap();
        Ran::of(Command::new(&checker).arg(path), b"")
    };
    print!("{}", check(&history, &directory.join("history.jsonl")).ok());
    let key = plant_stale_read(&mut history);
    let planted = check(&history, &directory.join("planted.jsonl"));
    let verdict = String::from_utf8_lossy(&planted.stdout);
    assert!(planted.code == Some(1) && verdict.contains(&format!("key {key},")), "a stale read passed: {planted:?}");
    println!("a planted stale read of key {key} is rejected");
    std::fs::remove_dir_all(directory).unwrap();
}

/// Has one read return a value that had been overwritten before it began, and returns its key.
fn plant_stale_read(history: &mut [Record]) -> String {
    let last_put_before = |later: &Record| {
        let ended_before = |put: &&Record| put.r#return.is_some_and(|end| end < later.call);
        let puts = history.iter().filter(|put| put.kind == Kind::Put && put.key == later.key);
        puts.filter(ended_before).max_by_key(|put| put.call)
    };
    let mut reads = history.iter().enumerate().skip(history.len() / 2).filter(|(_, read)| read.kind == Kind::Get);
    let (index, stale) =
        reads.find_map(|(index, read)| Some((index, last_put_before(last_put_before(read)?)?.value))).unwrap();
    history[index].value = stale;
    history[index].key.clone()
}

#[test]
#[ignore = "takes minutes; .ci/steps/histories runs it"]
fn a_hundred_rounds_of_sigkill_lose_no_acknowledged_write() {
    let mut dev = Dev::start(&["--clusters", "us=4,eu=4:bftsmart"]);
    let (mut rng, mut rounds) = (SmallRng::seed_from_u64(1), Vec::new());
    for round in 0..setting("KILL_ROUNDS", 100) as usize {
        let load = Load::start(&dev.gateways(), 8);
        load.advance(rng.random_range(1..30));
        // The kill is to fall anywhere in a round, and not always just after an acknowledgement.
        std::thread::sleep(Duration::from_micros(rng.random_range(0..30_000)));
        dev.kill_everything();
        let written = load.stop();
        dev.resume();
        written.assert_kept(&dev.client(["us", "eu"][round % 2]));
        rounds.push(written);
    }
    let client = dev.client("eu");
    rounds.iter().for_each(|written| written.assert_kept(&client));
    dev.assert_agreement();
    let writes: usize = rounds.iter().map(|written| written.acknowledged.len()).sum();
    println!("all {writes} acknowledged writes survived {} kills of every process", rounds.len());
}
