//! `bdisk trace`: capture files of the broadcast.

mod input;
mod inspect;
mod listeners;
mod record;
mod replay;
mod state;
mod text;

use crate::output::Output;
use crate::runtime::block_on;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Write the broadcast to a pcapng file
    Record(record::Args),
    /// Show what a trace holds: disk turns, bandwidth, reports, gaps, or the history of a key
    Inspect(inspect::Args),
    /// Print the database as of a moment of a trace, as `export` does
    State(state::Args),
    /// Put a trace back on the air, for listen-only agents
    Replay(replay::Args),
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    match args {
        Args::Record(args) => block_on(record::run(args, out)),
        Args::Inspect(args) => inspect::run(args, out),
        Args::State(args) => state::run(args, out),
        Args::Replay(args) => replay::run(args, out),
    }
}
