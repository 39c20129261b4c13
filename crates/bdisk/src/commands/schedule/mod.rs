//! `bdisk schedule`: planning a schedule, and seeing what one does.

mod json;
mod text;

use std::path::PathBuf;

use bdisk_schedule::{Program, Reports, Schedule, plan};
use bdisk_text::units::format_duration;

use crate::exit::bad_input;
use crate::output::Output;
use crate::table::Dialect;
use crate::weights;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Print a schedule that suits how often each key is read
    Plan {
        /// A table with columns `key`, `weight` and perhaps `size`; `-` for standard input
        weights: PathBuf,
        #[command(flatten)]
        dialect: Dialect,
    },
    /// Check a schedule, and print its settings, its disks and a picture of its cycle
    Show {
        /// The schedule
        file: PathBuf,
        /// Also print how long the readers in this table of keys and weights would wait
        #[arg(long)]
        weights: Option<PathBuf>,
        #[command(flatten)]
        dialect: Dialect,
    },
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    match args {
        Args::Plan { weights: path, dialect } => {
            let weights = weights::read(&path, &dialect)?;
            let schedule = plan::plan(&weights).map_err(|error| bad_input(error.in_file(&path)))?;
            if out.json {
                out.row(&serde_json::json!({ "schedule": schedule }))
            } else {
                out.line(schedule.trim_end())
            }
        }
        Args::Show { file, weights, dialect } => {
            let schedule = Schedule::load(&file).map_err(bad_input)?;
            let weights = weights.map(|path| weights::read(&path, &dialect)).transpose()?;
            let program = weights.as_ref().map(|weights| Program::new(&schedule, weights));
            let program = program.transpose().map_err(bad_input)?;
            let write = if out.json { json::write } else { text::write };
            out.write(|stdout| write(stdout, &schedule, program.as_ref()))
        }
    }
}

/// As a schedule file spells it.
fn reports_setting(reports: Reports) -> String {
    match reports {
        Reports::Immediate => "immediate".to_owned(),
        Reports::Cycle => "cycle".to_owned(),
        Reports::Every(period) => format_duration(period),
    }
}
