//! When a long-running command stops.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// Resolves on SIGINT or SIGTERM. With `with_stdin`, also when standard input ends: a parent that holds the pipe then
/// takes this process along however it dies. The signals are caught from this call on, not from the first poll.
pub(crate) fn requested(with_stdin: bool) -> io::Result<impl Future<Output = ()> + Send + 'static> {
    requested_after(with_stdin, || drop(io::copy(&mut io::stdin(), &mut io::sink())))
}

/// As [`requested`], where `read_stdin` takes standard input to its end.
pub(crate) fn requested_after(
    with_stdin: bool,
    read_stdin: fn(),
) -> io::Result<impl Future<Output = ()> + Send + 'static> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (ended, orphaned) = oneshot::channel();
    if with_stdin {
        // Not tokio's stdin, whose read cannot be cancelled and would keep the runtime from ending.
        std::thread::Builder::new().name("stdin".into()).spawn(move || {
            read_stdin();
            let _ = ended.send(());
        })?;
    }
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Ok(()) = orphaned => {}
        }
    })
}

/// Keeps a server running through SIGHUP, which log rotators and service managers send to ask for a reload.
pub(crate) fn ignore_hangups() -> io::Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            tracing::info!("ignored SIGHUP; settings are read only at the start");
        }
    });
    Ok(())
}
