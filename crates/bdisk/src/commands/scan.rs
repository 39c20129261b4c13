//! `bdisk scan`: the keys under a prefix.

use std::ffi::OsString;

use bdisk_agent::Entry;
use bdisk_wire::limits;

use crate::connect::Reading;
use crate::output::{Output, write_row};
use crate::pair::Read;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only the keys that start with this [default: all]
    #[arg(allow_negative_numbers = true)]
    prefix: Option<OsString>,
    #[command(flatten)]
    pub(super) reading: Reading,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let entries = args.snapshot().await?;
    out.write(|to| {
        entries.iter().try_for_each(|entry| match out.json {
            true => write_row(to, &Read::from(entry)),
            false => out.fields(to, &[entry.key(), entry.value()]),
        })
    })
}

impl Args {
    pub(super) fn prefix(&self) -> &[u8] {
        self.prefix.as_deref().unwrap_or_default().as_encoded_bytes()
    }

    pub(super) async fn snapshot(&self) -> anyhow::Result<Vec<Entry>> {
        let prefix = self.prefix();
        limits::check_key(prefix)?;
        Ok(self.reading.one_shot(&[prefix]).await?.scan(prefix).await?)
    }
}
