//! The protocol's clock. A read lease is safe only if this clock keeps counting while the machine is suspended, which
//! `Instant` does not promise.

use std::time::Duration;

use hamava_protocol::Time;

pub(super) struct Clock {
    started: Duration,
}

impl Clock {
    pub fn start() -> Self {
        Self { started: uptime() }
    }

    pub fn now(&self) -> Time {
        Time(uptime().saturating_sub(self.started))
    }
}

/// Linux's monotonic clock stops during a suspension. That of macOS goes on, unlike the one behind `Instant` there.
fn uptime() -> Duration {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(any(target_os = "linux", target_os = "android"))]
    const CLOCK: ClockId = ClockId::Boottime;
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    const CLOCK: ClockId = ClockId::Monotonic;
    clock_gettime(CLOCK).try_into().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn the_clock_counts_all_the_time_that_passes() {
        let (clock, began) = (Clock::start(), Instant::now());
        std::thread::sleep(Duration::from_millis(20));
        let passed = began.elapsed();
        assert!(clock.now().0 >= passed.mul_f64(0.9));
    }
}
