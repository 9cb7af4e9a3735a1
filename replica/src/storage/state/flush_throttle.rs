//! Keeps a flush out of the way of the log, whose syncs every vote waits for.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

/// A flush rests this many times as long as it has just worked.
const REST: u32 = 3;

/// One flush's pace. It is slow until somebody needs it done.
#[derive(Default)]
pub(super) struct FlushThrottle {
    disabled: Mutex<bool>,
    changed: Condvar,
}

impl FlushThrottle {
    /// Leaves the disk and the core to others, after a step that took `worked`.
    pub fn rest(&self, worked: Duration) {
        let disabled = self.disabled.lock().unwrap_or_else(PoisonError::into_inner);
        drop(self.changed.wait_timeout_while(disabled, worked.saturating_mul(REST), |disabled| !*disabled));
    }

    /// Ends this rest, and all later ones.
    pub fn disable(&self) {
        if !std::mem::replace(&mut *self.disabled.lock().unwrap_or_else(PoisonError::into_inner), true) {
            self.changed.notify_all();
        }
    }
}
