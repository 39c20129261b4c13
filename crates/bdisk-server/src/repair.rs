//! Making a database that can be served from a damaged one.

use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::data_dir::DataDir;
pub use crate::store::embedded::Loss;
use crate::store::embedded::{Survey, salvage};
use crate::store::mark::Found;
use crate::store::postgres::{Aired, Audit};
use crate::{Error, StoreUrl};

/// What a repair has found and done.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// False if the store was sound, and so is as it was.
    pub repaired: bool,
    /// After a repair, the new one.
    pub epoch: u64,
    /// The number of the last report. Those of lost commits are not used again, as far as they are known.
    pub report: u64,
    /// How many keys the database has.
    pub keys: u64,
    /// What was wrong, in words.
    pub damage: Vec<String>,
    /// What could not be kept.
    pub lost: Vec<Loss>,
    /// Where the damaged files now are.
    pub saved: Option<PathBuf>,
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { epoch, report, keys, .. } = self;
        if !self.repaired {
            return write!(
                f,
                "the store is sound, with {keys} keys as of report {report}; nothing was changed"
            );
        }
        self.damage.iter().try_for_each(|damage| writeln!(f, "found: {damage}"))?;
        self.lost.iter().try_for_each(|loss| writeln!(f, "lost: {loss}"))?;
        if self.lost.is_empty() {
            writeln!(f, "no commit is lost")?;
        }
        if let Some(saved) = &self.saved {
            writeln!(f, "saved the damaged files in {}", saved.display())?;
        }
        write!(f, "kept {keys} keys as epoch {epoch}; leases have ended, and tickets stay valid")
    }
}

/// Replaces a damaged store by one that has all that can be read from it, in a new epoch.
///
/// One that is cut off can be run again, and until then the directory is not served.
pub fn repair(data: &Path) -> Result<Outcome, Error> {
    let dir = DataDir::lock_for_repair(data)?;
    let read = |files| salvage(&files).map_err(|cause| Error::in_store(data, &cause));
    if !dir.is_being_repaired()? {
        let (survey, rows) = read(dir.store_files())?;
        if survey.damage.is_empty() {
            return Ok(outcome(survey, rows.len()));
        }
    }
    let (mut survey, rows) = read(dir.set_store_aside()?)?;
    rows.iter().for_each(|(_, row)| survey.last.timestamp = survey.last.timestamp.max(row.version));
    survey.epoch = epoch_after(survey.epoch);
    let (epoch, last) = (survey.epoch, survey.last);
    let saved = data.join(format!("damaged-{epoch}"));
    let outcome =
        Outcome { repaired: true, saved: Some(saved.clone()), ..outcome(survey, rows.len()) };
    dir.replace_store(epoch, last, rows, &saved, &outcome.to_string())?;
    Ok(outcome)
}

/// Begins a new epoch in a shared store that lacks commits which a cell has aired: the cell of `data`, which must be
/// stopped, or any that has reported it there. Cells that still run then exit, and may be started again.
pub fn repair_shared(data: &Path, url: &StoreUrl) -> Result<Outcome, Error> {
    if !data.is_dir() {
        let data = data.display();
        return Err(Error::bad_input(format!("{data} is no cell's directory; check --data")));
    }
    let dir = DataDir::lock(data)?;
    dir.check_for_cell()?;
    let at_store = |cause| Error::at_store(url, &cause);
    let (aired, is_damaged) = match dir.read_cell_mark()? {
        Found::Whole(aired) => (Some(aired), false),
        found => (None, found == Found::Damaged),
    };
    let Some(audit) = Audit::of(url, aired.as_ref()).map_err(at_store)? else {
        return Err(match aired.filter(Aired::has_commits) {
            Some(_) => dir.other_database(url),
            None => Error::bad_input(format!("{url} holds no database; check --store")),
        });
    };
    let (epoch, report) = (audit.epoch, audit.last.position.0);
    let keys = audit.count_keys().map_err(at_store)?;
    let (mut damage, mut lost) = (Vec::new(), Vec::new());
    let mut newest_epoch = epoch;
    if let Some(missing) = audit.lost() {
        damage.push(format!("{missing}, and the store's history is another or ends earlier"));
        lost.push(match missing.epoch == epoch {
            true => Loss::Reports { first: missing.first.0, last: missing.last.position.0 },
            false => Loss::Keys { from: None, to: None },
        });
        newest_epoch = epoch.max(missing.epoch);
    } else if is_damaged {
        damage.push(format!("{} is damaged", dir.cell_mark().display()));
        lost.push(Loss::ReportsAfter { report });
    }
    let mut outcome = Outcome { repaired: false, epoch, report, keys, damage, lost, saved: None };
    if !outcome.damage.is_empty() {
        (outcome.repaired, outcome.epoch) = (true, epoch_after(newest_epoch));
        outcome.report = audit.begin_epoch(outcome.epoch).map_err(at_store)?.position.0;
    }
    // A whole mark stays, so that the cell still refuses a store that loses this repair as well.
    if is_damaged {
        fs::remove_file(dir.cell_mark()).map_err(Error::cannot("remove", &dir.cell_mark()))?;
    }
    Ok(outcome)
}

/// The clock keeps apart the repairs of two copies, which cannot know of each other.
fn epoch_after(epoch: u64) -> u64 {
    bdisk_net::wall_micros().max(epoch.saturating_add(1))
}

fn outcome(Survey { epoch, last, damage, losses, .. }: Survey, keys: usize) -> Outcome {
    let (report, keys) = (last.position.0, keys as u64);
    Outcome { repaired: false, epoch, report, keys, damage, lost: losses, saved: None }
}
