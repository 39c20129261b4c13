//! `bdisk import`: a table into the database.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use bdisk_text::escape;
use bdisk_text::units::parse_duration;
use serde::Serialize;
use serde_json::json;

use crate::connect::Reach;
use crate::import::{self, Committer, Plan};
use crate::output::{Output, write_row};
use crate::pair::Pair;
use crate::runtime::{block_on, stop_signal};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// CSV, TSV, a JSON array or JSON Lines; `-` for standard input
    file: PathBuf,
    /// Check the file and print what would be committed: transaction, key, value
    #[arg(long)]
    dry_run: bool,
    /// Commit one batch each period, as if they were happening now
    #[arg(long, value_name = "D", requires = "batch_by", value_parser = parse_duration)]
    every: Option<Duration>,
    #[command(flatten)]
    options: import::Options,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let plan = import::read(&args.file, &args.options)?;
    let (pairs, transactions) = (plan.pairs(), plan.transactions().len());
    if args.dry_run {
        print(&plan, out)?;
        tracing::info!(pairs, transactions, "checked; nothing was committed");
        return Ok(());
    }
    block_on(commit(&plan, &args))?;
    if out.json {
        out.row(&json!({ "keys": pairs, "transactions": transactions }))
    } else {
        out.line(format_args!("imported {pairs} keys in {transactions} transactions"))
    }
}

async fn commit(plan: &Plan, args: &Args) -> anyhow::Result<()> {
    let stop = stop_signal();
    let agent = args.reach.builder()?.connect().await?;
    let mut committer = Committer::new(plan);
    let result = tokio::select! {
        () = stop => Err(anyhow!("interrupted")),
        result = committer.run(&agent, args.every.filter(|every| !every.is_zero())) => result,
    };
    // Flattened to a failure, since the status of bad input would promise that nothing changed.
    result.map_err(|error| anyhow!("{}: {error:#}", committer.progress()))
}

fn print(plan: &Plan, out: Output) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Row<'a> {
        transaction: usize,
        #[serde(flatten)]
        pair: Pair<'a>,
    }

    out.write(|stdout| {
        for (transaction, pairs) in (1..).zip(plan.transactions()) {
            for (key, value) in pairs {
                if out.json {
                    let row = Row { transaction, pair: Pair { key, value: Some(value) } };
                    write_row(stdout, &row)?;
                } else {
                    writeln!(stdout, "{transaction}\t{}\t{}", escape(key), escape(value))?;
                }
            }
        }
        Ok(())
    })
}
