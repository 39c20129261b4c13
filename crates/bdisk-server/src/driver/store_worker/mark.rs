//! A cell's mark, which keeps it from serving a shared store that lacks what it has aired.

use std::path::{Path, PathBuf};

use bdisk_wire::Lineage;
use bdisk_wire::uplink::Point;

use crate::data_dir::DataDir;
use crate::store::mark::{Found, MarkFile};
use crate::store::postgres::{Aired, Audit, Lost, Term};
use crate::{Error, StoreUrl};

pub(super) struct CellMark {
    data: PathBuf,
    file: MarkFile<Aired>,
    aired: Aired,
}

impl CellMark {
    /// Refuses a store that has lost commits, before anything is made or joined there. Returns the last run's mark.
    pub(super) fn audit(dir: &DataDir, url: &StoreUrl) -> Result<Option<Aired>, Error> {
        let aired = match dir.read_cell_mark()? {
            Found::Nothing => None,
            Found::Whole(aired) => Some(aired),
            Found::Damaged => {
                return Err(Error::bad_input(format!(
                    "{} is damaged, so nothing shows whether the store has all that this cell has aired; run {}",
                    dir.cell_mark().display(),
                    repair_command(dir.path())
                )));
            }
        };
        let audit = Audit::of(url, aired.as_ref()).map_err(|cause| Error::at_store(url, &cause))?;
        if let Some(audit) = &audit
            && let Some(lost) = audit.lost()
        {
            audit.report();
            return Err(Error::bad_input(refusal(dir.path(), url, lost)));
        }
        if audit.is_none() && aired.as_ref().is_some_and(Aired::has_commits) {
            return Err(dir.other_database(url));
        }
        Ok(aired)
    }

    /// Replaces the `last_run`'s mark by what this run starts from.
    pub(super) fn open(
        dir: &DataDir,
        last_run: Option<Aired>,
        database: [u8; 8],
        term: &Term,
        last: Point,
    ) -> Result<Self, Error> {
        if last_run
            .filter(Aired::has_commits)
            .is_some_and(|old| old.database != database || old.missing_from(term, last).is_some())
        {
            return Err(Error::failed("the store has changed during the start; start again"));
        }
        dir.mark_as_cell()?;
        let aired = Aired { database, epoch: term.epoch, last, lineage: term.lineage.clone() };
        let path = dir.cell_mark();
        let file = MarkFile::open(&path, &aired).and_then(|file| file.write(&aired).map(|()| file));
        let file = file.map_err(Error::cannot("write", &path))?;
        Ok(Self { data: dir.path().into(), file, aired })
    }

    /// Call it before the core is told of these points of the log, and so may air or acknowledge them.
    pub(super) fn advance(
        &mut self,
        lineage: &Lineage,
        points: impl IntoIterator<Item = Point>,
    ) -> Result<(), String> {
        let before = self.aired.last;
        points.into_iter().for_each(|point| self.aired.last.raise(point));
        if self.aired.last == before {
            return Ok(());
        }
        self.aired.lineage.clone_from(lineage);
        self.file.write(&self.aired).map_err(|cause| {
            format!("cannot write the mark in {}: {cause}; mend its disk", self.data.display())
        })
    }

    pub(super) fn missing_from(&self, term: &Term, last: Point) -> Option<Lost> {
        self.aired.missing_from(term, last)
    }

    pub(super) fn refusal(&self, url: &StoreUrl, lost: Lost) -> String {
        refusal(&self.data, url, lost)
    }
}

fn refusal(data: &Path, url: &StoreUrl, lost: Lost) -> String {
    format!(
        "the store {url} has lost commits that were acknowledged, as by an asynchronous failover or a restored base \
         backup: {lost}. Run {}, which says what is lost and begins a new epoch",
        repair_command(data)
    )
}

/// The URL is left for the operator to fill in, since its password and its settings are never shown.
fn repair_command(data: &Path) -> String {
    format!("`bdisk repair --data {} --store URL`", data.display())
}
