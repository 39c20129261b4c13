//! `bdisk sim reexecution`: a row for each time offline and strategy.

use bdisk_sim::reexecution::{self, Strategy, TIMES_OFFLINE};
use bdisk_text::units::format_duration;

use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many orders each of the 20 brokers makes for a row
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=1000))]
    orders: u64,
    /// The source of all randomness
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
}

pub(crate) fn run(Args { orders, seed }: Args, out: Output) -> anyhow::Result<()> {
    if !out.json {
        out.line("offline  strategy     committed  steps run again  writes blocked")?;
    }
    for (offline, strategy) in TIMES_OFFLINE.iter().flat_map(|&t| Strategy::ALL.map(|s| (t, s))) {
        let row = reexecution::run(strategy, offline, orders, seed);
        if out.json {
            out.row(&row)?;
            continue;
        }
        out.line(format_args!(
            "{:>7}  {:<11}  {:>8.1}%  {:>15.2}  {:>13.1}%",
            format_duration(offline),
            format!("{strategy:?}").to_lowercase(),
            100.0 * row.commit_rate,
            row.steps_rerun,
            100.0 * row.writes_blocked
        ))?;
    }
    Ok(())
}
