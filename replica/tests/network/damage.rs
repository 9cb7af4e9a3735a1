//! A replica whose files are damaged names them, does not run, and can be replaced.

use std::fs;
use std::path::{Path, PathBuf};

use hamava_protocol::Engine;
use hamava_replica::Error;

use crate::life::{assert_written, forgetful, write};
use crate::rig::Rig;

fn flip(path: &Path, offset: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[offset] ^= 0x04;
    fs::write(path, bytes).unwrap();
}

async fn assert_named(rig: &mut Rig, damaged: &Path) {
    let error = rig.refusal("eu-3").await;
    let names_it = matches!(&error, Error::Damaged(why) if why.contains(damaged.to_str().unwrap()));
    assert!(names_it, "{damaged:?}: {error}");
}

#[tokio::test]
async fn a_replica_with_a_damaged_or_missing_file_says_which_and_is_replaced() {
    let mut rig = Rig::found(Engine::HotStuff, forgetful()).await;
    let admin = rig.admin().await;
    write(admin.client(), 0..20).await;
    rig.assert_agreement().await;
    rig.stop("eu-3").await;
    let home = rig.data_dir("eu-3");
    let files = |names: &[&str]| -> Vec<PathBuf> { names.iter().map(|name| home.join(name)).collect() };

    for (path, offset) in
        files(&["log/0000000000000000.seg", "enrollment", "key", "replica.json"]).iter().zip([5000, 90, 9, 0])
    {
        flip(path, offset);
        assert_named(&mut rig, path).await;
        flip(path, offset);
    }
    let aside = rig.data_dir("aside");
    for path in files(&["log", "state", "key", "replica.json"]) {
        fs::rename(&path, &aside).unwrap();
        assert_named(&mut rig, &path).await;
        fs::rename(&aside, &path).unwrap();
    }
    // None of the refused starts has changed anything.
    rig.start("eu-3").await;
    rig.assert_agreement().await;
    rig.stop("eu-3").await;

    // What the message advises.
    fs::rename(&home, &aside).unwrap();
    rig.join(&admin, "eu-3").await;
    rig.stop("eu-2").await;
    write(admin.client(), 20..22).await;
    assert_written(admin.client(), 22).await;
    rig.assert_agreement().await;
    rig.stop_all().await;
}
