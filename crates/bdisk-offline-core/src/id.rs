//! The id of a transaction, as people write it.

use bdisk_agent_core::Result;
use bdisk_wire::CommitId;

use crate::invalid;

/// Reads the id of a transaction.
pub fn parse_id(text: &str) -> Result<CommitId> {
    let wrong = |_| invalid("a transaction's id is 24 hexadecimal digits, as `status` prints it");
    hex::FromHex::from_hex(text.trim()).map(CommitId).map_err(wrong)
}
