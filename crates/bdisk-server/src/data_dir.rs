//! The data directory.
//!
//! | entry | holds |
//! | --- | --- |
//! | `lock` | nothing; locked while a process uses the directory |
//! | `keyring.toml` | the version of the directory, the server's keys, and what each ticket may do |
//! | `store/` | the database |
//! | `cell` | in place of those two, a note that they are in a shared store |
//! | `admin.ticket`, `listen.ticket` | written at every start |
//!
//! A store is built under another name, then the keyring is written, then the store is renamed. Whatever a crash
//! leaves is thus recognised, and a half-made store is never served.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use bdisk_wire::Blob;
use bdisk_wire::uplink::Point;

use crate::Error;
use crate::keyring::Keyring;
use crate::store::{Embedded, Stored};

const KEYRING: &str = "keyring.toml";
const CELL: &str = "cell";
const STORE: &str = "store";
const NEW_STORE: &str = "store.new";
const RESTORING_STORE: &str = "store.restoring";
const KEYRING_BYTES: u64 = 256 << 20;

/// A data directory that this process has to itself.
pub(crate) struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub(crate) fn lock(path: &Path) -> Result<Self, Error> {
        create_private(path).map_err(|cause| {
            Error::bad_input(format!("cannot use {} as a data directory: {cause}", path.display()))
        })?;
        let lock_path = path.join("lock");
        let lock = File::create(&lock_path).map_err(Error::cannot("write", &lock_path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(Error::failed(format!(
                "{} is in use by another server; stop that one, or choose another --data directory",
                path.display()
            ))),
            Err(TryLockError::Error(cause)) => Err(Error::cannot("lock", &lock_path)(cause)),
        }
    }

    pub(crate) fn admin_ticket(&self) -> PathBuf {
        self.path.join("admin.ticket")
    }

    pub(crate) fn listen_ticket(&self) -> PathBuf {
        self.path.join("listen.ticket")
    }

    fn has(&self, name: &str) -> Result<bool, Error> {
        self.path.join(name).try_exists().map_err(Error::cannot("read", &self.path))
    }

    fn damaged(&self, problem: &str) -> Error {
        Error::bad_input(format!("{} {problem}", self.path.display()))
    }

    /// A cell would overwrite the tickets of a database that is here.
    pub(crate) fn check_for_cell(&self) -> Result<(), Error> {
        if self.has(KEYRING)? || self.has(STORE)? {
            return Err(self.damaged(
                "holds a database of its own; give a cell another --data directory. \
                 `bdisk backup` and `bdisk restore --store` move a database to PostgreSQL",
            ));
        }
        Ok(())
    }

    pub(crate) fn mark_as_cell(&self) -> Result<(), Error> {
        let path = self.path.join(CELL);
        let note = "The database of these tickets is in PostgreSQL. Serve it with --store.\n";
        fs::write(&path, note).map_err(Error::cannot("write", &path))
    }

    /// A forgotten `--store` must not put an empty database on the air in a cell's place.
    fn check_not_cell(&self) -> Result<(), Error> {
        if self.has(CELL)? {
            return Err(self.damaged(
                "belongs to a cell, whose database is in PostgreSQL; give --store, or another --data directory",
            ));
        }
        Ok(())
    }

    /// Opens the database, or makes an empty one.
    pub(crate) fn open(&self) -> Result<(Keyring, Embedded), Error> {
        self.check_not_cell()?;
        if self.has(RESTORING_STORE)? {
            return Err(self.damaged("holds a restore that was cut off; run `bdisk restore` again"));
        }
        if !self.has(KEYRING)? {
            if self.has(STORE)? {
                return Err(self.damaged(
                    "has a store but no keyring.toml; put that back, or restore a backup",
                ));
            }
            self.build(NEW_STORE, bdisk_net::wall_micros(), Point::default(), std::iter::empty())?;
            self.save(&Keyring::generate()?)?;
        }
        let path = self.path.join(KEYRING);
        let text = bdisk_text::read_file(&path, KEYRING_BYTES)?;
        let keyring = Keyring::parse(&text).map_err(|error| error.in_file(&path))?;
        if !self.has(STORE)? {
            if !self.has(NEW_STORE)? {
                return Err(
                    self.damaged("has keys but no store; put that back, or restore a backup")
                );
            }
            self.rename(NEW_STORE, STORE)?;
        }
        let path = self.path.join(STORE);
        Ok((keyring, Embedded::open(&path).map_err(Error::cannot("open", &path))?))
    }

    /// Makes the database from a backup.
    pub(crate) fn restore(
        &self,
        keyring: &Keyring,
        epoch: u64,
        last: Point,
        rows: impl Iterator<Item = io::Result<(Blob, Stored)>>,
    ) -> Result<(), Error> {
        self.check_not_cell()?;
        if self.has(STORE)? || (self.has(KEYRING)? && !self.has(RESTORING_STORE)?) {
            return Err(self.damaged("already holds a database; restore into a new directory"));
        }
        self.build(RESTORING_STORE, epoch, last, rows)?;
        self.save(keyring)?;
        self.rename(RESTORING_STORE, STORE)
    }

    fn build(
        &self,
        name: &str,
        epoch: u64,
        last: Point,
        rows: impl Iterator<Item = io::Result<(Blob, Stored)>>,
    ) -> Result<(), Error> {
        let path = self.path.join(name);
        if self.has(name)? {
            fs::remove_dir_all(&path).map_err(Error::cannot("remove", &path))?;
        }
        // The directory around it may be the user's own, and open to others.
        create_private(&path)
            .and_then(|()| Embedded::open(&path)?.create(epoch, last, rows))
            .map_err(Error::cannot("create", &path))
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), Error> {
        let to = self.path.join(to);
        fs::rename(self.path.join(from), &to).map_err(Error::cannot("create", &to))?;
        // The directory may be new too. Only Unix can sync one, or needs to.
        #[cfg(unix)]
        {
            File::open(&self.path)
                .and_then(|dir| dir.sync_all())
                .map_err(Error::cannot("sync", &self.path))?;
            // The parent need not be readable.
            let _ = File::open(self.path.join("..")).and_then(|parent| parent.sync_all());
        }
        Ok(())
    }

    pub(crate) fn save(&self, keyring: &Keyring) -> Result<(), Error> {
        let path = self.path.join(KEYRING);
        bdisk_net::write_secret(&path, keyring.to_toml().as_bytes())
            .map_err(Error::cannot("write", &path))
    }
}

fn create_private(path: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}
