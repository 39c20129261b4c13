//! `bdisk restore`: a database from a backup, in a new epoch.

use std::path::PathBuf;

use bdisk_server::backup;

use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file that `bdisk backup` wrote
    file: PathBuf,
    /// The data directory to make; it must not hold a database
    #[arg(long, value_name = "DIR", required_unless_present = "store")]
    data: Option<PathBuf>,
    /// Restore into this PostgreSQL database instead, as for `serve`; --data is then left alone
    #[arg(long, value_name = "URL")]
    store: Option<String>,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let (summary, place, flag) = match (args.store, args.data.unwrap_or_default()) {
        (Some(url), _) => {
            let url = url.parse()?;
            (backup::restore_shared(&args.file, &url)?, url.to_string(), "--store")
        }
        (None, data) => (backup::restore(&args.file, &data)?, data.display().to_string(), "--data"),
    };
    if out.json {
        return out.row(&summary);
    }
    let (keys, epoch) = (summary.keys, summary.epoch);
    out.line(format_args!(
        "restored {keys} keys into {place} as epoch {epoch}; serve it with {flag} and the old server's other flags"
    ))
}
