//! `bdisk repair`: a database from what can be read of a damaged one, in a new epoch.

use std::path::PathBuf;

use bdisk_server::repair;

use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The data directory of a server that is stopped. A sound store is left as it is
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// For a cell: its PostgreSQL database, as for `serve`, which has lost commits that a cell has aired
    #[arg(long, value_name = "URL", env = "BDISK_STORE", hide_env_values = true)]
    store: Option<String>,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let outcome = match args.store {
        Some(url) => repair::repair_shared(&args.data, &url.parse()?)?,
        None => repair::repair(&args.data)?,
    };
    if out.json { out.row(&outcome) } else { out.line(outcome) }
}
