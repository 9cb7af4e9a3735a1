//! Logs on standard error: readable on a terminal, and one JSON object a line anywhere else.

use std::env;
use std::io::{self, IsTerminal};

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
