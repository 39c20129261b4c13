//! A workspace's directory: `lock`, and the files `hoard` and `queue`, each replaced whole and atomically.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use bdisk_agent::{Error, ErrorKind, Result};
use bdisk_offline_core::invalid;
use bdisk_wire::file::{Format, Unreadable};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) const HOARD: &str = "hoard";
pub(crate) const QUEUE: &str = "queue";
const LOCK: &str = "lock";

const FORMAT: Format = Format { magic: b"bdisk workspace\n", version: 1 };

#[derive(Debug)]
pub(crate) struct Directory {
    path: PathBuf,
    /// The system releases it when the process ends, however that happens.
    _lock: File,
}

impl Directory {
    pub(crate) fn lock(path: &Path) -> Result<Self> {
        let names = fs::create_dir_all(path).and_then(|()| fs::read_dir(path));
        let names: Vec<_> =
            names.map_err(cannot("open", path))?.flatten().map(|e| e.file_name()).collect();
        let is_own = |name: &std::ffi::OsString| [HOARD, QUEUE, LOCK].iter().any(|own| name == own);
        if !names.is_empty() && !names.iter().any(is_own) {
            let path = path.display();
            return Err(invalid(format!("{path} is not a workspace, nor empty; choose another")));
        }
        let lock = File::options().create(true).append(true).open(path.join(LOCK));
        let lock = lock.map_err(cannot("lock", path))?;
        lock.try_lock()
            .map_err(|cause| match cause {
                TryLockError::Error(cause) => cause,
                TryLockError::WouldBlock => {
                    io::Error::other("another process has it open; wait for that")
                }
            })
            .map_err(cannot("lock", path))?;

        // A process that was killed in the middle of a write leaves one of these.
        for name in names.iter().filter_map(|name| name.to_str()) {
            if name.starts_with('.') && name.ends_with(".tmp") {
                _ = fs::remove_file(path.join(name));
            }
        }
        Ok(Self { path: path.into(), _lock: lock })
    }

    /// The default if the file was never written.
    pub(crate) fn load<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T> {
        let path = self.path.join(name);
        match fs::read(&path) {
            Ok(bytes) => {
                parse(&bytes).map_err(|cause| invalid(format!("{}: {cause}", path.display())))
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(T::default()),
            Err(cause) => Err(cannot("read", &path)(cause)),
        }
    }

    pub(crate) fn save(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let path = self.path.join(name);
        bdisk_net::write_secret(&path, &FORMAT.wrap(value)).map_err(cannot("write", &path))
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    FORMAT.open(bytes).map_err(|cause| match cause {
        Unreadable::Version(version) => format!(
            "the workspace has version {version}, and this bdisk reads only version {}; upgrade bdisk",
            FORMAT.version
        ),
        Unreadable::Foreign | Unreadable::Damaged => "it is damaged, or no part of a workspace; start a new workspace".into(),
    })
}

fn cannot(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| {
        Error::new(ErrorKind::Storage, format!("cannot {verb} {}: {cause}", path.display()))
    }
}
