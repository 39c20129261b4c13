//! Parts of the key space.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use serde::{Deserialize, Serialize};

use crate::Blob;

/// A boundary in the key space.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Edge {
    /// Just before this key.
    Before(Blob),
    /// After every key.
    End,
}

impl Edge {
    /// Before every key.
    pub fn start() -> Self {
        Self::Before(Blob::default())
    }

    /// The key that defines this edge; empty at the end.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Before(key) => key,
            Self::End => &[],
        }
    }

    /// Whether `key` lies at or after this edge.
    pub fn precedes(&self, key: &[u8]) -> bool {
        matches!(self, Self::Before(edge) if **edge <= *key)
    }
}

/// The keys between two edges.
pub type KeyRange = Range<Edge>;

/// A range as the bounds that ordered maps take. An inverted range, on which they would panic, becomes empty.
pub fn bounds(range: &KeyRange) -> (Bound<&[u8]>, Bound<&[u8]>) {
    match (&range.start, &range.end) {
        (Edge::Before(start), Edge::End) => (Bound::Included(start), Bound::Unbounded),
        (Edge::Before(start), Edge::Before(end)) if start < end => {
            (Bound::Included(start), Bound::Excluded(end))
        }
        _ => (Bound::Included(&[]), Bound::Excluded(&[])),
    }
}

/// What one read covers, including the keys that are absent there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Span {
    /// One key.
    Key(Blob),
    /// Every key that starts with this.
    Prefix(Blob),
}

impl Span {
    /// The key or the prefix.
    pub fn bytes(&self) -> &Blob {
        let (Self::Key(bytes) | Self::Prefix(bytes)) = self;
        bytes
    }

    /// Whether a write to `key` changes what this read saw.
    pub fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::Key(own) => **own == *key,
            Self::Prefix(prefix) => key.starts_with(prefix),
        }
    }

    /// The entries of `map` whose keys it holds.
    pub fn entries<'a, V>(
        &'a self,
        map: &'a BTreeMap<Blob, V>,
    ) -> impl Iterator<Item = (&'a Blob, &'a V)> {
        map.range::<Blob, _>(self.bytes()..).take_while(|(key, _)| self.contains(key))
    }

    /// The same keys as a range.
    pub fn range(&self) -> KeyRange {
        let end = match self {
            Self::Key(key) => Edge::Before(key.successor()),
            Self::Prefix(prefix) => match prefix.iter().rposition(|&byte| byte != u8::MAX) {
                Some(last) => {
                    let mut end = prefix[..=last].to_vec();
                    end[last] += 1;
                    Edge::Before(end.into())
                }
                None => Edge::End,
            },
        };
        Edge::Before(self.bytes().clone())..end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_and_its_range_hold_the_same_keys() {
        let alphabet = [0, 1, 0xfe, 0xff];
        let mut keys = vec![vec![]];
        for i in 0..21 {
            for byte in alphabet {
                keys.push([&keys[i][..], &[byte]].concat());
            }
        }
        for bytes in &keys {
            for span in [Span::Key(bytes.clone().into()), Span::Prefix(bytes.clone().into())] {
                let range = span.range();
                for key in &keys {
                    let in_range = range.start.precedes(key) && !range.end.precedes(key);
                    assert_eq!(span.contains(key), in_range, "{span:?} and {key:?}");
                }
            }
        }
    }
}
