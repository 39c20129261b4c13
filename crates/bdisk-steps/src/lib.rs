//! Runs the steps of an offline transaction, and runs again those that a change affects. Internal to bdisk.
//!
//! The agent and the server run this same code, each over a [`Source`] of its own. Nothing here does I/O or reads
//! a clock, and a script can reach nothing but its source.

mod execution;
mod graph;
mod iterate;
mod library;
mod meter;
mod sandbox;
#[cfg(test)]
mod tests;
mod value;
mod view;

use std::collections::BTreeMap;

use bdisk_wire::offline::Ran;
use bdisk_wire::{Blob, Span};
pub use execution::Execution;
pub use graph::{derived, sort};
pub use view::{Changes, overlay};

/// The most rows that one scan returns. A source need give no more than one past this.
pub const SCAN_ROWS: usize = 10_000;
/// The most rows that a transaction reads.
pub const READ_ROWS: usize = 100_000;

/// Keys and their values.
pub type Rows = BTreeMap<Blob, Blob>;

/// The state that steps run on.
pub trait Source {
    /// What a key or prefix holds, or why that cannot be said.
    fn read(&self, span: &Span) -> Result<Rows, String>;

    /// Why the running script must stop, if it must. It is asked often.
    fn interruption(&self) -> Option<String> {
        None
    }
}

impl Source for Rows {
    fn read(&self, span: &Span) -> Result<Rows, String> {
        let rows = view::within(self, span).take(SCAN_ROWS + 1);
        Ok(rows.map(|(key, value)| (key.clone(), value.clone())).collect())
    }
}

/// What these steps write, together.
pub fn changes<'a>(steps: impl IntoIterator<Item = &'a Ran>) -> Changes {
    let mut changes = Changes::new();
    let writes = steps.into_iter().flat_map(|ran| &ran.writes);
    changes.extend(writes.map(|write| (write.key.clone(), write.value.clone())));
    changes
}

/// Whether a step read any of these keys.
pub fn reads_any(ran: &Ran, keys: &Changes) -> bool {
    ran.reads.iter().any(|seen| view::within(keys, &seen.span).next().is_some())
}
