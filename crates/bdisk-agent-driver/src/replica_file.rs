//! The task that keeps an agent's mirrors in a file.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use bdisk_agent_core::{Error, ErrorKind, Result, Saved};
use bdisk_wire::file::{Format, Unreadable};

use crate::shared::Shared;

/// The file holds the server's public key and the mirrors.
const FORMAT: Format = Format { magic: b"bdisk replica\n", version: 1 };
/// Well within the time for which the server repeats a report.
const INTERVAL: Duration = Duration::from_millis(500);
/// Saving takes at most one part in this many of the time, however large the mirrors are.
const DUTY: u32 = 10;

/// What `path` holds of this server. A copy that is damaged or another server's is only a copy, and is replaced;
/// any other file is left alone.
pub(crate) fn load(path: &Path, server: [u8; 32]) -> Result<Option<Saved>> {
    let refuse = |kind, cause: &str| Err(Error::new(kind, format!("{}: {cause}", path.display())));
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(cause) => return refuse(ErrorKind::Storage, &cause.to_string()),
    };
    match FORMAT.open::<([u8; 32], Saved)>(&bytes) {
        Ok((own, saved)) => Ok((own == server).then_some(saved)),
        Err(Unreadable::Damaged) => Ok(None),
        Err(Unreadable::Foreign) => {
            refuse(ErrorKind::Invalid, "it is not a bdisk replica; choose another file")
        }
        Err(Unreadable::Version(_)) => {
            refuse(ErrorKind::Invalid, "a newer bdisk wrote this replica; upgrade, or remove it")
        }
    }
}

fn store(path: &Path, server: [u8; 32], saved: &Saved) -> io::Result<()> {
    bdisk_net::write_secret(path, &FORMAT.wrap(&(server, saved)))
}

/// Saves the mirrors whenever they have moved on from `stored`.
pub(crate) async fn keep(
    shared: Arc<Shared>,
    path: PathBuf,
    server: [u8; 32],
    mut stored: Option<(u64, u64)>,
) {
    let mut has_warned = false;
    loop {
        let started = Instant::now();
        let saved = shared.with(|core| (core.progress() != stored).then(|| core.save())).flatten();
        if let Some(saved) = saved {
            let (progress, to) = (saved.progress(), path.clone());
            match tokio::task::spawn_blocking(move || store(&to, server, &saved)).await {
                Ok(Ok(())) => (stored, has_warned) = (Some(progress), false),
                Ok(Err(cause)) if !has_warned => {
                    has_warned = true;
                    tracing::warn!("cannot keep the replica in {}: {cause}", path.display());
                }
                _ => {}
            }
        }
        tokio::time::sleep(INTERVAL.max(DUTY * started.elapsed())).await;
    }
}
