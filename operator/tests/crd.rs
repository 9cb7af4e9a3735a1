//! The files that are generated from the `HamavaCluster` type.

use std::fs;
use std::path::Path;
use std::process::Command;

#[test]
fn the_generated_files_are_current() {
    let output = Command::new(env!("CARGO_BIN_EXE_hamava-operator")).arg("crd").output().unwrap();
    assert!(output.status.success());
    // A chart cannot read outside its directory, so it has a copy.
    for path in ["crds/hamavacluster.yaml", "charts/hamava/files/hamavacluster.yaml"] {
        let stored = fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap();
        assert!(stored == output.stdout, "run: cargo run -p hamava-operator -- crd > {path}");
    }
}
