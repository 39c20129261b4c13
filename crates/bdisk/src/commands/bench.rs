//! `bdisk bench`: one benchmark, beside its peer.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use bdisk_bench::{Bench, Options, Row};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::connect::positive_duration;
use crate::output::Output;
use crate::runtime::stop_signal;
use crate::table::Dialect;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Which benchmark
    #[arg(value_name = "NAME", value_parser = names())]
    bench: Bench,
    /// Run it small and once, to see that it works; the figures then mean nothing
    #[arg(long)]
    quick: bool,
    /// How many keys, in place of the benchmark's own number
    #[arg(long, value_name = "N")]
    keys: Option<NonZeroUsize>,
    /// How long each measurement runs, in place of the benchmark's own time
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    duration: Option<Duration>,
    /// For `waits`: keys and their popularity, as for `schedule plan` [default: Zipf]
    #[arg(long, value_name = "FILE")]
    weights: Option<PathBuf>,
}

fn names() -> impl TypedValueParser<Value = Bench> {
    let names = Bench::ALL.iter().map(|bench| PossibleValue::new(bench.name).help(bench.summary));
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Bench>())
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let options = Options {
        binary: std::env::current_exe().context("cannot find the bdisk binary")?,
        quick: args.quick,
        keys: args.keys.map(Into::into),
        duration: args.duration,
        weights: args
            .weights
            .map(|file| crate::weights::read(&file, &Dialect::default()))
            .transpose()?,
    };
    // Dropping the benchmark ends its processes and removes its files.
    let rows = tokio::select! {
        () = stop_signal() => bail!("interrupted"),
        rows = args.bench.run(options) => rows?,
    };
    rows.iter().try_for_each(|row| if out.json { out.row(row) } else { out.line(describe(row)) })
}

fn describe(row: &Row) -> String {
    let Row { measure, unit, peer_name, arrangement, .. } = row;
    let [ours, peer, ratio, low, high] =
        [row.ours, row.peer, row.ratio, row.ratio_low, row.ratio_high].map(round);
    let target = row.target.map_or(String::new(), |target| {
        format!(", target {} {}", round(target), if row.ratio >= target { "met" } else { "missed" })
    });
    format!(
        "{measure}\n  bdisk {ours} {unit}, {peer_name} {peer} {unit}\n  ratio {ratio} ({low} to {high}){target}\n  {arrangement}"
    )
}

/// At least three significant digits.
fn round(number: f64) -> String {
    let decimals = (2.0 - number.abs().log10().floor()).clamp(0.0, 4.0) as usize;
    format!("{number:.decimals$}")
}
