//! The mirrors as a replica file takes them: whole, and then the keys that have changed.
//!
//! What is saved is the snapshot at the seal, with the later writes apart. The latest versions alone could not be read
//! until a seal passed them, and none comes while the server is away.

use std::collections::BTreeSet;

use bdisk_wire::air::{Content, Page, Stamp, Written};
use bdisk_wire::{Blob, Timestamp};

use super::Replica;
use super::versions::Versions;

/// Keys, each with one of its versions.
pub(crate) type Writes = Vec<(Blob, Timestamp, Content)>;

impl Replica {
    pub(crate) fn can_save(&self, seal: Timestamp) -> bool {
        self.mirrors.iter().all(|mirror| mirror.has_snapshot(seal))
    }

    pub(crate) fn mirrors_lack_values(&self) -> bool {
        self.mirrors.iter().any(|mirror| mirror.versions().lacks_values())
    }

    /// Each mirror as one page, and the unsealed writes.
    pub(crate) fn save(&mut self, stamp: Stamp) -> (Vec<Page>, Writes) {
        let (pages, later): (Vec<_>, Vec<_>) =
            self.mirrors.iter().map(|mirror| mirror.to_page(stamp.seal)).unzip();
        let pages = pages.into_iter().map(|page| Page { stamp, ..page }).collect();
        (pages, self.finish_saving(&later.concat(), stamp.seal))
    }

    /// The sealed version of each key that was written since the mirrors were saved, if they were, and the unsealed
    /// writes.
    pub(crate) fn save_changes(&mut self, seal: Timestamp) -> Option<(Writes, Writes)> {
        let keys = Vec::from_iter(self.unsaved.take()?);
        let sealed = |key: &Blob| {
            let (version, content) = self.versions_of(key)?.at(key, seal);
            Some((key.clone(), version, content))
        };
        let sealed = keys.iter().filter_map(sealed).collect();
        Some((sealed, self.finish_saving(&keys, seal)))
    }

    /// Returns the unsealed writes of these keys. Their keys are saved again the next time, as are those that lack a value.
    fn finish_saving(&mut self, keys: &[Blob], seal: Timestamp) -> Writes {
        let mut unsealed = Writes::new();
        for key in keys {
            let later = self.versions_of(key).map(|versions| versions.after(key, seal));
            unsealed.extend(
                later
                    .into_iter()
                    .flatten()
                    .map(|(version, content)| (key.clone(), version, content)),
            );
        }
        let missing = self.mirrors.iter().flat_map(|mirror| mirror.versions().missing());
        let again: BTreeSet<_> =
            missing.chain(unsealed.iter().map(|(key, ..)| key)).cloned().collect();
        self.unsaved = Some(again);
        unsealed
    }

    /// Applies the unsealed writes of a file, after its pages.
    pub(crate) fn load_unsealed(&mut self, writes: &Writes, seal: Timestamp) {
        for (key, version, content) in writes {
            let write =
                Written { key: key.clone(), previous: Timestamp::ZERO, content: content.clone() };
            self.mirrors.iter_mut().for_each(|mirror| mirror.write(&write, *version, seal));
        }
    }

    pub(super) fn note_unsaved(&mut self, key: &Blob) {
        if let Some(unsaved) = &mut self.unsaved
            && self.mirrors.iter().any(|mirror| mirror.holds(key))
        {
            unsaved.insert(key.clone());
        }
    }

    fn versions_of(&self, key: &Blob) -> Option<&Versions> {
        Some(self.mirrors.iter().find(|mirror| mirror.holds(key))?.versions())
    }
}
