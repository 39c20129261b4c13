//! The crate's one error type.

/// What went wrong, where, and what to do about it, in words meant for the user.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: Kind,
    message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    BadInput,
    WrongCertificate,
    Failed,
}

impl Error {
    /// Whether the user made a mistake, which trying again cannot mend.
    pub fn is_bad_input(&self) -> bool {
        self.kind == Kind::BadInput
    }

    /// Whether the uplink was answered by a server other than the ticket's.
    pub fn is_wrong_certificate(&self) -> bool {
        self.kind == Kind::WrongCertificate
    }

    pub(crate) fn bad_input(message: impl Into<String>) -> Self {
        Self { kind: Kind::BadInput, message: message.into() }
    }

    pub(crate) fn wrong_certificate(message: impl Into<String>) -> Self {
        Self { kind: Kind::WrongCertificate, message: message.into() }
    }

    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self { kind: Kind::Failed, message: message.into() }
    }
}
