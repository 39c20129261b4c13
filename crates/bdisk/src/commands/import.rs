//! `bdisk import`: a table into the database.

use std::path::PathBuf;

use bdisk_text::escape;
use serde::Serialize;

use crate::import::{self, Plan};
use crate::output::Output;
use crate::pair::Pair;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// CSV, TSV, a JSON array or JSON Lines; `-` for standard input
    file: PathBuf,
    /// Check the file and print what would be committed: transaction, key, value
    #[arg(long, required = true)]
    dry_run: bool,
    #[command(flatten)]
    options: import::Options,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let plan = import::read(&args.file, &args.options)?;
    print(&plan, out)?;
    let (pairs, transactions) = (plan.pairs(), plan.transactions().len());
    tracing::info!(pairs, transactions, "checked; nothing was committed");
    Ok(())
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
                    serde_json::to_writer(&mut *stdout, &row)?;
                    writeln!(stdout)?;
                } else {
                    writeln!(stdout, "{transaction}\t{}\t{}", escape(key), escape(value))?;
                }
            }
        }
        Ok(())
    })
}
