//! `bdisk export`: a scan in the form that `import` reads.

pub(crate) use super::scan::Args;
use crate::output::{Output, write_row};
use crate::pair::Pair;

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let entries = args.snapshot().await?;
    out.write(|to| entries.iter().try_for_each(|entry| write_row(to, &Pair::from(entry))))
}
