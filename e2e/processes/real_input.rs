//! Real files, written in one region and read in the others.

use std::path::{Path, PathBuf};

use crate::harness::Dev;

const THREADS: usize = 64;

fn regular_files(directory: &Path, found: &mut Vec<PathBuf>) {
    for entry in directory.read_dir().unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap() {
            kind if kind.is_dir() => regular_files(&entry.path(), found),
            kind if kind.is_file() => found.push(entry.path()),
            _ => {}
        }
    }
}

fn zoneinfo_reads_back(flags: &[&str], engines: [&str; 3]) {
    // The tests need only Rust, so a machine without time zones stores the protocol's source.
    let candidates = ["/usr/share/zoneinfo", concat!(env!("CARGO_MANIFEST_DIR"), "/../protocol")].map(Path::new);
    let (root, mut files) = (candidates.into_iter().find(|root| root.is_dir()).unwrap(), Vec::new());
    regular_files(root, &mut files);
    assert!(files.len() > 50, "{} has only {} files", root.display(), files.len());
    let for_each_file = |act: &(dyn Fn(&str, &[u8]) + Sync)| {
        std::thread::scope(|scope| {
            for share in files.chunks(files.len().div_ceil(THREADS)) {
                scope.spawn(move || {
                    for path in share {
                        act(path.strip_prefix(root).unwrap().to_str().unwrap(), &std::fs::read(path).unwrap());
                    }
                });
            }
        });
    };

    let dev = Dev::start(flags);
    let running = ["us-3", "eu-6", "asia-4"].map(|name| dev.status(name).engine.unwrap());
    assert_eq!(running, engines);
    let (writer, readers) = (dev.gateway("us"), [dev.gateway("eu"), dev.gateway("asia")]);
    for_each_file(&|key, content| _ = writer.put(key, content));
    for_each_file(&|key, content| {
        for reader in &readers {
            assert!(reader.get(key).is_some_and(|value| value == content), "{key} differs at {}", reader.url);
        }
    });
    assert_eq!(dev.run(&["list"]).ok().lines().count(), files.len());
    dev.assert_agreement();
}

#[test]
fn zoneinfo_with_hotstuff() {
    zoneinfo_reads_back(&["--clusters", "us=4,eu=7,asia=5", "--engine", "hotstuff"], ["hotstuff"; 3]);
}

#[test]
fn zoneinfo_with_bftsmart() {
    zoneinfo_reads_back(&["--clusters", "us=4,eu=7,asia=5", "--engine", "bftsmart"], ["bftsmart"; 3]);
}

#[test]
fn zoneinfo_with_the_engines_mixed() {
    zoneinfo_reads_back(&["--clusters", "us=4,eu=7:bftsmart,asia=5"], ["hotstuff", "bftsmart", "hotstuff"]);
}
