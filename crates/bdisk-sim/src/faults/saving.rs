//! Saves an agent's mirrors as its replica file would, and checks what a new process could read from that.

use std::task::Poll;

use bdisk_agent_core::{Core, Mode, Saved};
use bdisk_wire::{Blob, Span, Time, decode, encode};

use crate::oracle::Violation;

/// What one agent has saved.
#[derive(Default)]
pub(super) struct SavedCopy(Option<Saved>);

impl SavedCopy {
    /// Brings the copy up to date. With no server, it must then give the snapshot that the agent gives.
    pub(super) fn save_and_check(&mut self, core: &mut Core, now: Time) -> Result<(), Violation> {
        if core.progress().is_none() {
            return Ok(());
        }
        self.0 = match self.0.take().zip(core.poll_saved_changes(now)) {
            Some((saved, changes)) => Some(saved.updated([changes])),
            None => core.poll_saved(now),
        };
        let Some(saved) = self.0.as_ref().filter(|_| core.has_all_values()) else { return Ok(()) };
        let mut config = core.config().clone();
        config.max_age = None;
        let mut restarted = Core::new(now, config.clone(), [0; 32]);
        restarted.handle_saved(now, decode(&encode(saved)).expect("it was just encoded"));
        for prefix in &config.mirrors {
            if let Some(live) = scan(core, now, prefix)
                && scan(&mut restarted, now, prefix) != Some(live)
            {
                return Err(format!("the saved mirror of {prefix:?} is not the agent's snapshot"));
            }
        }
        Ok(())
    }
}

fn scan(core: &mut Core, now: Time, prefix: &Blob) -> Option<Vec<(Blob, u64, Blob)>> {
    let txn = core.handle_begin(Mode::Snapshot);
    let read = core.poll_read(now, txn, &Span::Prefix(prefix.clone()));
    core.handle_end(now, txn);
    let Poll::Ready(Ok(entries)) = read else { return None };
    Some(entries.iter().map(|e| (e.key().into(), e.version(), e.value().into())).collect())
}
