//! `bdisk get`: the values of some keys.

use std::ffi::OsString;
use std::time::Duration;

use bdisk_agent::{Agent, Entry};
use bdisk_text::escape;
use bdisk_wire::limits;

use crate::connect::Reading;
use crate::output::{Output, write_row};
use crate::pair::Read;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// One key prints its value; several print a line of key, tab and value each
    #[arg(value_name = "KEY", required = true, allow_negative_numbers = true)]
    keys: Vec<OsString>,
    #[command(flatten)]
    reading: Reading,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let keys: Vec<_> = args.keys.iter().map(|key| key.as_encoded_bytes()).collect();
    keys.iter().try_for_each(|key| limits::check_key(key))?;
    // One key is heard on its own disk, however fast. Several are mirrored, so as to wait one cycle and not one each.
    let agent = args.reading.one_shot(if keys.len() > 1 { &keys } else { &[] }).await?;
    let (entries, age) = read(&agent, &keys).await?;

    out.write(|to| {
        keys.iter().zip(&entries).try_for_each(|(key, entry)| match entry {
            Some(entry) if out.json => write_row(to, &Read::from(entry)),
            None if out.json => write_row(to, &Read::absent(key, age)),
            Some(entry) if keys.len() == 1 => out.fields(to, &[entry.value()]),
            Some(entry) => out.fields(to, &[key, entry.value()]),
            None => Ok(()),
        })
    })?;
    let absent = keys.iter().zip(&entries).filter(|(_, entry)| entry.is_none());
    let absent: Vec<_> = absent.map(|(key, _)| format!("`{}`", escape(key))).collect();
    anyhow::ensure!(absent.is_empty(), "no such key: {}", absent.join(", "));
    Ok(())
}

/// What is at each key, and the age of that knowledge.
async fn read(
    agent: &Agent,
    keys: &[&[u8]],
) -> bdisk_agent::Result<(Vec<Option<Entry>>, Option<Duration>)> {
    if let [key] = keys {
        return Ok((vec![agent.get(key).await?], agent.age()));
    }
    agent
        .read(async |txn| {
            let mut entries = Vec::with_capacity(keys.len());
            for key in keys {
                entries.push(txn.get(key).await?);
            }
            Ok((entries, txn.age()))
        })
        .await
}
