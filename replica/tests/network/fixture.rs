//! Makes a data directory for `replica/fixtures`. `CONTRIBUTING.md` says when, and `src/fixtures.rs` opens it.

use std::fs;
use std::path::PathBuf;

use hamava_kv::{Command, Lease, Put};
use hamava_protocol::{Access, Config, Engine, Grant, SecretKey};

use crate::rig::{Rig, complete};

#[tokio::test]
#[ignore = "it writes to the directory that HAMAVA_FIXTURE names"]
async fn make() {
    let target = PathBuf::from(std::env::var_os("HAMAVA_FIXTURE").expect("HAMAVA_FIXTURE names no directory"));
    fs::create_dir(&target).unwrap();
    let mut rig = Rig::found(Engine::HotStuff, Config::default()).await;
    let admin = rig.admin().await;
    let client = admin.client();

    // The joiner gets all this in a snapshot, so it lies in its tables.
    let reader = Grant { key: SecretKey::from_seed([2; 32]).public(), name: "reader".into(), access: Access::ReadOnly };
    admin.admit_client(reader).await.unwrap();
    client.put("large", vec![b'x'; 1000]).await.unwrap();
    client.put("changed", "first").await.unwrap();
    client.put("deleted", "soon").await.unwrap();
    client.execute(Command::Grant(Lease { id: 7, ttl: 3600 })).await.unwrap();
    client.execute(Command::Put(Put { lease: Some(7), ..Put::new("leased", "held") })).await.unwrap();
    rig.join(&admin, "eu-4").await;

    // This is only in its log, beside its votes.
    client.put("changed", "second").await.unwrap();
    client.delete("deleted").await.unwrap();
    let leaver = rig.status("eu-3").await.key;
    complete(|| admin.remove_replica("eu", leaver)).await;
    rig.stop("eu-3").await;
    client.put("last", "word").await.unwrap();
    rig.assert_agreement().await;
    let status = rig.status("eu-4").await;
    rig.stop_all().await;

    fs::write(target.join("status.json"), serde_json::to_string_pretty(&status).unwrap() + "\n").unwrap();
    let copied = std::process::Command::new("cp").arg("-R").arg(rig.data_dir("eu-4")).arg(target.join("data")).status();
    assert!(copied.unwrap().success());
}
