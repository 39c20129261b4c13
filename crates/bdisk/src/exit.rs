//! From errors to exit statuses: 0 done, 1 failed, 2 wrong usage or bad input.

use std::error::Error;
use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use bdisk_agent::ErrorKind;

use crate::output::ClosedPipe;

/// The user's arguments or files are at fault, and nothing was changed.
#[derive(Debug)]
struct BadInput(String);

impl Display for BadInput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for BadInput {}

/// An error that ends the command with status 2.
pub(crate) fn bad_input(message: impl Display) -> anyhow::Error {
    BadInput(message.to_string()).into()
}

/// Prints the error, if any, and gives the status for it.
pub(crate) fn status(result: anyhow::Result<()>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<ClosedPipe>() => ExitCode::SUCCESS,
        Err(error) => {
            // There is nowhere left to report a closed standard error.
            let _ = writeln!(std::io::stderr(), "bdisk: {error:#}");
            ExitCode::from(if error.chain().any(is_bad_input) { 2 } else { 1 })
        }
    }
}

fn is_bad_input(cause: &(dyn Error + 'static)) -> bool {
    cause.is::<BadInput>()
        || cause.is::<bdisk_text::Error>()
        || cause.is::<bdisk_wire::limits::Exceeded>()
        || cause.downcast_ref().is_some_and(bdisk_net::Error::is_bad_input)
        || cause.downcast_ref().is_some_and(bdisk_server::Error::is_bad_input)
        || cause.downcast_ref().map(bdisk_agent::Error::kind) == Some(ErrorKind::Invalid)
}
