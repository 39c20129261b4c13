//! One module a subcommand.

mod check;
mod import;
mod schedule;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Load keys and values from a CSV, TSV or JSON file
    Import(import::Args),
    /// Plan a broadcast schedule, or show what one does
    #[command(subcommand)]
    Schedule(schedule::Args),
    /// Check that a history of transactions is serializable
    Check(check::Args),
}

impl Command {
    pub(crate) fn run(self, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Import(args) => import::run(args, out),
            Self::Schedule(args) => schedule::run(args, out),
            Self::Check(args) => check::run(args, out),
        }
    }
}
