//! The data directory.
//!
//! | entry | holds |
//! | --- | --- |
//! | `lock` | nothing; locked while a process uses the directory |
//! | `keyring.toml` | the version of the directory, the server's keys, and what each ticket may do |
//! | `store/` | the database |
//! | `mark` | how far the database had come at the last acknowledgement |
//! | `cell` | in place of those three, a note that they are in a shared store |
//! | `cell.mark` | beside that note, the most that the cell may have aired |
//! | `admin.ticket`, `listen.ticket` | written at every start |
//! | `damaged-EPOCH/` | what a repair has replaced, and its report |
//!
//! A store is built under another name, then the keyring is written, then the store is renamed. Whatever a crash
//! leaves is thus recognised, and a half-made store is never served.
//!
//! A repair moves the damaged files to `repairing/`, builds a store from them, and gives that directory its final name
//! once the new store is whole. Nothing is served while `repairing/` is there.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use bdisk_wire::Blob;
use bdisk_wire::uplink::Point;

use crate::keyring::Keyring;
use crate::store::embedded::Files;
use crate::store::mark::{self, Found};
use crate::store::postgres::Aired;
use crate::store::{Embedded, Stored};
use crate::{Error, StoreUrl};

const KEYRING: &str = "keyring.toml";
const CELL: &str = "cell";
const CELL_MARK: &str = "cell.mark";
const STORE: &str = "store";
const MARK: &str = "mark";
const REPAIRING: &str = "repairing";
const REPAIR_REPORT: &str = "report.txt";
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

    /// Makes no database where there is none.
    pub(crate) fn lock_for_repair(path: &Path) -> Result<Self, Error> {
        let has = |name| path.join(name).try_exists().map_err(Error::cannot("read", path));
        if !(has(KEYRING)? || has(STORE)? || has(CELL)?) {
            let path = path.display();
            return Err(Error::bad_input(format!("{path} holds no database; check --data")));
        }
        let dir = Self::lock(path)?;
        dir.check_not_cell()?;
        dir.check_not_restoring()?;
        dir.keyring()?;
        if !dir.is_being_repaired()? {
            dir.adopt_new_store()?;
        }
        Ok(dir)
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

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn cell_mark(&self) -> PathBuf {
        self.path.join(CELL_MARK)
    }

    pub(crate) fn read_cell_mark(&self) -> Result<Found<Aired>, Error> {
        mark::read(&self.cell_mark()).map_err(|cause| Error::in_store(&self.path, &cause))
    }

    /// The refusal of a store that has nothing of this cell's database.
    pub(crate) fn other_database(&self, url: &StoreUrl) -> Error {
        self.damaged(&format!(
            "belongs to a cell of a database that {url} does not hold; check --store, or put a backup there with \
             `bdisk restore`. To give that database up, remove {}",
            self.cell_mark().display()
        ))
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

    fn check_not_restoring(&self) -> Result<(), Error> {
        if self.has(RESTORING_STORE)? {
            return Err(self.damaged("holds a restore that was cut off; run `bdisk restore` again"));
        }
        Ok(())
    }

    /// Opens the database, or makes an empty one.
    pub(crate) fn open(&self) -> Result<(Keyring, Embedded), Error> {
        self.check_not_cell()?;
        self.check_not_restoring()?;
        let repair = format!("`bdisk repair --data {}`", self.path.display());
        if self.is_being_repaired()? {
            return Err(
                self.damaged(&format!("holds a repair that was cut off; run {repair} again"))
            );
        }
        if !self.has(KEYRING)? && !self.has(STORE)? {
            self.build(NEW_STORE, bdisk_net::wall_micros(), Point::default(), std::iter::empty())?;
            self.save(&Keyring::generate()?)?;
        }
        let keyring = self.keyring()?;
        self.adopt_new_store()?;
        if !self.has(STORE)? {
            return Err(self.damaged(&format!(
                "has keys but no store; put that back, restore a backup, or begin an empty one with {repair}"
            )));
        }
        let store = Embedded::open(&self.store_files());
        Ok((keyring, store.map_err(|cause| Error::in_store(&self.path, &cause))?))
    }

    fn keyring(&self) -> Result<Keyring, Error> {
        if !self.has(KEYRING)? {
            return Err(
                self.damaged("has a store but no keyring.toml; put that back, or restore a backup")
            );
        }
        let path = self.path.join(KEYRING);
        let text = bdisk_text::read_file(&path, KEYRING_BYTES)?;
        Ok(Keyring::parse(&text).map_err(|error| error.in_file(&path))?)
    }

    fn adopt_new_store(&self) -> Result<(), Error> {
        if !self.has(STORE)? && self.has(NEW_STORE)? {
            self.rename(NEW_STORE, STORE)?;
        }
        Ok(())
    }

    pub(crate) fn store_files(&self) -> Files {
        files_in(&self.path)
    }

    pub(crate) fn is_being_repaired(&self) -> Result<bool, Error> {
        self.has(REPAIRING)
    }

    /// Begins a repair, or takes up one that was cut off. Returns where the damaged files are.
    pub(crate) fn set_store_aside(&self) -> Result<Files, Error> {
        let aside = self.path.join(REPAIRING);
        create_private(&aside).map_err(Error::cannot("create", &aside))?;
        sync(&self.path)?;
        for name in [MARK, STORE] {
            if self.has(name)? {
                self.rename(name, Path::new(REPAIRING).join(name))?;
            }
        }
        sync(&aside)?;
        Ok(files_in(&aside))
    }

    /// Ends a repair. The damaged files go to `saved`, with `report`.
    pub(crate) fn replace_store(
        &self,
        epoch: u64,
        last: Point,
        rows: Vec<(Blob, Stored)>,
        saved: &Path,
        report: &str,
    ) -> Result<(), Error> {
        self.build(NEW_STORE, epoch, last, rows.into_iter().map(Ok))?;
        #[cfg(unix)]
        {
            // Root may repair the directory of a service's user. Anyone else cannot give files away, and need not.
            let owner = fs::metadata(self.path.join(KEYRING));
            _ = owner.and_then(|owner| give(&self.path.join(NEW_STORE), &owner));
        }
        let aside = self.path.join(REPAIRING);
        let path = aside.join(REPAIR_REPORT);
        bdisk_net::write_secret(&path, format!("{report}\n").as_bytes())
            .map_err(Error::cannot("write", &path))?;
        sync(&self.path)?;
        fs::rename(aside, saved).map_err(Error::cannot("create", saved))?;
        sync(&self.path)?;
        self.rename(NEW_STORE, STORE)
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
        if self.has(MARK)? {
            // It is that of a store which the user has removed.
            let mark = self.path.join(MARK);
            fs::remove_file(&mark).map_err(Error::cannot("remove", &mark))?;
        }
        // The directory around it may be the user's own, and open to others.
        create_private(&path)
            .and_then(|()| Embedded::create(&path, epoch, last, rows))
            .map_err(Error::cannot("create", &path))
    }

    fn rename(&self, from: &str, to: impl AsRef<Path>) -> Result<(), Error> {
        let to = self.path.join(to);
        fs::rename(self.path.join(from), &to).map_err(Error::cannot("create", &to))?;
        // The directory may be new too. Its parent need not be readable.
        _ = sync(&self.path.join(".."));
        sync(&self.path)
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

fn files_in(dir: &Path) -> Files {
    Files { store: dir.join(STORE), mark: dir.join(MARK) }
}

/// Only Unix can sync a directory, or needs to.
fn sync(dir: &Path) -> Result<(), Error> {
    if cfg!(unix) {
        File::open(dir).and_then(|dir| dir.sync_all()).map_err(Error::cannot("sync", dir))?;
    }
    Ok(())
}

/// Gives a tree to the owner of another file.
#[cfg(unix)]
fn give(path: &Path, owner: &fs::Metadata) -> io::Result<()> {
    use std::os::unix::fs::{MetadataExt, lchown};

    if path.symlink_metadata()?.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| give(&entry?.path(), owner))?;
    }
    lchown(path, Some(owner.uid()), Some(owner.gid()))
}
