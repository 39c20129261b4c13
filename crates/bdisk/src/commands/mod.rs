//! One module a subcommand.

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

impl Command {
    pub(crate) fn run(self, _out: Output) -> anyhow::Result<()> {
        match self {}
    }
}
