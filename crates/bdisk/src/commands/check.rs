//! `bdisk check`: is a history serializable?

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use bdisk_sim::history::{self, Verdict};
use bdisk_text::Error;
use serde_json::json;

use crate::exit::bad_input;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Elle's list-append format as JSON Lines, as `bdisk swarm --history` writes it
    history: PathBuf,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let path = &args.history;
    let verdict = check(path).map_err(|error| bad_input(error.in_file(path)))?;
    let printed = print(&verdict, out);
    // The verdict comes first, so that `bdisk check FILE | head` still fails.
    anyhow::ensure!(verdict.is_serializable(), "anomalies found: {}", verdict.anomaly_count());
    printed
}

fn check(path: &Path) -> Result<Verdict, Error> {
    let file = File::open(path).map_err(|error| Error::new(format!("cannot read it: {error}")))?;
    let verdict = history::check_json_lines(BufReader::new(file))?;
    if verdict.committed + verdict.failed + verdict.unknown == 0 {
        return Err(Error::new("it holds no transactions; is it the right file?"));
    }
    Ok(verdict)
}

fn print(verdict: &Verdict, out: Output) -> anyhow::Result<()> {
    if !out.json {
        return out.line(verdict);
    }
    verdict.anomalies.iter().try_for_each(|anomaly| out.row(anomaly))?;
    out.row(&json!({
        "serializable": verdict.is_serializable(),
        "anomalies": verdict.anomaly_count(),
        "committed": verdict.committed,
        "failed": verdict.failed,
        "unknown": verdict.unknown,
    }))
}
