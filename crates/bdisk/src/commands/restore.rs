//! `bdisk restore`: a data directory from a backup, in a new epoch.

use std::path::PathBuf;

use bdisk_server::backup;

use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file that `bdisk backup` wrote
    file: PathBuf,
    /// The data directory to make; it must not hold a database
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let summary = backup::restore(&args.file, &args.data)?;
    if out.json {
        return out.row(&summary);
    }
    let (keys, epoch, data) = (summary.keys, summary.epoch, args.data.display());
    out.line(format_args!(
        "restored {keys} keys into {data} as epoch {epoch}; serve it with --data and the old server's other flags"
    ))
}
