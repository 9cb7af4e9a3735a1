//! Backup, restore, and recovery from a lost region.

use std::sync::Mutex;
use std::time::Duration;

use futures::future::join_all;
use hamava_client::Consistency::Linearizable;
use hamava_client::{Client, Config, Error};
use hamava_kv::{
    Answer, Applied, Changes, Command, Cursor, Effect, Entry, KeyRange, KvError, Lease, Put, Query, Range, Revision,
};
use hamava_net::keys;
use hamava_protocol::RestoreState;

use crate::harness::{Load, Machines, Ran, TIMEOUT, block_on, eventually, wait_until};

/// Taken by the first version, whose authority's secret is gone. Every later version must restore it.
const FIXTURE: &[u8] = include_bytes!("../fixtures/backup-1");

fn entries(client: &Client, revision: Option<Revision>) -> Vec<Entry> {
    block_on(client.list(Range { revision, ..Range::new(KeyRange::prefix("")) }, Linearizable)).unwrap().entries
}

/// A line of what `backup` and `restore` print.
fn field<'a>(report: &'a str, name: &str) -> &'a str {
    report.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().trim()
}

/// Stops all replicas, and restores `file` on new ones, as the runbook says.
fn rebuild(machines: &mut Machines, file: &str, clusters: &[(&str, usize)]) {
    machines.running().iter().for_each(|name| machines.kill(name));
    let plans: Vec<String> = clusters.iter().map(|(name, size)| machines.start_cluster(name, *size, &[])).collect();
    Ran::of(machines.command(&["restore", file, "--key-file", "authority.key"]).args(plans), b"").ok();
    assert_eq!(machines.run_at(clusters[0].0, &["upgrade", "-o", "json"]).json()["version"], 2);
    assert_eq!(machines.run_at(clusters[0].0, &["survive", "-o", "json"]).json()["surviveAsked"], 1);
}

fn kill_cluster(machines: &mut Machines, cluster: &str) {
    (0..4).for_each(|index| machines.kill(&format!("{cluster}-{index}")));
}

#[test]
fn a_backup_under_load_restores_the_same_keys_values_and_revisions() {
    let mut machines = Machines::founded(&[("eu", 4)]);
    let app = machines.run(&["keygen", "app.key"]).ok();
    machines.run_at("eu", &["client", "admit", "app", app.trim()]).ok();
    let old = machines.client("eu");
    block_on(async {
        old.execute(Command::Configure { quota_bytes: Some(1 << 30), history_bytes: None }).await?;
        old.execute(Command::Grant(Lease { id: 7, ttl: 3600 })).await?;
        old.execute(Command::Put(Put { lease: Some(7), ..Put::new("leased", "") })).await?;
        for index in 0..4 {
            old.put(vec![index % 3, 0xff], vec![index; 1 << 20]).await?;
        }
        old.delete(vec![1, 0xff]).await
    })
    .unwrap();
    let load = Load::start(&[machines.start_gateway("eu", "app.key")], 2);
    load.advance(10);
    machines.kill("eu-3");
    let acknowledged = block_on(old.put("last", "before the backup")).unwrap();
    let report = machines.run_at("eu", &["backup", "file"]).ok();
    load.advance(1);
    load.stop().assert_no_failure();

    let revision: Revision = field(&report, "Revision").parse().unwrap();
    assert!(revision >= acknowledged, "{report}");
    let (at_backup, earlier) = (entries(&old, Some(revision)), entries(&old, Some(5)));
    let verified = machines.run(&["backup", "file", "--verify"]).ok();
    assert!(field(&verified, "Keys").starts_with(&format!("{} (", at_backup.len())), "{verified}");
    let grant = |client: &Client| match block_on(client.execute(Command::Grant(Lease { id: 0, ttl: 3600 }))) {
        Ok(Applied { effect: Effect::Lease(lease), .. }) => lease.id,
        other => panic!("{other:?}"),
    };
    let (lost_lease, lost_revision) = (grant(&old), block_on(old.put("lost", "after the backup")).unwrap());
    machines.run_at("eu", &["backup", "file"]).fails_with(&["file exists"]);
    machines.run_at("eu", &["restore", "file"]).fails_with(&["already holds data"]);
    machines.run_at("eu", &["backup", "other", "--key-file", "app.key"]).fails_with(&["key of the authority"]);
    assert!(!machines.file("other").exists());

    rebuild(&mut machines, "file", &[("us", 4), ("asia", 4)]);
    let key = keys::read_secret(machines.file("app.key")).unwrap();
    let config = Config { timeout: TIMEOUT, ..Config::new(machines.seeds("asia"), machines.authority().public(), key) };
    let new = block_on(Client::connect(config)).unwrap();
    assert_ne!(new.network(), old.network());
    assert!(entries(&new, None) == at_backup && entries(&new, Some(5)) == earlier);
    let Answer::Usage(usage) = block_on(new.query(Query::Usage, Linearizable)).unwrap().answer else { panic!() };
    assert_eq!((usage.quota_bytes, usage.leases), (1 << 30, 1));
    assert!(usage.revision > lost_revision);
    assert_eq!(block_on(new.put("next", "value")), Ok(usage.revision + 1));
    let resumed = Changes { from: Cursor::at(lost_revision), keys: vec![KeyRange::prefix("")], previous: false };
    let compacted = Error::Store(KvError::Compacted { oldest: usage.revision });
    assert_eq!(block_on(new.query(Query::Changes(resumed), Linearizable)).err(), Some(compacted));
    assert_ne!(grant(&new), lost_lease);
    assert_eq!(block_on(new.execute(Command::Revoke(lost_lease))), Err(Error::Store(KvError::LeaseNotFound)));
    block_on(new.execute(Command::Revoke(7))).unwrap();
    assert_eq!(block_on(new.get("leased", Linearizable)), Ok(None));
    machines.assert_agreement();
}

#[test]
fn a_damaged_backup_is_named_and_never_served_and_the_first_version_restores() {
    let mut machines = Machines::founded(&[("eu", 4)]);
    let (client, report) =
        (machines.client("eu"), Ran::of(&mut machines.command(&["backup", "-", "--verify"]), FIXTURE));
    let signer = field(&report.ok(), "Authority").to_owned();
    let service = || block_on(client.directory(Linearizable)).unwrap().service;
    let flipped = |at: usize| [&FIXTURE[..at], &[FIXTURE[at] ^ 1], &FIXTURE[at + 1..]].concat();
    let (end, longer) = (FIXTURE.len() - 1, [FIXTURE, b"\n"].concat());
    for (bytes, cause) in [
        (&flipped(60)[..], "damaged: its label does not match"),
        (&flipped(end), "damaged: chunk 1 of 1 does not match"),
        (&FIXTURE[..end], "damaged: it ends inside chunk 1 of 1"),
        (&longer, "damaged: other bytes follow"),
        (b"", "damaged: it is empty"),
        (b"key=value\n", "not a backup"),
        (b"hamava backup 2\n", "later format"),
    ] {
        std::fs::write(machines.file("bad.backup"), bytes).unwrap();
        machines.run(&["backup", "bad.backup", "--verify"]).fails_with(&["bad.backup", cause]);
        machines.run_at("eu", &["restore", "bad.backup", "--signed-by", &signer]).fails_with(&["bad.backup", cause]);
    }
    std::fs::write(machines.file("good.backup"), FIXTURE).unwrap();
    machines.run_at("eu", &["backup", "good.backup", "--verify"]).fails_with(&["signed by", &signer]);
    machines.run_at("eu", &["restore", "good.backup"]).fails_with(&["signed by", &signer, "--signed-by"]);
    assert_eq!(service(), RestoreState::Pristine);

    // A stream's damage shows only after its entries are loaded. They stay out of reach, even over a restart.
    let reader = machines.run(&["keygen", "reader.key"]).ok();
    machines.run_at("eu", &["client", "admit", "reader", reader.trim()]).ok();
    let seeds = machines.seeds("eu").join(",");
    let restore = ["restore", "-", "--seeds", &seeds, "--key-file", "authority.key", "--signed-by", &signer];
    Ran::of(&mut machines.command(&restore), &longer).fails_with(&["damaged"]);
    machines.running().iter().for_each(|name| machines.restart(name));
    wait_until("the replicas are back", || client.is_connected());
    assert!(matches!(service(), RestoreState::Restoring(_)));
    machines.run_at("eu", &["get", "greeting", "--key-file", "reader.key"]).fails_with(&["being restored"]);
    machines.run_at("eu", &["backup", "partial"]).fails_with(&["being restored"]);

    Ran::of(&mut machines.command(&restore), FIXTURE).ok();
    let show = |entry: Entry| (entry.key, entry.value, entry.create_revision, entry.mod_revision, entry.version);
    let restored: Vec<_> = entries(&client, None).into_iter().map(show).collect();
    assert_eq!(restored, [("config/a".into(), "1".into(), 3, 3, 1), ("greeting".into(), "world".into(), 2, 5, 2)]);
    assert_eq!(entries(&client, Some(4)).len(), 3);
    assert_eq!(machines.run_at("eu", &["get", "greeting", "--key-file", "reader.key"]).ok().trim(), "world");
    machines.assert_agreement();
}

#[test]
fn a_network_with_eras_takes_a_restore_and_gives_a_backup_without_a_region() {
    let mut machines = Machines::founded(&[("eu", 4), ("us", 4), ("asia", 4)]);
    let report = Ran::of(&mut machines.command(&["backup", "-", "--verify"]), FIXTURE).ok();
    std::fs::write(machines.file("old.backup"), FIXTURE).unwrap();
    machines.run_at("eu", &["restore", "old.backup", "--signed-by", field(&report, "Authority")]).ok();
    kill_cluster(&mut machines, "us");
    machines.run_at("asia", &["put", "without", "us", "--timeout", "60s"]).ok();
    let kept = entries(&machines.client("eu"), None);
    assert_eq!(kept.len(), 3);
    machines.run_at("eu", &["backup", "new.backup"]).ok();
    rebuild(&mut machines, "new.backup", &[("north", 4)]);
    assert_eq!(entries(&machines.client("north"), None), kept);
}

#[test]
fn a_region_lost_under_load_takes_no_write_that_a_survivor_acknowledged() {
    let mut machines = Machines::founded_without_eras(&[("eu", 4), ("us", 4), ("asia", 4)]);
    let (clients, acknowledged) = (["eu", "asia", "us"].map(|name| machines.client(name)), Mutex::new(Vec::new()));
    let write = async |writer: usize| {
        for key in (0..).map(|number| format!("{writer}/{number}")) {
            if let Ok(revision) = clients[writer % 3].put(key.clone(), key.clone()).await {
                acknowledged.lock().unwrap().extend((writer % 3 < 2).then_some((key, revision)));
            }
        }
    };
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    std::thread::scope(|scope| {
        let _stops_the_writers = stop;
        scope.spawn(|| drop(block_on(futures::future::select(stopped, Box::pin(join_all((0..9).map(write)))))));
        wait_until("writes are acknowledged", || acknowledged.lock().unwrap().len() >= 60);
        kill_cluster(&mut machines, "us");
        machines.kill("asia-1");
        // The clients stay, to show that nothing is acknowledged after the salvage that is not in it.
        let salvage = machines.run_at("eu", &["backup", "rescue", "--lost", "us", "--timeout", "60s"]);
        assert!(salvage.stderr.contains("asia-1 could not be asked"), "{salvage:?}");
        assert_eq!(field(&salvage.ok(), "Without"), "us");
    });

    rebuild(&mut machines, "rescue", &[("north", 4)]);
    let client = machines.client("north");
    let restored = entries(&client, None);
    for (key, revision) in acknowledged.into_inner().unwrap() {
        let entry = restored.iter().find(|entry| entry.key == key).unwrap_or_else(|| panic!("{key} is lost"));
        assert_eq!((&*entry.value, entry.mod_revision, entry.version), (key.as_bytes(), revision, 1));
    }
    assert!(block_on(client.put("after", "the recovery")).is_ok());
}

#[test]
fn a_salvage_executes_what_the_survivors_certified_and_refuses_to_guess() {
    let mut machines = Machines::founded_without_eras(&[("eu", 4), ("us", 4), ("asia", 4)]);
    let salvage = |machines: &Machines, lost| machines.run_at("eu", &["backup", "-", "--lost", lost]);
    assert_eq!(block_on(machines.client("us").put("before", "1")), Ok(2));
    salvage(&machines, "us").fails_with(&["cluster us is not lost"]);
    salvage(&machines, "mars").fails_with(&["no cluster named mars"]);
    machines.assert_agreement();

    kill_cluster(&mut machines, "us");
    let config = Config::new(machines.seeds("asia"), machines.authority().public(), machines.authority());
    let short_timeout = eventually("a client connects", || {
        block_on(Client::connect(Config { timeout: Duration::from_secs(1), ..config.clone() }))
    });
    wait_until("a write is sent", || matches!(block_on(short_timeout.put("pending", "2")), Err(Error::Unknown(_))));
    let file = eventually("the pending write is certified", || {
        let ran = salvage(&machines, "us");
        if ran.stderr.contains("Revision:  3\n") { Ok(ran.stdout) } else { Err(ran.stderr) }
    });
    std::fs::write(machines.file("rescue"), file).unwrap();
    machines.kill("asia-0");
    machines.kill("asia-1");
    salvage(&machines, "us").fails_with(&["asia-0, asia-1 could not be asked"]);

    rebuild(&mut machines, "rescue", &[("north", 4)]);
    let restored = entries(&machines.client("north"), None);
    let revisions: Vec<_> = restored.iter().map(|entry| (entry.key.clone(), entry.mod_revision)).collect();
    assert_eq!(revisions, [("before".into(), 2), ("pending".into(), 3)]);

    // The only cluster loses its quorum.
    machines.assert_agreement();
    machines.kill("north-0");
    machines.kill("north-1");
    machines.run_at("north", &["backup", "again", "--lost", "north"]).ok();
    rebuild(&mut machines, "again", &[("south", 4)]);
    assert_eq!(entries(&machines.client("south"), None), restored);
}
