//! The one module that knows the serialization format: postcard, whose bytes have a stable specification.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, DeserializeOwned, SeqAccess};
use serde::{Deserialize, Deserializer, Serialize};

use crate::limits;

/// Bytes that are not the message that they should be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed message")]
pub struct Malformed;

/// The bytes of a message.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    encode_after(&[], message)
}

/// Measuring first is cheaper than growing the buffer.
pub(crate) fn encode_after(prefix: &[u8], message: &impl Serialize) -> Vec<u8> {
    let mut bytes = vec![0; prefix.len() + encoded_len(message)];
    let (head, rest) = bytes.split_at_mut(prefix.len());
    head.copy_from_slice(prefix);
    postcard::to_slice(message, rest).expect("it was measured");
    bytes
}

/// How many bytes [`encode`] would give.
pub fn encoded_len(message: &impl Serialize) -> usize {
    postcard::serialize_with_flavor(message, postcard::ser_flavors::Size::default())
        .expect("every sequence in a message knows its length")
}

/// Reads a message. Bytes after its end are ignored, so that a later version can append fields.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    postcard::from_bytes(bytes).map_err(|_| Malformed)
}

/// Reads a field that was appended to a released message. The messages of older programs end before it.
pub fn appended<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Ok(T::deserialize(deserializer).unwrap_or_default())
}

/// Reads a list from an untrusted peer. Without a bound, one byte an element would unfold into gigabytes.
pub(crate) fn bounded<'de, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    at_most::<{ limits::TRANSACTION_KEYS }, D, T>(deserializer)
}

/// As [`bounded`], with a bound of its own.
pub(crate) fn at_most<'de, const N: usize, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct List<T>(usize, PhantomData<T>);

    impl<'de, T: Deserialize<'de>> de::Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {} elements", self.0)
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Vec<T>, A::Error> {
            let mut list = Vec::new();
            while let Some(element) = elements.next_element()? {
                if list.len() == self.0 {
                    return Err(de::Error::invalid_length(list.len() + 1, &self));
                }
                list.push(element);
            }
            Ok(list)
        }
    }

    deserializer.deserialize_seq(List(N, PhantomData))
}
