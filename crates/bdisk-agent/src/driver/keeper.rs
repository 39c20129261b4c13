//! The task that keeps an agent's mirrors in a file.
//!
//! ```text
//! "bdisk replica\n" │ version 4 │ the server's public key and the mirrors, encoded │ their digest 20
//! ```

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use bdisk_wire::offline::{Digest, digest};

use super::Shared;
use crate::core::Saved;
use crate::{Error, ErrorKind, Result};

const MAGIC: &[u8; 14] = b"bdisk replica\n";
const VERSION: u32 = 1;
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
    let Some((version, rest)) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk)
    else {
        return refuse(ErrorKind::Invalid, "it is not a bdisk replica; choose another file");
    };
    if u32::from_be_bytes(*version) != VERSION {
        return refuse(
            ErrorKind::Invalid,
            "a newer bdisk wrote this replica; upgrade, or remove it",
        );
    }
    let intact = rest.split_last_chunk().filter(|(body, sum): &(_, &Digest)| digest(body) == **sum);
    let contents = intact.and_then(|(body, _)| bdisk_wire::decode::<([u8; 32], Saved)>(body).ok());
    Ok(contents.filter(|(own, _)| *own == server).map(|(_, saved)| saved))
}

fn store(path: &Path, server: [u8; 32], saved: &Saved) -> io::Result<()> {
    let body = bdisk_wire::encode(&(server, saved));
    let bytes = [&MAGIC[..], &VERSION.to_be_bytes(), &body, &digest(&body)].concat();
    bdisk_net::write_secret(path, &bytes)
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
