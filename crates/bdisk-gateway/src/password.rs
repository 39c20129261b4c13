//! The password that clients give to AUTH.

use std::fmt;

use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

/// Only its hash is kept, so a comparison takes the same time whatever its length.
#[derive(Clone)]
pub struct Password(Digest);

impl Password {
    /// The longest password.
    pub const MAX_BYTES: usize = 1024;

    /// `None` if it is empty, or longer than [`MAX_BYTES`](Self::MAX_BYTES).
    pub fn new(password: &[u8]) -> Option<Self> {
        (1..=Self::MAX_BYTES).contains(&password.len()).then(|| Self(digest(&SHA256, password)))
    }

    pub(crate) fn matches(&self, attempt: &[u8]) -> bool {
        self.0.as_ref().ct_eq(digest(&SHA256, attempt).as_ref()).into()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
