//! How much of the log is kept.

use std::time::Duration;

use super::Store;
use super::journal::Journal;
use crate::{Config, Round};

/// A replica is idle after this many leader timeouts without a round.
const IDLE_TIMEOUTS: u32 = 10;
/// What an idle replica's log may keep, however small the state is.
const IDLE_LOG_BYTES: u64 = 8 << 20;

pub(super) struct Retention {
    rounds: u64,
    bytes: u64,
    /// The oldest round that a peer is catching up from.
    held: Option<Round>,
}

impl Retention {
    /// An idle replica keeps no more rounds than its state is large, since a laggard then fetches the state sooner.
    pub fn of(config: &Config, held: Option<Round>, idle_for: Duration, store: &dyn Store) -> Self {
        let is_idle = held.is_none() && idle_for >= IDLE_TIMEOUTS * config.leader_timeout;
        let state_bytes = is_idle.then(|| store.disk_bytes()).flatten();
        let bytes = state_bytes.map_or(u64::MAX, |bytes| bytes.max(IDLE_LOG_BYTES)).min(config.retained_bytes);
        Self { rounds: config.retained_rounds, bytes, held }
    }
}

/// A higher floor, once the log is a quarter past its retention: each cut costs a sync of the store. A peer that is
/// catching up stretches the retention, to at most 16 times.
pub(super) fn next_floor(journal: &Journal, keep: &Retention, executed: Option<Round>, window: u64) -> Option<Round> {
    let executed = executed?;
    let floor_for = |quarters: u64| {
        let by_bytes = journal.round_before(keep.bytes.saturating_mul(quarters) / 4);
        executed.back(keep.rounds.saturating_mul(quarters) / 4).max(by_bytes.unwrap_or_default())
    };
    if floor_for(5) <= journal.floor() {
        return None;
    }
    let wanted = match keep.held {
        Some(held) if floor_for(64) <= held => floor_for(4).min(held),
        _ => floor_for(4),
    };
    // Other clusters may be two windows behind, and have nobody else to ask.
    Some(wanted.min(executed.back(4 * window))).filter(|floor| *floor > journal.floor())
}
