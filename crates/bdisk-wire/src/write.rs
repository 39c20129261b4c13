//! What commits and offline steps have in common.

use serde::{Deserialize, Serialize};

use crate::Blob;

/// One write of a transaction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    /// The key.
    pub key: Blob,
    /// Its new value, or `None` to delete it.
    pub value: Option<Blob>,
}

impl Write {
    /// The bytes of its key and value.
    pub fn bytes(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, |value| value.len())
    }
}
