//! The keys that a workspace has with it.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use bdisk_steps::{Changes, Rows, Source, overlay};
use bdisk_text::escape;
use bdisk_wire::{Blob, Span, Time};
use serde::{Deserialize, Serialize};

/// One snapshot of some prefixes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hoard {
    /// The public key of the server that it is from.
    pub server: Option<[u8; 32]>,
    /// When it was current, on this host's wall clock.
    pub taken_at: Time,
    /// What it covers.
    pub prefixes: BTreeSet<Blob>,
    /// Every key there.
    #[serde(serialize_with = "serialize_rows", deserialize_with = "deserialize_rows")]
    pub rows: Arc<Rows>,
}

fn serialize_rows<S: serde::Serializer>(rows: &Arc<Rows>, to: S) -> Result<S::Ok, S::Error> {
    Rows::serialize(rows, to)
}

fn deserialize_rows<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Arc<Rows>, D::Error> {
    Rows::deserialize(from).map(Arc::new)
}

impl Hoard {
    /// The hoard as it is after `changes`.
    pub fn under(&self, changes: Changes) -> Rc<dyn Source> {
        Rc::new(Tentative { hoard: self.clone(), changes })
    }
}

struct Tentative {
    hoard: Hoard,
    changes: Changes,
}

impl Source for Tentative {
    fn read(&self, span: &Span) -> Result<Rows, String> {
        let is_written = matches!(span, Span::Key(key) if self.changes.contains_key(key));
        if !is_written && !self.hoard.prefixes.iter().any(|own| span.bytes().starts_with(own)) {
            let key = escape(span.bytes());
            return Err(format!("{key} is not in the hoard; hoard a prefix of it first"));
        }
        Ok(overlay(self.hoard.rows.read(span)?, &self.changes, span))
    }
}
