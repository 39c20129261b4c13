//! One module a subcommand.

mod agent;
mod backup;
mod bench;
mod check;
mod completions;
mod del;
mod demo;
mod doctor;
mod export;
mod get;
mod import;
mod offline;
mod put;
mod repair;
mod restore;
mod scan;
mod schedule;
mod serve;
mod shell;
mod sim;
mod status;
mod swarm;
mod ticket;
mod trace;
mod watch;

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
    /// Print the keys under a prefix, then every transaction on them
    Watch(watch::Args),
    /// Write keys, as one transaction
    Put(put::Args),
    /// Delete keys, as one transaction
    Del(del::Args),
    /// Run transactions, a command a line
    Shell(shell::Args),
    /// Load keys and values from a CSV, TSV or JSON file
    Import(import::Args),
    /// Print one snapshot as JSON Lines, which `import` reads
    Export(export::Args),
    /// Copy a running server's database and keys into a file
    Backup(backup::Args),
    /// Make a database from a backup, in a data directory or PostgreSQL
    Restore(restore::Args),
    /// Keep what can be read of a damaged database, and say what is lost
    Repair(repair::Args),
    /// Describe the server, or what can be heard of it
    Status(status::Args),
    /// Issue, list and revoke tickets on a running server
    #[command(subcommand)]
    Ticket(ticket::Args),
    /// Work away from the network, and have the work adjusted and committed later
    Offline(offline::Args),
    /// Plan a broadcast schedule, or show what one does
    #[command(subcommand)]
    Schedule(schedule::Args),
    /// Find out why an agent hears nothing, or loses packets
    Doctor(doctor::Args),
    /// Run many agents in one process, and check what they see
    Swarm(swarm::Args),
    /// Record the broadcast, look into a recording, or play it again
    #[command(subcommand)]
    Trace(trace::Args),
    /// Measure bdisk on this host, beside Redis and NATS
    Bench(bench::Args),
    /// Check that a history of transactions is serializable
    Check(check::Args),
    /// Run the server and agents under virtual time
    #[command(subcommand)]
    Sim(sim::Args),
    /// Print a script of completions for a shell
    Completions(completions::Args),
}

impl Command {
    pub(crate) fn run(self, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => block_on(demo::run(args, out)),
            Self::Serve(args) => block_on(serve::run(args, out)),
            Self::Agent(args) => block_on(agent::run(args, out)),
            Self::Get(args) => block_on(get::run(args, out)),
            Self::Scan(args) => block_on(scan::run(args, out)),
            Self::Watch(args) => block_on(watch::run(args, out)),
            Self::Put(args) => block_on(put::run(args, out)),
            Self::Del(args) => block_on(del::run(args, out)),
            Self::Shell(args) => block_on(shell::run(args, out)),
            Self::Backup(args) => block_on(backup::run(args, out)),
            Self::Status(args) => block_on(status::run(args, out)),
            Self::Ticket(args) => block_on(ticket::run(args, out)),
            Self::Restore(args) => restore::run(args, out),
            Self::Repair(args) => repair::run(args, out),
            Self::Completions(args) => completions::run(args, out),
            Self::Export(args) => block_on(export::run(args, out)),
            Self::Import(args) => import::run(args, out),
            Self::Offline(args) => block_on(offline::run(args, out)),
            Self::Schedule(args) => schedule::run(args, out),
            Self::Doctor(args) => block_on(doctor::run(args, out)),
            Self::Swarm(args) => block_on(swarm::run(args, out)),
            Self::Trace(args) => trace::run(args, out),
            Self::Bench(args) => block_on(bench::run(args, out)),
            Self::Check(args) => check::run(args, out),
            Self::Sim(args) => sim::run(args, out),
        }
    }
}
