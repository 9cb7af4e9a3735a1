//! Keeps a flush out of the way of the log, whose syncs every vote waits for.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

/// A flush pauses this many times as long as it has just worked.
const PAUSE_FACTOR: u32 = 3;

/// Slows one flush down, until somebody has to wait for that flush.
#[derive(Default)]
pub(super) struct FlushThrottle {
    disabled: Mutex<bool>,
    changed: Condvar,
}

impl FlushThrottle {
    /// Leaves the disk and the core to others, after a step that took `worked`.
    pub fn pause(&self, worked: Duration) {
        let disabled = self.disabled.lock().unwrap_or_else(PoisonError::into_inner);
        drop(self.changed.wait_timeout_while(disabled, worked.saturating_mul(PAUSE_FACTOR), |disabled| !*disabled));
    }

    /// Ends the current pause, and skips all later pauses.
    pub fn disable(&self) {
        if !std::mem::replace(&mut *self.disabled.lock().unwrap_or_else(PoisonError::into_inner), true) {
            self.changed.notify_all();
        }
    }
}
