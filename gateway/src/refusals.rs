//! Connections over a limit. A few are kept open for a moment, to be told the limit or to serve a probe.

use std::collections::VecDeque;
use std::time::Duration;

use hamava_net::descriptors;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

/// How many refused connections one port keeps, if there are descriptors enough.
const MAX_REFUSALS: usize = 64;
/// The descriptors kept for the links to up to 100 replicas, the seeds, the listeners and the state file.
const OWN_DESCRIPTORS: usize = 160;
/// After this long, a refused connection gives way to a newer one. So idle connections cannot keep a probe out.
const GRACE: Duration = Duration::from_millis(250);

fn refusals_per_port() -> usize {
    (descriptors::limit() / 16).clamp(1, MAX_REFUSALS)
}

/// How many callers' connections the limit on open files leaves room for.
pub fn connection_capacity() -> usize {
    let limit = descriptors::limit();
    limit.saturating_sub(OWN_DESCRIPTORS.min(limit / 2) + 2 * refusals_per_port())
}

/// The tasks that serve one port's refused connections, oldest first.
#[derive(Default)]
pub struct Refusals(VecDeque<(Instant, JoinHandle<()>)>);

impl Refusals {
    /// Makes room for one more connection, and returns whether that worked. With `wait` it always works, but holds up
    /// the port meanwhile.
    pub async fn make_room(&mut self, wait: bool) -> bool {
        self.0.retain(|(_, task)| !task.is_finished());
        if self.0.len() < refusals_per_port() {
            return true;
        }
        let oldest = self.0.pop_front_if(|(since, _)| wait || since.elapsed() >= GRACE);
        let Some((since, mut task)) = oldest else { return false };
        if timeout_at(since + GRACE, &mut task).await.is_err() {
            task.abort();
            let _closed = task.await;
        }
        true
    }

    pub fn push(&mut self, task: JoinHandle<()>) {
        self.0.push_back((Instant::now(), task));
    }
}
