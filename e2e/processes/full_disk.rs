//! A disk that fills in the middle of a record.

use std::process::Command;

use hamava_client::Consistency;

use crate::harness::{Machines, Process, block_on};

#[test]
fn a_replica_whose_disk_fills_does_not_vote_and_loses_nothing() {
    let mut machines = Machines::founded(&[("eu", 4)]);
    let client = machines.client("eu");
    block_on(client.put("before", "kept")).unwrap();
    machines.assert_agreement();
    let round = machines.status("eu-0").executed_round;

    // Every quorum now needs eu-2, and none of its files may grow past half a MiB or less.
    machines.kill("eu-3");
    machines.kill("eu-2");
    let replica = machines.replica_command("eu-2");
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"trap '' XFSZ; ulimit -f 512; exec "$0" "$@""#]).current_dir(machines.directory());
    limited.arg(replica.get_program()).args(replica.get_args());
    let mut limited = Process::spawn(&mut limited, &machines.file("limited.log"));
    let value = vec![7; 1 << 20];
    let put = client.put("large", value.clone());

    std::thread::scope(|scope| {
        let put = scope.spawn(|| block_on(put));
        assert_eq!(limited.wait().code(), Some(1));
        let output = limited.output();
        assert!(output.contains("the disk failed: cannot write") && output.contains(".seg"), "{output}");
        assert!(!put.is_finished(), "a write was answered without a quorum's disks");
        assert_eq!(machines.status("eu-0").executed_round, round);

        machines.restart("eu-2");
        put.join().unwrap().unwrap();
    });
    let get = |key| block_on(client.get(key, Consistency::Linearizable)).unwrap().unwrap();
    assert_eq!((get("before").value, get("large").version), ("kept".into(), 1));
    assert!(get("large").value == value);
    machines.assert_agreement();
}
