//! The `bdisk` command.

mod ask;
mod commands;
mod connect;
mod exit;
mod http;
mod import;
mod output;
mod pair;
mod redis;
mod runtime;
mod swarm;
mod table;
mod weights;

use std::process::ExitCode;

use clap::Parser;

/// It packs values more tightly than the system's and asks for huge pages, which a large replica needs: its lookups
/// are mostly misses of the cache and the TLB.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A database on the air: one server broadcasts, any number of agents keep a fresh copy.
#[derive(Parser)]
#[command(name = "bdisk", version)]
struct Cli {
    /// Print JSON Lines
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    output::init_logging();
    exit::status(cli.command.run(output::Output::new(cli.json)))
}
