//! `bdisk completions`: a script that teaches a shell the commands and flags.

use clap::CommandFactory;

use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: clap_complete::Shell,
}

pub(crate) fn run(args: Args, out: Output) -> anyhow::Result<()> {
    // The generator panics if a write fails, so it gets a buffer and not the pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut crate::Cli::command(), "bdisk", &mut script);
    out.write(|to| to.write_all(&script))
}
