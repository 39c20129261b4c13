//! Errors of the layers below, as the agent's.

use std::fmt::Display;

use bdisk_agent_core::{Error, ErrorKind};

pub(crate) fn from_net(error: bdisk_net::Error) -> Error {
    let kind = if error.is_bad_input() { ErrorKind::Invalid } else { ErrorKind::Network };
    Error::new(kind, error.to_string())
}

pub(crate) fn invalid(cause: impl Display) -> Error {
    Error::new(ErrorKind::Invalid, cause.to_string())
}
