//! Holds the manual's `kubectl delete` commands against the labels that the operator sets.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use hamava_protocol::SecretKey;
use serde_json::json;

use super::{secret, stateful_set, unowned};
use crate::crd::tests::cluster;
use crate::names::Component;

type Labels = BTreeMap<String, String>;

/// The kind and the labels of each object that may outlive the cluster `name`.
fn kept_objects(name: &str) -> [(&'static str, Labels); 3] {
    let mut cluster = cluster(json!({}));
    cluster.metadata.name = Some(name.into());
    let set = stateful_set::build(&cluster, "hamava:1", SecretKey::from_seed([1; 32]).public(), 4, "1Gi");
    let claim = set["spec"]["volumeClaimTemplates"][0]["metadata"]["labels"].clone();
    [
        ("pvc", serde_json::from_value(claim).unwrap()),
        ("configmap", unowned(&cluster, Component::Identity, cluster.identity_name()).labels.unwrap()),
        ("secret", secret::authority(&cluster, "authority".into(), [1; 32]).metadata.labels.unwrap()),
    ]
}

/// The text of every Markdown page at or under `path`.
fn pages(path: &Path) -> String {
    if path.is_dir() {
        fs::read_dir(path).unwrap().map(|entry| pages(&entry.unwrap().path())).collect()
    } else if path.extension().is_some_and(|extension| extension == "md") {
        fs::read_to_string(path).unwrap()
    } else {
        String::new()
    }
}

/// Every `kubectl delete` in `docs/` that does not name its objects.
fn bulk_deletions() -> Vec<String> {
    let text = pages(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs"));
    let commands = text.split(['\n', '`', ';']).filter_map(|line| Some(line.split_once("kubectl delete ")?.1));
    let in_bulk = |command: &&str| [" --selector", " -l", " --all"].iter().any(|flag| command.contains(flag));
    commands.filter(in_bulk).map(Into::into).collect()
}

/// The kinds of the kept objects of the cluster `name` that `command` deletes.
fn deleted_by(command: &str, name: &str) -> Vec<&'static str> {
    let (kinds, selector) = command.split_once(" --selector ").expect("expected KINDS --selector LABELS");
    let terms = || selector.split(',').map(|term| term.split_once('=').unwrap());
    let selects = |labels: &Labels| terms().all(|(key, value)| labels.get(key).is_some_and(|found| found == value));
    let deleted = kept_objects(name).into_iter().filter(|(kind, labels)| kinds.contains(kind) && selects(labels));
    deleted.map(|(kind, _)| kind).collect()
}

#[test]
fn a_documented_clean_up_spares_other_clusters_and_the_authority_key() {
    let commands = bulk_deletions();
    assert!(!commands.is_empty());
    for command in commands {
        assert_eq!(deleted_by(&command, "asia"), ["pvc", "configmap"], "{command}");
        assert_eq!(deleted_by(&command, "eu"), [""; 0], "{command}");
    }
}
