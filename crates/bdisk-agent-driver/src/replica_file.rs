//! The file that keeps an agent's mirrors, and the task that writes it.
//!
//! ```text
//! magic │ version 4 │ the server's public key and the mirrors │ changes │ changes …
//! ```
//!
//! Each part after the version is a record: its length in 8 bytes, its content and a digest. Changes are appended, and
//! the file is replaced once they outweigh the mirrors. Each record leads to a consistent state, so a file that is cut
//! short or damaged holds an older one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bdisk_agent_core::{Core, Error, ErrorKind, Result, Saved, SavedChanges};
use bdisk_wire::file::{Format, Unreadable, next_record, record};

use crate::shared::{Shared, read_clocks};

const MAGIC: &[u8] = b"bdisk replica\n";
const VERSION: u32 = 2;
/// It holds the key and the mirrors as one value, and no changes.
const VERSION_1: Format = Format { magic: MAGIC, version: 1 };
/// Well within the time for which the server repeats a report.
const INTERVAL: Duration = Duration::from_millis(500);
/// How often mirrors that do not change are noted to be current still.
const QUIET_INTERVAL: Duration = Duration::from_secs(60);
/// An older state that is whole serves better than one that lacks values, so that is saved only after this long.
const VALUE_PATIENCE: Duration = Duration::from_secs(10);
/// Saving takes at most one part in this many of the time, however large the mirrors are.
const DUTY: u32 = 10;
/// Small mirrors are not written anew for fewer changes than this.
const MIN_CHANGE_BYTES: usize = 64 << 10;

/// What `path` holds of this server. A copy that is damaged or another server's is only a copy, and is replaced;
/// any other file is left alone.
pub(crate) fn load(path: &Path, server: [u8; 32]) -> Result<Option<Saved>> {
    let refuse = |kind, cause: &str| Err(Error::new(kind, format!("{}: {cause}", path.display())));
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(cause) => return refuse(ErrorKind::Storage, &cause.to_string()),
    };
    let found: Option<([u8; 32], Saved)> = match VERSION_1.open(&bytes) {
        Ok(found) => Some(found),
        Err(Unreadable::Version(VERSION)) => read_records(&bytes[header().len()..]),
        Err(Unreadable::Damaged) => None,
        Err(Unreadable::Foreign) => {
            return refuse(ErrorKind::Invalid, "it is not a bdisk replica; choose another file");
        }
        Err(Unreadable::Version(_)) => {
            return refuse(
                ErrorKind::Invalid,
                "a newer bdisk wrote this replica; upgrade, or remove it",
            );
        }
    };
    Ok(found.filter(|(own, _)| *own == server).map(|(_, saved)| saved))
}

fn header() -> Vec<u8> {
    [MAGIC, &VERSION.to_be_bytes()].concat()
}

fn read_records(mut records: &[u8]) -> Option<([u8; 32], Saved)> {
    let (server, saved): (_, Saved) = next_record(&mut records)?;
    Some((server, saved.updated(std::iter::from_fn(|| next_record(&mut records)))))
}

enum Update {
    Whole(Saved),
    Changes(SavedChanges),
    /// The file is not of the server's history, and must not be served again.
    Remove,
}

struct Writer {
    path: PathBuf,
    server: [u8; 32],
    /// The file that this process wrote, and how many more bytes of changes it may take. `None` after a failure.
    open: Option<(File, usize)>,
}

impl Writer {
    fn poll_update(&self, core: &mut Core) -> Option<Update> {
        let now = read_clocks(core);
        let has_room = self.open.as_ref().is_some_and(|(_, room)| *room > 0);
        let changes = has_room.then(|| core.poll_saved_changes(now)).flatten();
        changes.map(Update::Changes).or_else(|| core.poll_saved(now).map(Update::Whole))
    }

    /// Changes are not synced: a power cut that takes them leaves an older state, which is caught up like any other.
    fn write(&mut self, update: &Update) -> io::Result<()> {
        self.open = Some(match (update, self.open.take()) {
            (Update::Changes(changes), open) => {
                let (mut file, room) = open.expect("changes are asked for only with an open file");
                let bytes = record(changes);
                file.write_all(&bytes)?;
                (file, room.saturating_sub(bytes.len()))
            }
            (Update::Remove, _) if self.path.exists() => return fs::remove_file(&self.path),
            (Update::Remove, _) => return Ok(()),
            (Update::Whole(saved), _) => {
                let bytes = [header(), record(&(self.server, saved))].concat();
                let file = bdisk_net::replace_secret(&self.path, &bytes)?;
                (file, bytes.len().max(MIN_CHANGE_BYTES))
            }
        });
        Ok(())
    }
}

/// Saves the mirrors whenever they have moved on from `stored`.
pub(crate) async fn keep(
    shared: Arc<Shared>,
    path: PathBuf,
    server: [u8; 32],
    mut stored: Option<(u64, u64, u64)>,
) {
    let mut writer = Writer { path, server, open: None };
    let (mut stored_at, mut has_warned) = (Instant::now(), false);
    loop {
        let started = Instant::now();
        let (progress, update) = shared.with(|core| {
            if core.poll_saved_is_wrong() {
                return (None, Some(Update::Remove));
            }
            let (now, waited) = (read_clocks(core), started.saturating_duration_since(stored_at));
            let was_heard = core.age(now).is_some_and(|age| age < QUIET_INTERVAL);
            let is_due = core.progress() != stored || was_heard && waited >= QUIET_INTERVAL;
            let is_whole = core.has_all_values();
            let may_save = is_due && (is_whole || waited >= VALUE_PATIENCE);
            (
                core.progress().filter(|_| is_whole),
                may_save.then(|| writer.poll_update(core)).flatten(),
            )
        });
        if let Some(update) = update {
            let write = move || (writer.write(&update), writer);
            let Ok((written, returned)) = tokio::task::spawn_blocking(write).await else { return };
            writer = returned;
            match written {
                Ok(()) => (stored, stored_at, has_warned) = (progress, started, false),
                Err(cause) if !std::mem::replace(&mut has_warned, true) => {
                    tracing::warn!("cannot keep the replica in {}: {cause}", writer.path.display());
                }
                Err(_) => {}
            }
        }
        tokio::time::sleep(INTERVAL.max(DUTY * started.elapsed())).await;
    }
}
