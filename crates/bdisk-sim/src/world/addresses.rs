//! Where requests go, and where their answers return to.

use super::AgentId;

/// Who waits for an answer.
#[derive(Clone, Copy, Debug)]
pub struct Responder {
    /// The agent and its connection, unless the request was direct.
    pub(super) via: Option<(AgentId, u64)>,
    pub(super) tag: u64,
    /// The server that the request came to first.
    pub(super) entry: Server,
}

/// One start of the server of one cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Server {
    pub(super) cell: usize,
    pub(super) start: u64,
}
