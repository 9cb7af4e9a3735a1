//! Logs on standard error: readable on a terminal, and one JSON object a line anywhere else.

use std::env;
use std::io::{self, ErrorKind, IsTerminal};
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing_subscriber::EnvFilter;

/// Starts logging at the level `info`.
pub fn init() {
    init_with("info");
}

/// Starts logging what the filter `default` lets through. `RUST_LOG` overrides the filter, and
/// `HAMAVA_LOG_FORMAT=text|json` the format. Later calls do nothing.
pub fn init_with(default: &str) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    let terminal = io::stderr().is_terminal();
    let json = match env::var("HAMAVA_LOG_FORMAT").as_deref() {
        Ok("json") => true,
        Ok("text") => false,
        _ => !terminal,
    };
    // A closed or full standard error must not stop a server.
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).log_internal_errors(false);
    let _already_started = if json {
        logs.json().flatten_event(true).with_current_span(false).with_span_list(false).try_init()
    } else {
        logs.with_target(false).with_ansi(terminal && env::var_os("NO_COLOR").is_none()).try_init()
    };
}

/// Reports a handshake that failed. A peer that just hung up, as a TCP probe does, is not worth a log line.
pub fn failed_handshake(peer: SocketAddr, error: &crate::Error) {
    static WARNINGS: Throttle = Throttle::new();
    let hung_up = [ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset];
    let is_news = !matches!(error, crate::Error::Io(error) if hung_up.contains(&error.kind()));
    match is_news.then(|| WARNINGS.admit()).flatten() {
        Some(suppressed) => tracing::warn!(%peer, %error, suppressed, "a TLS handshake failed"),
        None => tracing::debug!(%peer, %error, "a TLS handshake failed"),
    }
}

/// Limits a message that others can provoke to one every ten seconds.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<Option<(Instant, u64)>>);

impl Throttle {
    const INTERVAL: Duration = Duration::from_secs(10);

    /// A throttle that lets the first message through.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// If the message may be logged now: how many were suppressed since the last.
    pub fn admit(&self) -> Option<u64> {
        self.admit_at(Instant::now())
    }

    fn admit_at(&self, now: Instant) -> Option<u64> {
        match &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            Some((logged, suppressed)) if now < *logged + Self::INTERVAL => {
                *suppressed += 1;
                None
            }
            last => Some(last.replace((now, 0)).map_or(0, |(_, suppressed)| suppressed)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_throttle_counts_what_it_suppresses() {
        let (throttle, start) = (Throttle::default(), Instant::now());
        let admitted = [0, 1, 9, 10, 11, 30].map(|second| throttle.admit_at(start + Duration::from_secs(second)));
        assert_eq!(admitted, [Some(0), None, None, Some(2), None, Some(1)]);
    }
}
