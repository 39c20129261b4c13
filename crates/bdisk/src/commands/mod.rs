//! One module a subcommand.

mod agent;
mod check;
mod demo;
mod doctor;
mod export;
mod get;
mod import;
mod put;
mod scan;
mod schedule;
mod serve;
mod sim;
mod swarm;

use crate::output::Output;
use crate::runtime::block_on;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// See it work: a server and agents on this host, with no set-up
    Demo(demo::Args),
    /// Run a server: validate commits, store them, and broadcast
    Serve(serve::Args),
    /// Run an agent that keeps a fresh copy
    Agent(agent::Args),
    /// Print the values of keys, from one snapshot
    Get(get::Args),
    /// Print the keys under a prefix and their values, from one snapshot
    Scan(scan::Args),
    /// Write keys, as one transaction
    Put(put::Args),
    /// Load keys and values from a CSV, TSV or JSON file
    Import(import::Args),
    /// Print one snapshot as JSON Lines, which `import` reads
    Export(export::Args),
    /// Plan a broadcast schedule, or show what one does
    #[command(subcommand)]
    Schedule(schedule::Args),
    /// Find out why an agent hears nothing, or loses packets
    Doctor(doctor::Args),
    /// Run many agents in one process, and check what they see
    Swarm(swarm::Args),
    /// Check that a history of transactions is serializable
    Check(check::Args),
    /// Run the server and agents under virtual time
    #[command(subcommand)]
    Sim(sim::Args),
}

impl Command {
    pub(crate) fn run(self, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => block_on(demo::run(args, out)),
            Self::Serve(args) => block_on(serve::run(args, out)),
            Self::Agent(args) => block_on(agent::run(args, out)),
            Self::Get(args) => block_on(get::run(args, out)),
            Self::Scan(args) => block_on(scan::run(args, out)),
            Self::Put(args) => block_on(put::run(args, out)),
            Self::Export(args) => block_on(export::run(args, out)),
            Self::Import(args) => import::run(args, out),
            Self::Schedule(args) => schedule::run(args, out),
            Self::Doctor(args) => block_on(doctor::run(args, out)),
            Self::Swarm(args) => block_on(swarm::run(args, out)),
            Self::Check(args) => check::run(args, out),
            Self::Sim(args) => sim::run(args, out),
        }
    }
}
