//! Keys and values in JSON rows.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::ser::{Serialize, SerializeMap, Serializer};

/// `key` and `value`, or `key_base64` and `value_base64` where they are not UTF-8.
///
/// A row with more fields takes this in with `#[serde(flatten)]`.
pub(crate) struct Pair<'a> {
    pub(crate) key: &'a [u8],
    /// `None` prints as null.
    pub(crate) value: Option<&'a [u8]>,
}

impl Serialize for Pair<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(2))?;
        let fields = [("key", "key_base64", Some(self.key)), ("value", "value_base64", self.value)];
        for (name, base64_name, bytes) in fields {
            match bytes.map(|bytes| str::from_utf8(bytes).map_err(|_| bytes)).transpose() {
                Ok(text) => map.serialize_entry(name, &text)?,
                Err(bytes) => map.serialize_entry(base64_name, &BASE64_STANDARD.encode(bytes))?,
            }
        }
        map.end()
    }
}
