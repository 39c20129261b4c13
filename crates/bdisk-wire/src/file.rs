//! The envelope of a file that is replaced whole, and the records of one that is appended to.
//!
//! ```text
//! magic │ version 4 │ the encoded value │ its digest 20
//! length 8 │ the encoded value │ its digest 20
//! ```

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::offline::{Digest, digest};

/// One kind of file.
pub struct Format {
    /// What it begins with.
    pub magic: &'static [u8],
    /// The one version that this build writes and reads.
    pub version: u32,
}

/// Why bytes are not a value in a [`Format`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// They are another kind of file.
    Foreign,
    /// They have this version.
    Version(u32),
    /// They were changed or cut short.
    Damaged,
}

impl Format {
    /// The bytes of a file that holds `value`.
    pub fn wrap(&self, value: &impl Serialize) -> Vec<u8> {
        let body = crate::encode(value);
        [self.magic, &self.version.to_be_bytes(), &body, &digest(&body)].concat()
    }

    /// The value in a file.
    pub fn open<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Unreadable> {
        let rest = bytes.strip_prefix(self.magic).and_then(<[u8]>::split_first_chunk);
        let (&version, rest) = rest.ok_or(Unreadable::Foreign)?;
        if version != self.version.to_be_bytes() {
            return Err(Unreadable::Version(u32::from_be_bytes(version)));
        }
        let intact =
            rest.split_last_chunk().filter(|(body, sum): &(_, &Digest)| digest(body) == **sum);
        intact.and_then(|(body, _)| crate::decode(body).ok()).ok_or(Unreadable::Damaged)
    }
}

/// The bytes of a record that holds `value`.
pub fn record(value: &impl Serialize) -> Vec<u8> {
    let body = crate::encode(value);
    [&(body.len() as u64).to_be_bytes()[..], &body, &digest(&body)].concat()
}

/// Takes a record off the front of `bytes`. `None` at their end, and where one is cut short or damaged.
pub fn next_record<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u64::from_be_bytes(*len).try_into().ok()?)?;
    let (sum, rest): (&Digest, _) = rest.split_first_chunk()?;
    let value = (digest(&body) == *sum).then(|| crate::decode(body).ok())??;
    *bytes = rest;
    Some(value)
}
