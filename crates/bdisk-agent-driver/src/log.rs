//! The core's events in the log.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bdisk_agent_core::LogEvent;
use bdisk_text::units::format_duration;

/// One kind of event is logged as information at most this often, however many agents a process has.
const INFO_INTERVAL: Duration = Duration::from_secs(10);

/// Logs at `info`, or at `debug` if this statement has run lately.
macro_rules! info_or_debug {
    ($($message:tt)*) => {{
        static NEXT_INFO_AT: AtomicU64 = AtomicU64::new(0);
        let now = bdisk_net::now_micros();
        let next = |at| (now >= at).then_some(now + INFO_INTERVAL.as_micros() as u64);
        match NEXT_INFO_AT.fetch_update(Ordering::Relaxed, Ordering::Relaxed, next) {
            Ok(_) => tracing::info!($($message)*),
            Err(_) => tracing::debug!($($message)*),
        }
    }};
}

pub(crate) fn log(event: LogEvent) {
    match event {
        // On a lossy link these come many times a second, and repeats mend them.
        LogEvent::Gap { reports } => tracing::debug!(
            "reports {} to {} are missing; waiting for their repeats",
            reports.start(),
            reports.end()
        ),
        LogEvent::Reloading { report } => {
            info_or_debug!("the copy cannot be continued from report {report}; loading it anew")
        }
        LogEvent::Recovering { report } => {
            info_or_debug!(
                "the reports after {report} are lost; keeping the copy as it is until it has caught up"
            )
        }
        LogEvent::Recovered { is_caught_up: true } => {
            info_or_debug!("caught up from the latest changes")
        }
        LogEvent::Recovered { is_caught_up: false } => info_or_debug!("loaded the copy anew"),
        LogEvent::Moved { from, to } => info_or_debug!("moved from cell {from} to cell {to}"),
        LogEvent::UplinkLost { cause } => info_or_debug!("lost the uplink: {cause}"),
        LogEvent::Reconnected => info_or_debug!("the uplink is open again"),
        LogEvent::Diverged { report } => tracing::warn!(
            "the server does not continue the history that was heard up to report {report}, as after \
             a copied data directory or a failover that lost commits; loading the copy anew"
        ),
        LogEvent::ClocksDisagree { micros } => tracing::warn!(
            "the broadcast's signed time is {} {} this host's clock; either a clock is wrong, or the \
             broadcast is delayed and the copy is older than it says",
            format_duration(Duration::from_micros(micros.unsigned_abs())),
            if micros > 0 { "behind" } else { "ahead of" }
        ),
    }
}
