//! The `bdisk` command.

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
mod uplink_client;
mod weights;

use std::process::ExitCode;

use clap::Parser;

/// It is quicker than glibc's and packs values more tightly. Huge pages are off: they cost a large mirror 24 MiB.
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
