//! Finding the keys that a span holds, and the spans that hold a key.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_wire::{Blob, Span};

/// Whether `span` holds the key of one of `items`, which are in key order.
pub(crate) fn touches<T>(span: &Span, items: &[T], key: impl Fn(&T) -> &[u8]) -> bool {
    let first = items.partition_point(|item| key(item) < span.bytes().as_ref());
    items.get(first).is_some_and(|item| span.contains(key(item)))
}

/// Something kept for each span that was read.
#[derive(Default)]
pub(crate) struct SpanMap<V> {
    keys: BTreeMap<Blob, V>,
    prefixes: BTreeMap<Blob, V>,
    /// Of the prefixes. A key is looked up once for each, and there are seldom more than a few.
    lengths: BTreeSet<usize>,
}

impl<V: Default> SpanMap<V> {
    pub(crate) fn entry(&mut self, span: &Span) -> &mut V {
        match span {
            Span::Key(key) => self.keys.entry(key.clone()).or_default(),
            Span::Prefix(prefix) => {
                self.lengths.insert(prefix.len());
                self.prefixes.entry(prefix.clone()).or_default()
            }
        }
    }

    /// What is kept for the spans that hold `key`.
    pub(crate) fn covering<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = &'a V> {
        let lengths = self.lengths.range(..=key.len());
        lengths.filter_map(|&len| self.prefixes.get(&key[..len])).chain(self.keys.get(key))
    }

    /// Forgets what is kept for one key, but not for its prefixes.
    pub(crate) fn remove_key(&mut self, key: &[u8]) {
        self.keys.remove(key);
    }
}
