//! The events of a history, and their JSON.

use std::fmt::{self, Display};

use serde::de::{self, IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A key or an element. `1` and `"1"` differ.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(untagged)]
pub enum Atom {
    /// An integer.
    Int(i64),
    /// A string.
    Text(String),
}

/// One step of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    /// `["r", key, list]`.
    Read {
        /// What was read.
        key: Atom,
        /// `None` while it is not known; in a committed transaction, that is the empty list.
        list: Option<Vec<Atom>>,
    },
    /// `["append", key, element]`.
    Append {
        /// What was written.
        key: Atom,
        /// Never appended to this key by another transaction that may have committed.
        element: Atom,
    },
}

/// The start of a transaction, or how it ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// It began. Unless its process completes it, its outcome is unknown.
    Invoke,
    /// It committed.
    Ok,
    /// It certainly did not commit.
    Fail,
    /// It may have committed.
    Info,
}

/// One line of a history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(expecting = "an event")]
pub struct Event {
    /// What happened.
    #[serde(rename = "type")]
    pub kind: Kind,
    /// Who ran the transaction. A process runs one at a time.
    pub process: u64,
    /// The transaction's steps, in order.
    #[serde(rename = "value", deserialize_with = "null_as_empty")]
    pub ops: Vec<Op>,
}

fn null_as_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Op>, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

impl Event {
    pub(super) fn from_json(json: &[u8]) -> Result<Self, String> {
        const SHAPE: &str = "each line is one event in UTF-8, such as \
             {\"type\":\"ok\",\"process\":0,\"value\":[[\"r\",\"x\",[1]],[\"append\",\"y\",2]]}";
        if !json.trim_ascii_start().starts_with(b"{") {
            return Err(format!("not a JSON object; {SHAPE}"));
        }
        serde_json::from_slice(json).map_err(|error| {
            // serde_json sees one line at a time, so its own line number would mislead.
            let problem = error.to_string().replace(" at line 1 column ", " at column ");
            format!("{problem}; {SHAPE}")
        })
    }
}

impl Op {
    /// A read that has no result yet, for an invocation.
    pub fn pending_read(key: impl Into<Atom>) -> Self {
        Self::Read { key: key.into(), list: None }
    }

    /// A read and its result.
    pub fn read(key: impl Into<Atom>, list: impl IntoIterator<Item: Into<Atom>>) -> Self {
        Self::Read { key: key.into(), list: Some(list.into_iter().map(Into::into).collect()) }
    }

    /// An append.
    pub fn append(key: impl Into<Atom>, element: impl Into<Atom>) -> Self {
        Self::Append { key: key.into(), element: element.into() }
    }
}

impl Serialize for Op {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Read { key, list } => ("r", key, list).serialize(serializer),
            Self::Append { key, element } => ("append", key, element).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Op {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(OpVisitor)
    }
}

#[derive(Deserialize)]
#[serde(variant_identifier, rename_all = "lowercase")]
enum Verb {
    R,
    Append,
}

struct OpVisitor;

impl<'de> Visitor<'de> for OpVisitor {
    type Value = Op;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[\"r\", key, list] or [\"append\", key, element]")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Op, A::Error> {
        let wrong_length = || de::Error::custom("a step has exactly three parts");
        let verb = parts.next_element()?.ok_or_else(wrong_length)?;
        let key = parts.next_element()?.ok_or_else(wrong_length)?;
        let op = match verb {
            Verb::R => parts.next_element()?.map(|list| Op::Read { key, list }),
            Verb::Append => parts.next_element()?.map(|element| Op::Append { key, element }),
        };
        let ends_here = parts.next_element::<IgnoredAny>()?.is_none();
        op.filter(|_| ends_here).ok_or_else(wrong_length)
    }
}

impl From<i64> for Atom {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<String> for Atom {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Atom {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl Display for Atom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(number) => write!(f, "{number}"),
            Self::Text(text) => write!(f, "{text:?}"),
        }
    }
}

// By hand, because an untagged enum buffers every element and says nothing useful when it fails.
impl<'de> Deserialize<'de> for Atom {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AtomVisitor)
    }
}

struct AtomVisitor;

impl Visitor<'_> for AtomVisitor {
    type Value = Atom;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or a signed 64-bit integer")
    }

    fn visit_i64<E>(self, number: i64) -> Result<Atom, E> {
        Ok(number.into())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Atom, E> {
        let too_large = |_| E::invalid_value(de::Unexpected::Unsigned(number), &self);
        i64::try_from(number).map(Atom::Int).map_err(too_large)
    }

    fn visit_str<E>(self, text: &str) -> Result<Atom, E> {
        Ok(text.into())
    }
}
