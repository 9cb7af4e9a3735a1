//! The commands that read, write and measure.

use serde_json::{Value, json};

use crate::harness::{Dev, Process, Ran, eventually, signal, wait_until};

#[test]
fn keys_are_put_read_listed_deleted_and_watched() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let mut watch =
        Process::spawn(&mut dev.command(&["watch", "a/", "--from", "2"]), &dev.directory().join("watch.log"));
    assert_eq!(dev.run(&["put", "a/1", "one"]).ok(), "revision 2\n");
    let binary = [0xff, 0, b'\n'];
    assert_eq!(Ran::of(&mut dev.command(&["put", "a/2", "-o", "json"]), &binary).json(), json!({"revision": 3}));
    dev.run(&["put", "b", "-1"]).ok();

    assert_eq!(dev.run(&["get", "a/2"]).stdout, binary);
    assert_eq!(dev.gateway("eu").get("b").unwrap(), "-1");
    let entry = json!({"key": "a/2", "valueBase64": "/wAK", "createRevision": 3, "modRevision": 3, "version": 1});
    assert_eq!(dev.run(&["get", "a/2", "-o", "json"]).json(), entry);
    assert_eq!(dev.run(&["list"]).ok(), "a/1\na/2\nb\n");
    assert_eq!(dev.run(&["list", "a/", "--values", "--limit", "1"]).ok(), "a/1\tone\n");
    assert_eq!(dev.run(&["list", "--after", "a/2"]).ok(), "b\n");

    for unmet in [&["get", "c"][..], &["del", "c"], &["put", "a/1", "x", "--if-revision", "0"]] {
        assert_eq!(dev.run(unmet).code, Some(3), "{unmet:?}");
    }
    dev.run(&["put", "a/1", "uno", "--if-revision", "2"]).ok();
    dev.run(&["del", "", "--prefix"]).fails_with(&["the key is empty"]);
    assert_eq!(dev.run(&["del", "a/", "--prefix"]).ok(), "deleted 2, revision 6\n");
    Ran::of(&mut dev.command(&["put", "big"]), &vec![0; 2 << 20]).fails_with(&["1048576"]);
    dev.run(&["get", "b", "--cluster", "mars"]).fails_with(&["no cluster mars", "eu"]);

    let changes = "2\tput\ta/1\tone\n3\tput\ta/2\t\\xff\\u{0}\\n\n5\tput\ta/1\tuno\n6\tdelete\ta/1\n6\tdelete\ta/2\n";
    eventually("the watch has seen every change", || watch.output().eq(changes).then_some(()).ok_or(watch.output()));
    signal("INT", &[watch.pid()]);
    assert!(watch.wait().success());

    assert_eq!(dev.run(&["quota", "--data", "1KiB", "-o", "json"]).json()["dataLimitBytes"], 1024);
    dev.run(&["put", "full", &"x".repeat(2000)]).fails_with(&["quota"]);
}

#[test]
fn status_shows_a_table_or_json_once_or_live() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    wait_until("the network is healthy", || {
        let table = dev.run(&["status"]).ok();
        table.starts_with("Healthy") && table.contains("4/4") && table.contains("eu-3")
    });
    let status = dev.run(&["status", &dev.replica("eu-1").http, "--output", "json"]).json();
    assert_eq!([&status["replicas"][0]["name"], &status["clusters"]["eu"]["engine"]], ["eu-1", "hotstuff"]);

    let live =
        Process::spawn(&mut dev.command(&["status", "--watch", "-o", "json"]), &dev.directory().join("live.log"));
    wait_until("the live view shows writes", || {
        dev.gateway("eu").put("tick", b"tock");
        let rate = |line: &str| serde_json::from_str::<Value>(line).ok()?["writesPerSecond"].as_f64();
        live.output().lines().filter_map(rate).any(|rate| rate > 0.0)
    });
}

#[test]
fn bench_measures_through_the_library_and_both_apis() {
    let dev = Dev::start(&["--clusters", "eu=4"]);
    let eu = &dev.endpoints().clusters["eu"];
    let common = ["bench", "--keys=50", "--concurrency=16", "--duration=1s", "--warmup=0", "--interval=250ms"];
    let revision = || dev.run(&["quota", "-o", "json"]).json()["revision"].as_u64().unwrap();
    // Without a data directory, a run cannot fall back on the library.
    let (gateway, etcd) = (["--data-dir=none", "--gateway", &eu.gateway], ["--data-dir=none", "--etcd", &eu.etcd]);
    for way in [&[][..], &gateway, &etcd] {
        // On a busy machine, one second may pass without a write.
        wait_until("a run has both reads and writes", || {
            let before = revision();
            let ran = dev.run(&[&common, way, &["--reads=50", "-o", "json"]].concat());
            let total = &serde_json::from_slice::<Value>(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"))["total"];
            assert_eq!([&total["errors"], &total["unanswered"]], [0, 0], "{total}");
            let timeline = total["timeline"].as_array().unwrap();
            let writes: u64 = timeline.iter().map(|step| step["writes"].as_u64().unwrap()).sum();
            assert_eq!((timeline.len(), &total["writes"]["count"]), (4, &json!(writes)));
            // The store saw the loading of the keys, the counted writes, and those in flight at the end.
            assert!((writes + 50..=writes + 50 + 16).contains(&(revision() - before)));
            writes > 0 && total["reads"]["p50Ms"].as_f64() > Some(0.0)
        });
    }
    let before = revision();
    let ran = dev.run(&[&common[..], &["--reads=0", "--rate=40"]].concat());
    assert!(String::from_utf8_lossy(&ran.stdout).contains("P99.9 MS"), "{ran:?}");
    assert_eq!(revision() - before, 40);
}
