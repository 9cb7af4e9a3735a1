//! The client against replicas that lie, babble, stall and change. Tests with real replicas are in `e2e/processes`.

mod cluster;

use std::time::Duration;

use cluster::{Cluster, Conduct};
use futures::future::{join_all, try_join_all};
use hamava_client::Consistency::{Linearizable, Local, Monotonic};
use hamava_client::kv::{KeyRange, KvError, Range};
use hamava_client::{Client, Config, Error};
use hamava_protocol::{Access, Epoch};

async fn until(mut holds: impl FnMut() -> bool) {
    let poll = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), poll).await.expect("the condition comes to hold");
}

/// A client that has written, heard from every member, and so knows the leader.
async fn warm_client(cluster: &Cluster) -> Client {
    let client = cluster.client().await;
    client.put("warm", "up").await.unwrap();
    client
}

async fn write_and_read_back(client: &Client, key: &'static str) {
    let before = client.get(key, Linearizable).await.unwrap().map_or(0, |entry| entry.version);
    let revision = client.put(key, "value").await.unwrap();
    for consistency in [Linearizable, Monotonic, Local] {
        let entry = client.get(key, consistency).await.unwrap().unwrap();
        assert_eq!((entry.mod_revision, entry.version), (revision, before + 1));
    }
}

#[tokio::test]
async fn concurrent_calls_share_bundles_and_reads() {
    let cluster = Cluster::start().await;
    let client = cluster.client().await;
    let mut revisions = try_join_all((0..1000).map(|i| client.put(format!("{i}"), format!("v{i}")))).await.unwrap();
    revisions.sort();
    assert_eq!(revisions, (2..1002).collect::<Vec<_>>());
    let entries = try_join_all((0..1000).map(|i| client.get(format!("{i}"), Linearizable))).await.unwrap();
    assert!(entries.into_iter().enumerate().all(|(i, entry)| entry.unwrap().value == format!("v{i}")));
    let world = cluster.world();
    assert!(world.distinct_bundles() <= 20 && world.reads <= 200, "{}, {}", world.distinct_bundles(), world.reads);
}

#[tokio::test]
async fn one_faulty_member_changes_no_result() {
    let faults = [Conduct::Lies, Conduct::Babbles, Conduct::Mute, Conduct::Censors];
    let trial = async |(position, conduct): (usize, Conduct)| {
        let cluster = Cluster::start().await;
        cluster.make(position, conduct);
        let client = cluster.client().await;
        for _ in 0..4 {
            write_and_read_back(&client, "key").await;
        }
        assert_eq!(cluster.world().distinct_bundles(), 4, "a retry is the same bundle, with {conduct:?}");
    };
    join_all(faults.into_iter().flat_map(|conduct| [(0, conduct), (2, conduct)]).map(trial)).await;
}

#[tokio::test]
async fn a_write_outlives_the_leader_that_holds_it() {
    let cluster = Cluster::start().await;
    let client = warm_client(&cluster).await;
    cluster.make(0, Conduct::Mute);
    let kill = async {
        until(|| cluster.world().distinct_bundles() == 2).await;
        cluster.kill(0);
    };
    assert_eq!(tokio::join!(client.put("key", "value"), kill).0, Ok(3));
}

#[tokio::test]
async fn a_linearizable_read_never_joins_one_that_began_before_it() {
    let cluster = Cluster::start().await;
    let reader = warm_client(&cluster).await;
    cluster.hold(true);
    let reads = cluster.world().reads;
    let late = async {
        // The early read's answers are computed and on their way when the write executes.
        until(|| cluster.world().reads >= reads + 3).await;
        cluster.world().execute_aside(hamava_client::kv::Put::new("key", "new"));
        let release = async {
            tokio::task::yield_now().await;
            cluster.hold(false);
        };
        tokio::join!(reader.get("key", Linearizable), release).0
    };
    let (early, late) = tokio::join!(reader.get("key", Linearizable), late);
    assert!(early.is_ok());
    assert_eq!(late.unwrap().unwrap().value, "new");
}

#[tokio::test]
async fn large_results_do_not_fail_their_neighbours() {
    let cluster = Cluster::start().await;
    let client = cluster.client().await;
    try_join_all((0..12).map(|i| client.put(format!("{i:02}"), vec![i; 1 << 20]))).await.unwrap();
    let entries = try_join_all((0..12).map(|i| client.get(format!("{i:02}"), Local))).await.unwrap();
    assert!(entries.into_iter().zip(0..).all(|(entry, i)| entry.unwrap().value == vec![i; 1 << 20]));
    assert_eq!(client.list(Range::new(KeyRange::prefix("")), Local).await.unwrap().entries.len(), 12);
    assert_eq!(client.put("big", vec![0; (1 << 20) + 1]).await, Err(KvError::ValueTooLarge.into()));
}

#[tokio::test]
async fn a_key_that_may_not_write_is_told_before_anything_is_sent() {
    let cluster = Cluster::start().await;
    cluster.world().access = None;
    let client = cluster.client().await;
    assert_eq!(client.get("key", Local).await, Err(Error::Denied));
    cluster.world().access = Some(Access::ReadOnly);
    assert_eq!(client.get("key", Local).await, Ok(None));
    assert_eq!(client.put("key", "value").await, Err(Error::Denied));
    assert!(cluster.world().submitted.is_empty());

    cluster.world().access = Some(Access::ReadWrite);
    write_and_read_back(&client, "key").await;
    cluster.world().access = None;
    assert!(matches!(client.put("key", "value").await, Err(Error::Unknown(_))), "refusals prove nothing");
    assert_eq!(client.put("key", "value").await, Err(Error::Denied));
}

#[tokio::test]
async fn only_a_write_that_was_sent_is_unknown() {
    let cluster = Cluster::start().await;
    let impatient = Config { timeout: Duration::from_secs(3), ..cluster.config() };
    (0..4).for_each(|position| cluster.make(position, Conduct::Censors));
    let client = Client::connect(impatient).await.unwrap();
    assert!(matches!(client.put("sent", "value").await, Err(Error::Unknown(_))));
    assert_eq!(cluster.world().distinct_bundles(), 1);

    (0..4).for_each(|position| cluster.kill(position));
    until(|| !client.is_connected()).await;
    let refusal = client.put("unsent", "value").await.unwrap_err();
    assert!(matches!(&refusal, Error::Unavailable(cause) if cause.contains("0 of the 4 replicas")), "{refusal}");
}

#[tokio::test]
async fn a_full_queue_refuses_at_once_and_applies_nothing_that_it_refused() {
    let cluster = Cluster::start().await;
    let client = warm_client(&cluster).await;
    let value = bytes::Bytes::from(vec![7; 1 << 20]);
    let results = join_all((0..60).map(|i| client.put(format!("k{i}"), value.clone()))).await;
    let refused = results.iter().filter(|result| matches!(result, Err(Error::Overloaded(_)))).count();
    assert!(refused > 0 && results.iter().flatten().count() + refused == 60, "{results:?}");
    let keys = Range { keys_only: true, ..Range::new(KeyRange::prefix("k")) };
    assert_eq!(client.list(keys, Linearizable).await.unwrap().entries.len(), 60 - refused);
}

#[tokio::test]
async fn a_client_follows_epochs_past_all_its_seeds_and_remembers_them() {
    let (mut cluster, directory) = (Cluster::start().await, tempfile::tempdir().unwrap());
    let path = directory.path().join("state");
    let config = Config { state_file: Some(path.clone()), ..cluster.config() };
    let client = Client::connect(config.clone()).await.unwrap();
    for _ in 0..5 {
        cluster.replace_oldest().await;
        write_and_read_back(&client, "key").await;
    }
    assert_eq!(*client.membership(), cluster.world().members);
    let newest = cluster.world().members.members[3].address.clone();
    until(|| String::from_utf8_lossy(&std::fs::read(&path).unwrap()).contains(&newest)).await;

    let reborn = Client::connect(config.clone()).await.unwrap();
    write_and_read_back(&reborn, "key").await;
    assert_eq!(reborn.membership().epoch, Epoch(5));

    let damaged = directory.path().join("damaged");
    std::fs::write(&damaged, &std::fs::read(&path).unwrap()[..200]).unwrap();
    let refusal = Client::connect(Config { state_file: Some(damaged), ..config }).await.unwrap_err();
    assert!(refusal.to_string().contains("damaged proves nothing"), "{refusal}");
}

#[tokio::test]
async fn a_client_that_knows_no_member_any_more_returns_to_its_seeds() {
    let (mut cluster, directory) = (Cluster::start().await, tempfile::tempdir().unwrap());
    let state_file = directory.path().join("state");
    let asleep = directory.path().join("asleep");
    drop(Client::connect(Config { state_file: Some(state_file.clone()), ..cluster.config() }).await.unwrap());
    std::fs::copy(state_file, &asleep).unwrap();
    for _ in 0..4 {
        cluster.replace_oldest().await;
    }
    let client = Client::connect(Config { state_file: Some(asleep), ..cluster.config() }).await.unwrap();
    assert_eq!(client.membership().epoch, Epoch(0));
    write_and_read_back(&client, "key").await;
}

#[tokio::test]
async fn wrong_settings_are_named() {
    let cluster = Cluster::start().await;
    let refusal = async |config: Config| match Client::connect(config).await {
        Err(Error::Config(cause)) => cause,
        other => panic!("{other:?}"),
    };
    let stranger = hamava_net::keys::generate().public();
    assert!(refusal(Config { authority: stranger, ..cluster.config() }).await.contains("has the authority"));
    assert!(refusal(Config { network: Some(Default::default()), ..cluster.config() }).await.contains("the network"));
    assert!(refusal(Config { seeds: vec!["eu-0".into()], ..cluster.config() }).await.contains("host:port"));
    assert!(refusal(Config { seeds: Vec::new(), ..cluster.config() }).await.contains("at least one"));
}

#[tokio::test]
async fn a_watch_misses_nothing_and_a_liar_cannot_make_it_spin() {
    let cluster = Cluster::start().await;
    cluster.make(3, Conduct::Lies);
    let (watcher, writer) = (cluster.client().await, cluster.client().await);
    let mut watch = watcher.watch(KeyRange::prefix("a/"), None).await.unwrap();
    let reads = cluster.world().reads;
    assert!(tokio::time::timeout(Duration::from_millis(300), watch.next()).await.is_err());
    assert!(cluster.world().reads - reads <= 24, "{} reads", cluster.world().reads - reads);

    let write = async {
        for i in 0..20 {
            writer.put(format!("a/{i}"), "value").await.unwrap();
            writer.put("b", "value").await.unwrap();
        }
        assert_eq!(writer.delete("a/0").await, Ok(true));
    };
    let follow = async {
        for i in 0..20 {
            assert_eq!(watch.next().await.unwrap().entry.key, format!("a/{i}"));
        }
        assert!(watch.next().await.unwrap().is_delete());
    };
    tokio::join!(write, follow);
}
