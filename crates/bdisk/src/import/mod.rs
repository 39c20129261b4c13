//! From a file to a checked [`Plan`] of transactions, which a [`Committer`] sends.

mod batches;
mod columns;
mod commit;
mod date;
mod doubts;
mod number;
mod plan;

use std::path::Path;

use bdisk_text::Error;

use self::batches::{BatchOrder, Batches};
use self::columns::Columns;
pub(crate) use self::commit::Committer;
use self::date::DateOrder;
use self::doubts::Doubts;
use self::plan::Draft;
pub(crate) use self::plan::Plan;
use crate::table::{Dialect, Source, Table};

/// How rows become keys, values and transactions.
#[derive(clap::Args)]
pub(crate) struct Options {
    /// The column of keys [default: the one named `key`, else the first]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
    /// The column of values [default: `value` beside `key`, else the whole row as JSON]
    #[arg(long, value_name = "COLUMN")]
    value: Option<String>,
    /// Put this before every key
    #[arg(long, value_name = "P")]
    prefix: Option<std::ffi::OsString>,
    /// Make one transaction of the rows that share this column's value, in ascending order
    #[arg(long, value_name = "COLUMN")]
    batch_by: Option<String>,
    /// What the --batch-by column holds [default: detected]
    #[arg(long, value_name = "KIND", requires = "batch_by")]
    batch_order: Option<BatchOrder>,
    /// How to read a --batch-by date such as 03/04/2020 [default: detected]
    #[arg(long, value_name = "ORDER", requires = "batch_by")]
    date_order: Option<DateOrder>,
    #[command(flatten)]
    dialect: Dialect,
}

/// Reads and checks all of `path`, or of standard input for `-`. Warnings go to the log.
pub(crate) fn read(path: &Path, options: &Options) -> anyhow::Result<Plan> {
    let source = Source::read(path, &options.dialect)?;
    let plan = plan(&source, options).map_err(|error| source.blame(error))?;
    if plan.pairs() == 0 {
        source.warn(Error::new("there are no rows to import"));
    }
    Ok(plan)
}

fn plan(source: &Source, options: &Options) -> Result<Plan, Error> {
    let named = [&options.key, &options.value, &options.batch_by];
    let named: Vec<_> = named.into_iter().filter_map(Option::as_deref).collect();
    let table = Table::open(source, if named.is_empty() { &["key", "value"] } else { &named })?;
    if table.columns().is_empty() {
        return Ok(Plan::default());
    }
    let columns = Columns::choose(source, &table, options)?;
    let prefix = options.prefix.as_deref().unwrap_or_default().as_encoded_bytes();
    let batch_by = options.batch_by.as_deref().map(|name| table.require(name)).transpose()?;
    let mut batches = batch_by.map(Batches::new);

    let mut draft = Draft::default();
    let mut doubts = Doubts::default();
    table.each_row(|row| {
        let (key, value) = columns.pair(row)?;
        let batch = batches.as_mut().map_or(Ok(0), |batches| batches.of(row))?;
        doubts.inspect(row, &key, &value);
        draft.push(row.line(), batch, [prefix, &key], &value)
    })?;

    let (plan, repeats) = match batches {
        Some(batches) => {
            draft.into_batches(&batches.rank(options.batch_order, options.date_order)?)?
        }
        None => draft.into_chunks(),
    };
    doubts.into_warnings().chain(repeats).for_each(|warning| source.warn(warning));
    Ok(plan)
}
