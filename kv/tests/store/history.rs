//! What is compacted by itself, and when.

use hamava_kv::*;
use hamava_protocol::{Application, Version};

use crate::{Replica, VERSIONS};

const MIB: u64 = 1 << 20;

fn limited(history_bytes: u64) -> Replica {
    let mut replica = Replica::at(Version::V2);
    replica.execute(Command::Configure { quota_bytes: None, history_bytes: Some(history_bytes) }).unwrap();
    replica
}

fn delete(prefix: &'static str) -> Command {
    Command::Delete(Delete::new(KeyRange::prefix(prefix)))
}

#[test]
fn empty_rounds_finish_a_compaction_and_then_end() {
    for version in VERSIONS {
        let mut replica = Replica::at(version);
        replica.fill("k", 10_000);
        replica.execute(delete("k")).unwrap();
        let revision = replica.put("last", "").unwrap().revision;
        assert_eq!(replica.settle(), 0);
        replica.execute(Command::Compact(revision)).unwrap();
        assert_eq!(replica.application.has_upkeep(), version == Version::V2);
        replica.switch(Version::V2);
        replica.restart();
        assert!(replica.settle() > 1);
        assert_eq!((replica.usage().history_bytes, replica.stored_entries()), (0, 3));
    }
}

#[test]
fn a_compaction_at_the_revision_of_a_delete_frees_the_values_and_keeps_the_events() {
    let mut replica = Replica::at(Version::V2);
    for key in 0..3000 {
        replica.put(format!("k{key}"), vec![0; 2000]).unwrap();
    }
    let revision = replica.execute(delete("k")).unwrap().revision;
    replica.execute(Command::Compact(revision)).unwrap();
    replica.settle();
    assert!(replica.usage().history_bytes < 3000 * 200, "{:?}", replica.usage());
    let watch = Changes { from: Cursor::at(revision), keys: vec![KeyRange::prefix("")], previous: true };
    assert_eq!(replica.changes(watch).unwrap().iter().map(|page| page.changes.len()).sum::<usize>(), 3000);
}

#[test]
fn overwrites_of_a_large_value_keep_the_history_near_its_limit() {
    for per_round in [1, 4] {
        let mut replica = limited(8 * MIB);
        for round in 0..40 {
            replica.bundle(&vec![Command::Put(Put::new("k", vec![round; 1_000_000])); per_round]);
            let history = replica.usage().history_bytes;
            assert!(history <= 9 * MIB && (round < 10 || history >= 5 * MIB), "{history} in round {round}");
        }
        assert_eq!(replica.settle(), 0);
    }
}

#[test]
fn one_delete_that_overfills_the_history_is_spared_for_a_while() {
    let mut replica = limited(2 * MIB);
    for key in 0..4 {
        replica.put(format!("k{key}"), vec![0; 1_000_000]).unwrap();
    }
    let revision = replica.execute(delete("k")).unwrap().revision;
    let ticks = vec![Command::Put(Put::new("t", "")); 3400];
    replica.bundle(&ticks);
    replica.settle();
    assert!(replica.usage().compacted < revision);
    replica.bundle(&ticks);
    replica.bundle(&ticks);
    replica.settle();
    assert!(replica.usage().history_bytes <= 2 * MIB);
}

#[test]
fn deleted_keys_compact_nothing_and_cost_current_ranges_nothing() {
    const KEYS: usize = 51_000;
    let mut replica = Replica::at(Version::V2);
    replica.fill("job/", KEYS);
    replica.put("job/025000+", "stays").unwrap();
    let full = replica.usage().revision;
    for (start, end) in [("job/", "job/025000+"), ("job/025001", "job0")] {
        replica.execute(Command::Delete(Delete::new(KeyRange { start: start.into(), end: end.into() }))).unwrap();
    }
    for _ in 0..3 {
        replica.bundle(&vec![Command::Put(Put::new("tick", "")); 3400]);
    }
    assert!(!replica.application.has_upkeep());
    assert_eq!(replica.usage().compacted, -1);

    let jobs = Range { keys_only: true, ..Range::new(KeyRange::prefix("job/")) };
    let (past, _) = replica.range(Range { revision: Some(full), ..jobs.clone() }).unwrap();
    assert!(past.entries.len() == KEYS + 1 && past.entries.is_sorted_by(|a, b| a.key < b.key));

    // Passing the deleted keys this often would be far over the limit on work.
    let mut success = vec![Operation::Range(jobs); 50];
    success.extend(vec![Operation::Delete(Delete::new(KeyRange::prefix("job/"))); 50]);
    replica.execute(Command::Txn(Txn { success, ..Txn::default() })).unwrap();
    assert_eq!(replica.usage().keys, 1);
}
