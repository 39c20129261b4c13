//! What every benchmark is given: its settings, and a directory that goes when it ends.

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bdisk_schedule::plan::Weight;
use tempfile::TempDir;

/// How long anything may take before the benchmark fails.
pub(crate) const PATIENCE: Duration = Duration::from_secs(600);

/// How to run a benchmark.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The `bdisk` binary.
    pub binary: PathBuf,
    /// Run small and once, to see that it works. The figures then mean nothing.
    pub quick: bool,
    /// How many keys, in place of the benchmark's own number.
    pub keys: Option<usize>,
    /// How long each measurement runs, in place of the benchmark's own time.
    pub duration: Option<Duration>,
    /// The keys and their popularity, for the benchmark of waits.
    pub weights: Option<Vec<Weight>>,
}

pub(crate) struct Rig {
    pub(crate) options: Options,
    dir: TempDir,
}

impl Rig {
    pub(crate) fn new(options: Options) -> Result<Self> {
        // A thousand subscribers are a thousand descriptors, here and in the peer.
        rlimit::increase_nofile_limit(1 << 14)?;
        Ok(Self { options, dir: tempfile::Builder::new().prefix("bdisk-bench-").tempdir()? })
    }

    pub(crate) fn new_dir(&self) -> Result<PathBuf> {
        Ok(tempfile::tempdir_in(&self.dir)?.keep())
    }

    /// `full`, or `quick` in a quick run.
    pub(crate) fn scale<T>(&self, full: T, quick: T) -> T {
        if self.options.quick { quick } else { full }
    }

    pub(crate) fn rounds(&self) -> usize {
        self.scale(3, 1)
    }

    pub(crate) fn keys(&self, full: usize) -> usize {
        self.options.keys.unwrap_or(self.scale(full, 2000))
    }

    pub(crate) fn duration(&self, full_seconds: u64) -> Duration {
        self.options.duration.unwrap_or(Duration::from_millis(self.scale(1000 * full_seconds, 500)))
    }
}

pub(crate) fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

/// Waits until `condition` holds.
pub(crate) async fn until(
    what: &str,
    mut condition: impl AsyncFnMut() -> Result<bool>,
) -> Result<()> {
    let started = Instant::now();
    while !condition().await? {
        if started.elapsed() > PATIENCE {
            bail!("gave up waiting until {what}");
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(())
}
