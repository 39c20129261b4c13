//! Making a database that can be served from a damaged one.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::Error;
use crate::data_dir::DataDir;
pub use crate::store::embedded::Loss;
use crate::store::embedded::{Survey, salvage};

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
    // The clock keeps apart the repairs of two copies, which cannot know of each other.
    survey.epoch = bdisk_net::wall_micros().max(survey.epoch.saturating_add(1));
    let (epoch, last) = (survey.epoch, survey.last);
    let saved = data.join(format!("damaged-{epoch}"));
    let outcome =
        Outcome { repaired: true, saved: Some(saved.clone()), ..outcome(survey, rows.len()) };
    dir.replace_store(epoch, last, rows, &saved, &outcome.to_string())?;
    Ok(outcome)
}

fn outcome(Survey { epoch, last, damage, losses, .. }: Survey, keys: usize) -> Outcome {
    let (report, keys) = (last.position.0, keys as u64);
    Outcome { repaired: false, epoch, report, keys, damage, lost: losses, saved: None }
}
