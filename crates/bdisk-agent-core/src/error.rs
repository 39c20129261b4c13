//! Why a read or a commit failed.

use std::fmt;
use std::sync::Arc;

/// The result of everything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of [`Error`] it is. After every kind but [`Unknown`](Self::Unknown), nothing was committed.
/// The one exception is an offline sync, which may have committed part of its queue: sync again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The transaction does not fit into the serial order. Running it again may work.
    Conflict,
    /// A key given to `require_unchanged` was written, or may have been.
    Changed,
    /// The replica is older than the agent's `max_age`, or nothing has been heard for that long.
    Stale,
    /// What was needed did not arrive within the agent's `timeout`.
    Timeout,
    /// The ticket does not allow it, or the server takes no commits.
    Denied,
    /// A ticket, a setting or a transaction is malformed or past a limit.
    Invalid,
    /// The commit was sent and may have been applied, but will not be from now on. Sync and read to find out; the
    /// agent never runs it again.
    Unknown,
    /// The multicast group could not be joined, or an offline sync could not reach the server.
    Network,
    /// The application gave the transaction up, with [`Error::aborted`], or an offline step threw or failed its
    /// criterion.
    Aborted,
    /// A file that the agent keeps could not be read or written, or another process has it.
    Storage,
}

/// An error, whose message gives the cause and what to do.
#[derive(Clone)]
pub struct Error {
    kind: ErrorKind,
    cause: Arc<dyn std::error::Error + Send + Sync>,
}

impl Error {
    /// An error of any kind, as for a test of how an application handles it. A transaction's closure that returns a
    /// [`Conflict`](ErrorKind::Conflict) is run again.
    pub fn new(
        kind: ErrorKind,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Self { kind, cause: cause.into().into() }
    }

    /// An error of the application's own, to end a transaction's closure with. Nothing is committed.
    pub fn aborted(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::new(ErrorKind::Aborted, cause)
    }

    /// What kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The error that was given to [`aborted`](Self::aborted), if it is an `E`.
    pub fn downcast_ref<E: std::error::Error + 'static>(&self) -> Option<&E> {
        self.cause.downcast_ref()
    }

    pub(crate) fn invalid(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, cause.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.cause)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause.source()
    }
}
