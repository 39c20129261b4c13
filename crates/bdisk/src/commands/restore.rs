//! `bdisk restore`: a database from a backup, in a new epoch.

use std::path::PathBuf;

use bdisk_server::backup;

use crate::exit::bad_input;
use crate::output::Output;
use crate::store::StoreFlag;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file that `bdisk backup` wrote
    file: PathBuf,
    /// The data directory to make; it must not hold a database
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(flatten)]
    store: StoreFlag,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    // As for `serve`, a store has the database and a data directory beside it only tickets.
    let (summary, place, flag) = match (args.store.url()?, &args.data) {
        (Some(url), _) => (backup::restore_shared(&args.file, &url)?, url.to_string(), "--store"),
        (None, Some(data)) => {
            (backup::restore(&args.file, data)?, data.display().to_string(), "--data")
        }
        (None, None) => {
            return Err(bad_input("say where to restore to, with --data DIR or --store URL"));
        }
    };
    if out.json {
        return out.row(&summary);
    }
    let (keys, epoch) = (summary.keys, summary.epoch);
    out.line(format_args!(
        "restored {keys} keys into {place} as epoch {epoch}; serve it with {flag} and the old server's other flags"
    ))
}
