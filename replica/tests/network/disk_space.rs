//! The rule of docs/operate/storage.md, for a whole data directory.

use std::path::Path;

use hamava_client::Consistency;
use hamava_kv::{Answer, Command, Query};
use hamava_protocol::{Config, Engine};

use crate::rig::{Rig, eventually};

const MIB: u64 = 1 << 20;
const NAMES: [&str; 4] = ["eu-0", "eu-1", "eu-2", "eu-3"];

/// Files that vanish meanwhile count as empty.
fn bytes_under(path: &Path) -> u64 {
    let entries = std::fs::read_dir(path).unwrap().flatten();
    let sizes = entries.filter_map(|entry| {
        entry.metadata().ok().map(|it| if it.is_dir() { bytes_under(&entry.path()) } else { it.len() })
    });
    sizes.sum()
}

#[tokio::test]
async fn an_idle_network_gives_back_the_disk_of_overwritten_values() {
    let mut rig = Rig::found(Engine::BftSmart, Config::default()).await;
    let admin = rig.admin().await;
    let client = admin.client();
    for number in 0..90 {
        client.put("key", vec![number; 1_000_000]).await.unwrap();
    }
    let sizes = |name| ["state", "log"].map(|part| bytes_under(&rig.data_dir(name).join(part)));
    assert!(NAMES.map(sizes).iter().all(|[state, log]| *state > 50 * MIB && *log > 80 * MIB));

    let revision = client.put("last", "write").await.unwrap();
    client.execute(Command::Compact(revision)).await.unwrap();
    eventually("the history is gone", async || {
        let Answer::Usage(usage) = client.query(Query::Usage, Consistency::Monotonic).await.unwrap().answer else {
            panic!("another answer");
        };
        (usage.history_bytes < MIB).then_some(())
    })
    .await;
    let live = 2 * MIB;
    let is_small = |[state, log]: [u64; 2]| state <= live * 3 / 2 + 32 * MIB && log <= 2 * state + 48 * MIB;
    eventually("the disk is given back", async || NAMES.map(sizes).into_iter().all(is_small).then_some(())).await;

    rig.restart_all().await;
    let entry = client.get("key", Consistency::Linearizable).await.unwrap().unwrap();
    assert!(entry.value == vec![89; 1_000_000]);
    rig.assert_agreement().await;
    rig.stop_all().await;
}
