//! Compares the replicas' state digests while a test goes on.

use std::collections::HashMap;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use super::status_at;

const PERIOD: Duration = Duration::from_millis(100);

/// A thread that polls replicas until it is dropped.
pub struct Digests {
    stop: Sender<()>,
    thread: JoinHandle<usize>,
}

impl Digests {
    /// Watches the replicas at `urls`, which may be down at times.
    pub fn watch(urls: Vec<String>) -> Self {
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            let (mut first_seen, mut compared) = (HashMap::new(), 0);
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                for status in urls.iter().filter_map(|url| status_at(url).ok()) {
                    let is_disputed = status.diverged_at.is_some() || status.peers.iter().any(|peer| peer.diverged);
                    assert!(!is_disputed, "a replica reports a divergence: {status:?}");
                    let Some((round, digest)) = status.executed_round.zip(status.state_digest) else { continue };
                    let (name, first) = first_seen.entry(round).or_insert((status.name.clone(), digest));
                    assert_eq!(digest, *first, "{} and {name} differ in round {round}", status.name);
                    compared += usize::from(*name != status.name);
                }
            }
            compared
        });
        Self { stop, thread }
    }

    /// Checks that no two replicas ever showed different digests for one round.
    #[track_caller]
    pub fn assert_agreed(self) {
        drop(self.stop);
        assert!(self.thread.join().expect("the digests differed") > 0, "no digests were compared");
    }
}
