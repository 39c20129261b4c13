//! How a command fails: alone, or with its whole transaction.

use bdisk_agent::Error;

use crate::resp::Refusal;

pub(super) enum Failure {
    /// The command has no effect, and the rest of its block goes on, as in Redis.
    Command(Refusal),
    Transaction(Error),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Command(refusal)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Transaction(error)
    }
}
