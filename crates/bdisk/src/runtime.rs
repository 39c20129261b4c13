//! The async runtime, and the signals that steer a command.

use anyhow::Context;
#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Runs a command on this thread and its tasks on others, so a blocked standard output does not deafen an agent.
pub(crate) fn block_on<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Runtime::new().context("cannot start the runtime")?;
    let result = runtime.block_on(command);
    // A thread may be blocked on standard input, and would be waited for.
    runtime.shutdown_background();
    result
}

/// Waits for SIGINT or SIGTERM. They are caught from this call on, not from the first poll.
pub(crate) fn stop_signal() -> impl Future<Output = ()> + Send {
    #[cfg(unix)]
    let [mut first, mut second] = [SignalKind::interrupt(), SignalKind::terminate()].map(catch);
    #[cfg(windows)]
    let (mut first, mut second) = (
        tokio::signal::windows::ctrl_c().expect(CATCHABLE),
        tokio::signal::windows::ctrl_close().expect(CATCHABLE),
    );
    async move {
        tokio::select! {
            _ = first.recv() => {}
            _ = second.recv() => {}
        }
    }
}

/// Returns a function that waits for the next SIGHUP. They are caught from this call on.
pub(crate) fn hangups() -> impl AsyncFnMut() {
    #[cfg(unix)]
    {
        let mut hangups = catch(SignalKind::hangup());
        async move || _ = hangups.recv().await
    }
    #[cfg(not(unix))]
    std::future::pending
}

const CATCHABLE: &str = "the runtime is running, and the signal can be caught";

#[cfg(unix)]
fn catch(kind: SignalKind) -> Signal {
    signal(kind).expect(CATCHABLE)
}
