//! One module a subcommand.

mod import;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Load keys and values from a CSV, TSV or JSON file
    Import(import::Args),
}

impl Command {
    pub(crate) fn run(self, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Import(args) => import::run(args, out),
        }
    }
}
