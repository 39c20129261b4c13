//! Keys and values in JSON rows.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bdisk_agent::Entry;
use serde::ser::{Serialize, SerializeMap, Serializer};

/// `key` and `value`, or `key_base64` and `value_base64` where they are not UTF-8.
///
/// A row with more fields takes this in with `#[serde(flatten)]`.
pub(crate) struct Pair<'a> {
    pub(crate) key: &'a [u8],
    /// `None` prints as null.
    pub(crate) value: Option<&'a [u8]>,
}

impl<'a> From<&'a Entry> for Pair<'a> {
    fn from(entry: &'a Entry) -> Self {
        Self { key: entry.key(), value: Some(entry.value()) }
    }
}

/// A pair as `get` and `scan` print it.
#[derive(serde::Serialize)]
pub(crate) struct Read<'a> {
    #[serde(flatten)]
    pair: Pair<'a>,
    version: Option<u64>,
    age_ms: Option<u128>,
}

impl<'a> Read<'a> {
    pub(crate) fn absent(key: &'a [u8], age: Option<Duration>) -> Self {
        let age_ms = age.map(|age| age.as_millis());
        Self { pair: Pair { key, value: None }, version: None, age_ms }
    }
}

impl<'a> From<&'a Entry> for Read<'a> {
    fn from(entry: &'a Entry) -> Self {
        let age_ms = Some(entry.age().as_millis());
        Self { pair: entry.into(), version: Some(entry.version()), age_ms }
    }
}

/// The value alone of a [`Pair`].
pub(crate) struct Value<'a>(pub(crate) Option<&'a [u8]>);

impl Serialize for Pair<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize(serializer, &[(KEY, Some(self.key)), (VALUE, self.value)])
    }
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize(serializer, &[(VALUE, self.0)])
    }
}

/// The names of a field: for text, and for other bytes.
type Names = [&'static str; 2];

const KEY: Names = ["key", "key_base64"];
const VALUE: Names = ["value", "value_base64"];

fn serialize<S: Serializer>(
    serializer: S,
    fields: &[(Names, Option<&[u8]>)],
) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(Some(fields.len()))?;
    for ([name, base64_name], bytes) in fields {
        match bytes.map(|bytes| str::from_utf8(bytes).map_err(|_| bytes)).transpose() {
            Ok(text) => map.serialize_entry(name, &text)?,
            Err(bytes) => map.serialize_entry(base64_name, &BASE64_STANDARD.encode(bytes))?,
        }
    }
    map.end()
}
