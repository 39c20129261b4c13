//! The mirrors as a replica file takes them: whole, and then the keys that have changed.

use bdisk_wire::air::{Content, Page, Stamp};
use bdisk_wire::{Blob, Timestamp};

use super::Replica;

impl Replica {
    /// Each mirror as one page.
    pub(crate) fn save(&mut self, stamp: Stamp) -> Vec<Page> {
        self.forget_unsaved();
        self.mirrors.iter().map(|mirror| Page { stamp, ..mirror.to_page() }).collect()
    }

    pub(super) fn note_unsaved(&mut self, key: &Blob) {
        if let Some(unsaved) = &mut self.unsaved
            && self.mirrors.iter().any(|mirror| mirror.holds(key))
        {
            unsaved.insert(key.clone());
        }
    }

    /// The latest version of each key that was written since the mirrors were saved, if they were.
    pub(crate) fn take_unsaved(&mut self) -> Option<Vec<(Blob, Timestamp, Content)>> {
        let latest = |key: &Blob| {
            let mirror = self.mirrors.iter().find(|mirror| mirror.holds(key))?;
            let (version, content) = mirror.versions().latest(key);
            Some((key.clone(), version, content))
        };
        let writes = self.unsaved.as_ref()?.iter().filter_map(latest).collect();
        self.forget_unsaved();
        Some(writes)
    }

    /// A key whose value has yet to arrive is saved again the next time.
    fn forget_unsaved(&mut self) {
        let missing = self.mirrors.iter().flat_map(|mirror| mirror.versions().missing());
        self.unsaved = Some(missing.cloned().collect());
    }
}
