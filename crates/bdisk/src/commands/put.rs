//! `bdisk put`: one transaction of writes.

use std::ffi::OsString;

use bdisk_agent::Transaction;
use bdisk_text::escape;
use serde_json::json;

use crate::connect::Reach;
use crate::exit::bad_input;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The key
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Its value, which may start with `-`
    #[arg(allow_hyphen_values = true)]
    value: OsString,
    /// More pairs; write `--` before a word that starts with `-` and is no number
    // In a list, `allow_hyphen_values` would take every later flag for data.
    #[arg(value_name = "KEY VALUE", allow_negative_numbers = true)]
    more: Vec<OsString>,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let words = [&args.key, &args.value].into_iter().chain(&args.more);
    let words: Vec<_> = words.map(|word| word.as_encoded_bytes()).collect();
    let (pairs, odd) = words.as_chunks();
    if let [key] = odd {
        let key = escape(key);
        return Err(bad_input(format!(
            "the key `{key}` has no value; give pairs, and quote a value that has spaces"
        )));
    }
    commit(&args.reach, out, |txn| pairs.iter().for_each(|[key, value]| txn.put(key, value))).await
}

/// Commits what `write` writes, and with `--json` prints its version.
pub(super) async fn commit(
    reach: &Reach,
    out: Output,
    write: impl FnOnce(&mut Transaction),
) -> anyhow::Result<()> {
    let mut txn = reach.builder()?.connect().await?.begin();
    write(&mut txn);
    let version = txn.commit().await?.version;
    if out.json { out.row(&json!({ "ok": true, "version": version })) } else { Ok(()) }
}
