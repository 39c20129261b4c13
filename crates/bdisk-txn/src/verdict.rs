//! What an agent's checks say of a transaction.

/// The transaction cannot commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Doomed;

impl Doomed {
    pub(crate) fn unless(is_fine: bool) -> Result<(), Self> {
        if is_fine { Ok(()) } else { Err(Self) }
    }
}

/// How a transaction that wrote nothing commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    /// It has, and the server need not hear of it.
    Here,
    /// Ask again when the seal has moved.
    Later,
    /// Only the server can tell.
    AtServer,
}
