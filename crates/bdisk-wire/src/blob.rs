//! The bytes of a key or a value.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use triomphe::Arc;

/// As many as fit beside the length and the tag in the three words that a shared blob takes.
const INLINE_BYTES: usize = 22;

/// Immutable bytes that are cheap to clone. Up to 22 are stored inline, so most keys need no allocation.
#[derive(Clone, PartialEq, Eq)]
pub struct Blob(Repr);

/// Bytes are inline whenever they fit, and padded with zeros, so equal bytes have equal representations.
#[derive(Clone, PartialEq, Eq)]
enum Repr {
    Inline { len: u8, bytes: [u8; INLINE_BYTES] },
    Shared(Arc<[u8]>),
}

impl Blob {
    /// The first key after this one.
    pub fn successor(&self) -> Self {
        [&**self, &[0]].concat().into()
    }
}

impl Default for Blob {
    #[inline]
    fn default() -> Self {
        Self(Repr::Inline { len: 0, bytes: [0; INLINE_BYTES] })
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Repr::Shared(bytes) => bytes,
        }
    }
}

impl Ord for Blob {
    /// The order of the bytes. Short keys are compared as integers, which saves a call at every step down a tree.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let words = |bytes: &[u8; INLINE_BYTES], len: u8| {
            let head = u128::from_be_bytes(*bytes.first_chunk().expect("it is longer"));
            let tail = u64::from_be_bytes(*bytes.last_chunk().expect("it is longer"));
            (head, tail, len)
        };
        match (&self.0, &other.0) {
            (Repr::Inline { len: m, bytes: a }, Repr::Inline { len: n, bytes: b }) => {
                words(a, *m).cmp(&words(b, *n))
            }
            _ => (**self).cmp(&**other),
        }
    }
}

impl PartialOrd for Blob {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Blob {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl AsRef<[u8]> for Blob {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Blob {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl From<&[u8]> for Blob {
    #[inline]
    fn from(slice: &[u8]) -> Self {
        if slice.len() > INLINE_BYTES {
            return Self(Repr::Shared(slice.into()));
        }
        let mut bytes = [0; INLINE_BYTES];
        bytes[..slice.len()].copy_from_slice(slice);
        Self(Repr::Inline { len: slice.len() as u8, bytes })
    }
}

impl From<Vec<u8>> for Blob {
    fn from(bytes: Vec<u8>) -> Self {
        bytes.as_slice().into()
    }
}

impl From<&str> for Blob {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Bytes;

        impl de::Visitor<'_> for Bytes {
            type Value = Blob;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("bytes")
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Blob, E> {
                Ok(bytes.into())
            }
        }

        deserializer.deserialize_bytes(Bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blobs_compare_as_their_bytes_on_both_sides_of_the_inline_limit() {
        let mut all = vec![Vec::new()];
        for len in 1..INLINE_BYTES + 3 {
            all.extend([0, 1, 0xff].map(|last| [vec![0; len - 1], vec![last]].concat()));
        }
        for (a, b) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
            let (x, y) = (Blob::from(&a[..]), Blob::from(&b[..]));
            assert_eq!((&*x, x.cmp(&y), x == y), (&a[..], a.cmp(b), a == b));
        }
    }

    #[test]
    fn an_optional_blob_takes_three_words() {
        assert_eq!(size_of::<Option<Blob>>(), 24);
    }
}
