//! `bdisk sim`: the real server and agents under virtual time.

mod experiments;
mod reexecution;

use bdisk_sim::faults::{self, Tally};
use bdisk_txn::Protocol;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Args {
    /// Check every promise under loss, partitions, pauses and crashes that a seed chooses
    Faults(FaultsArgs),
    /// Compare plain validation, re-execution and leases against the time offline
    Reexecution(reexecution::Args),
    #[command(flatten)]
    Experiment(experiments::Args),
}

#[derive(clap::Args)]
pub(crate) struct FaultsArgs {
    /// The first seed to run
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..u64::MAX / 2))]
    from: u64,
    /// How many seeds to run
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..u64::MAX / 4))]
    seeds: u64,
    /// Run only this seed
    #[arg(long, value_name = "S", conflicts_with_all = ["seeds", "from"], value_parser = clap::value_parser!(u64).range(..u64::MAX / 2))]
    seed: Option<u64>,
    /// The concurrency control
    #[arg(long, value_name = "NAME", default_value = Protocol::default().name())]
    protocol: Protocol,
}

#[derive(Serialize)]
struct Summary {
    protocol: &'static str,
    seeds: u64,
    violations: u64,
    /// Of the seeds that passed.
    #[serde(flatten)]
    tally: Tally,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    match args {
        Args::Faults(args) => run_faults(args, out),
        Args::Reexecution(args) => reexecution::run(args, out),
        Args::Experiment(args) => experiments::run(args, out),
    }
}

fn run_faults(args: FaultsArgs, out: Output) -> anyhow::Result<()> {
    let seeds = args.seed.map_or(args.from..args.from + args.seeds, |seed| seed..seed + 1);
    let (protocol, count) = (args.protocol.name(), seeds.end - seeds.start);
    let mut summary = Summary { protocol, seeds: count, violations: 0, tally: Tally::default() };
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left")?;
    let progress = ProgressBar::new(count).with_style(style);
    let mut lowest_failed = u64::MAX;
    let printed = faults::sweep(args.protocol, seeds, |result| {
        progress.inc(1);
        let Err(failure) = result.map(|tally| summary.tally.add(&tally)) else { return Ok(()) };
        summary.violations += 1;
        lowest_failed = lowest_failed.min(failure.seed);
        progress.suspend(|| if out.json { out.row(&failure) } else { out.line(&failure) })
    });
    progress.finish_and_clear();
    let printed = printed.and_then(|()| print(&summary, out));
    // The verdict comes first, so that a closed pipe does not hide it.
    anyhow::ensure!(
        summary.violations == 0,
        "{} of {count} seeds failed; repeat one with \
         `bdisk sim faults --protocol {protocol} --seed {lowest_failed}`",
        summary.violations
    );
    printed
}

fn print(summary: &Summary, out: Output) -> anyhow::Result<()> {
    if out.json {
        return out.row(summary);
    }
    let Summary { protocol, seeds, violations, tally } = summary;
    out.line(format_args!(
        "{} of {seeds} seeds passed with {protocol}, in {} s of virtual time\n\
         transactions: {} committed, {} committed locally, {} failed, {} unknown\n\
         on the way:   {} dated back, {} duplicates, {} reloads, {} catch-ups, {} watch events, {} datagrams\n\
         cells:        {} changes of leader, {} moves\n\
         offline:      {} committed, {} refused, {} steps run again, {} leases",
        seeds - violations,
        tally.virtual_ms / 1000,
        tally.committed,
        tally.committed_locally,
        tally.failed,
        tally.unknown,
        tally.dated_back,
        tally.duplicates,
        tally.reloads,
        tally.catch_ups,
        tally.watch_events,
        tally.datagrams,
        tally.changes_of_leader,
        tally.moves,
        tally.offline_committed,
        tally.offline_refused,
        tally.steps_rerun,
        tally.leases,
    ))
}
