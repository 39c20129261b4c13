//! `bdisk del`: one transaction of deletions.

use std::ffi::OsString;

use super::put::commit;
use crate::connect::Reach;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The keys; one that is absent is no error
    #[arg(value_name = "KEY", required = true, allow_negative_numbers = true)]
    keys: Vec<OsString>,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let keys = args.keys.iter().map(|key| key.as_encoded_bytes());
    commit(&args.reach, out, |txn| keys.for_each(|key| txn.delete(key))).await
}
