//! Why a server cannot start, or a backup cannot be used.

use std::fmt::Display;
use std::io;
use std::path::Path;

/// The cause, the place and the remedy, in words.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    bad_input: bool,
}

impl Error {
    pub(crate) fn failed(message: impl Display) -> Self {
        Self { message: message.to_string(), bad_input: false }
    }

    pub(crate) fn bad_input(message: impl Display) -> Self {
        Self { message: message.to_string(), bad_input: true }
    }

    pub(crate) fn crashed() -> Self {
        Self::failed("the server has crashed; its log says where")
    }

    /// For `map_err`: "cannot `verb` `path`: cause".
    pub(crate) fn cannot<E: Display>(verb: &str, path: &Path) -> impl FnOnce(E) -> Self {
        move |cause| Self::failed(format!("cannot {verb} {}: {cause}", path.display()))
    }

    pub(crate) fn at_store(url: &impl Display, cause: &io::Error) -> Self {
        let bad_input = cause.kind() == io::ErrorKind::InvalidInput;
        Self { message: format!("cannot use the store {url}: {cause}"), bad_input }
    }

    /// For the embedded store of the directory `data`.
    pub(crate) fn in_store(data: &Path, cause: &io::Error) -> Self {
        let data = data.display();
        match cause.kind() {
            io::ErrorKind::InvalidData => Self::bad_input(format!(
                "the store in {data} is damaged and may lack acknowledged commits: {cause}. Nothing was changed. \
                 Run `bdisk repair --data {data}`, which keeps what can be read and says what is lost, \
                 or restore a backup"
            )),
            kind => Self {
                message: format!("cannot open the store in {data}: {cause}"),
                bad_input: kind == io::ErrorKind::Unsupported,
            },
        }
    }

    /// Whether an argument or a file is at fault, rather than the machine.
    pub fn is_bad_input(&self) -> bool {
        self.bad_input
    }
}

impl From<bdisk_net::Error> for Error {
    fn from(error: bdisk_net::Error) -> Self {
        Self { message: error.to_string(), bad_input: error.is_bad_input() }
    }
}

impl From<bdisk_text::Error> for Error {
    fn from(error: bdisk_text::Error) -> Self {
        Self::bad_input(error)
    }
}
