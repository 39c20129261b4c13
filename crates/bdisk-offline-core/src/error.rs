//! The errors of offline work.

use bdisk_agent_core::{Error, ErrorKind};
use bdisk_wire::offline::{Cause, Failure};

/// The user's input is wrong.
pub fn invalid(cause: impl ToString) -> Error {
    Error::new(ErrorKind::Invalid, cause.to_string())
}

pub(crate) fn failed(failure: Failure) -> Error {
    let is_invalid = failure.cause == Cause::Invalid;
    Error::new(if is_invalid { ErrorKind::Invalid } else { ErrorKind::Aborted }, failure.message)
}

/// The server's answer does not fit the request.
pub fn unexpected_answer() -> Error {
    let cause = "the server's answer makes no sense; use the same version of bdisk as the server";
    Error::new(ErrorKind::Unknown, cause)
}
