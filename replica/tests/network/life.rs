//! A replica's life: founding, restarts, catching up, joining and leaving.

use hamava_client::{Client, Consistency};
use hamava_net::status::Role;
use hamava_protocol::{Config, Engine};

use crate::rig::{Rig, complete, eventually};

/// A log that keeps so few rounds that a dozen writes make a cut due.
pub fn forgetful() -> Config {
    Config { retained_rounds: 8, ..Config::default() }
}

fn value(number: usize) -> String {
    format!("{number:>600}")
}

/// Each write takes a round of its own.
pub async fn write(client: &Client, numbers: std::ops::Range<usize>) {
    for number in numbers {
        client.put(format!("key/{number}"), value(number)).await.unwrap();
    }
}

pub async fn assert_written(client: &Client, count: usize) {
    for number in 0..count {
        let entry = client.get(format!("key/{number}"), Consistency::Linearizable).await.unwrap().unwrap();
        assert_eq!((entry.value, entry.version), (value(number).into(), 1));
    }
}

#[tokio::test]
async fn a_restart_of_everyone_keeps_what_the_tables_and_the_log_held() {
    for engine in [Engine::HotStuff, Engine::BftSmart] {
        let mut rig = Rig::found(engine, forgetful()).await;
        let admin = rig.admin().await;
        for life in 0..2 {
            write(admin.client(), life * 20..(life + 1) * 20).await;
            rig.restart_all().await;
        }
        assert_written(admin.client(), 40).await;
        rig.assert_agreement().await;
        rig.stop_all().await;
    }
}

#[tokio::test]
async fn a_replica_joins_and_one_that_leaves_destroys_its_key() {
    let mut rig = Rig::found(Engine::HotStuff, forgetful()).await;
    let admin = rig.admin().await;
    write(admin.client(), 0..20).await;
    rig.join(&admin, "eu-4").await;

    let leaver = rig.status("eu-0").await.key;
    complete(|| admin.remove_replica("eu", leaver)).await;
    eventually("eu-0 has left", async || (!rig.data_dir("eu-0").join("key").exists()).then_some(())).await;
    rig.stop("eu-0").await;
    rig.start("eu-0").await;
    assert_eq!(rig.status("eu-0").await.role, Role::Left);
    rig.stop("eu-0").await;

    // Without eu-1, every quorum needs the joiner.
    rig.stop("eu-1").await;
    write(admin.client(), 20..25).await;
    assert_written(admin.client(), 25).await;
    rig.assert_agreement().await;
    rig.stop_all().await;
}

#[tokio::test]
async fn a_replica_that_slept_through_the_whole_log_fetches_a_snapshot() {
    let mut rig = Rig::found(Engine::BftSmart, forgetful()).await;
    let admin = rig.admin().await;
    let mut written = 10;
    write(admin.client(), 0..written).await;
    // Logs are cut on a timer and in the background, so no count of writes is sure to outrun them. Each sleep is twice
    // as long as the last.
    eventually("eu-3 has slept long enough to install a snapshot", async || {
        rig.stop("eu-3").await;
        write(admin.client(), written..2 * written).await;
        written *= 2;
        // A restart empties the others' queues, which may still hold the rounds that it missed.
        rig.restart_all().await;
        rig.start("eu-3").await;
        rig.assert_agreement().await;
        let metrics = rig.scrape("eu-3").await;
        let installed = metrics.lines().find(|line| line.starts_with("hamava_snapshots_installed_total")).unwrap();
        (!installed.ends_with(" 0")).then_some(())
    })
    .await;

    // Without eu-2, every quorum needs what eu-3 installed.
    rig.stop("eu-2").await;
    write(admin.client(), written..written + 2).await;
    assert_written(admin.client(), written + 2).await;
    rig.assert_agreement().await;
    rig.stop_all().await;
}
