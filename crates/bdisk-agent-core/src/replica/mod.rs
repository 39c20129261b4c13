//! The agent's copy: mirrors of chosen prefixes, and what reads outside them have fetched.
//!
//! All of it is current as of one position, the feed's. A key outside the mirrors goes to the cache, and a prefix
//! outside them gets a temporary mirror, which is dropped soon after its last use.

mod cache;
mod chunks;
mod difference;
mod key_map;
mod lix;
mod mirror;
mod recovery;
mod saving;
mod successor;
mod versions;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bdisk_wire::air::{Page, ReportedCommit, Row, Value};
use bdisk_wire::uplink::Dependencies;
use bdisk_wire::{Blob, KeyRange, Position, Span, Time, Timestamp};

use self::cache::Cache;
use self::mirror::Mirror;
pub(crate) use self::recovery::Recovered;
pub(crate) use self::saving::Writes;
use self::successor::Successor;
use self::versions::Versions;
pub(crate) use self::view::{Need, View};
use crate::Stats;

/// How long a temporary mirror outlives its last use, so that a transaction that runs again finds it.
const TEMPORARY_MIRROR_GRACE: Duration = Duration::from_secs(1);

struct TemporaryMirror {
    mirror: Mirror,
    holders: usize,
    released: Time,
}

pub(crate) struct Replica {
    /// No prefix starts with another.
    mirrors: Vec<Mirror>,
    temporary: BTreeMap<Blob, TemporaryMirror>,
    cache: Cache,
    changes: u64,
    /// While there is one, it takes what the feed gives, and all else stays as of the last report before the gap.
    successor: Option<Successor>,
    /// The mirrored keys that were written since the mirrors were saved. `None` if they never were, as they are loaded now.
    unsaved: Option<BTreeSet<Blob>>,
}

impl Replica {
    pub(crate) fn new(mut prefixes: Vec<Blob>, cache_bytes: usize) -> Self {
        prefixes.sort();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
        Self {
            mirrors: prefixes.into_iter().map(|prefix| Mirror::new(prefix, Position(0))).collect(),
            temporary: BTreeMap::new(),
            cache: Cache::new(cache_bytes),
            changes: 0,
            successor: None,
            unsaved: None,
        }
    }

    /// A number that grows whenever the data may have changed.
    pub(crate) fn changes(&self) -> u64 {
        self.changes
    }

    fn mirror_of(&self, span: &Span) -> Option<&Mirror> {
        self.mirrors.iter().find(|mirror| mirror.holds(span.bytes()))
    }

    pub(crate) fn is_mirrored(&self, span: &Span) -> bool {
        self.mirror_of(span).is_some()
    }

    fn all_mirrors(&self) -> impl Iterator<Item = &Mirror> {
        self.mirrors.iter().chain(self.temporary.values().map(|entry| &entry.mirror))
    }

    fn all_mirrors_mut(&mut self) -> impl Iterator<Item = &mut Mirror> {
        self.mirrors.iter_mut().chain(self.temporary.values_mut().map(|entry| &mut entry.mirror))
    }

    /// Starts to keep a span that is not mirrored, until [`release`](Self::release).
    pub(crate) fn hold(&mut self, now: Time, span: &Span, position: Position) {
        match span {
            Span::Key(key) => self.cache.hold(now, key, position),
            Span::Prefix(prefix) => {
                let new = || TemporaryMirror {
                    mirror: Mirror::new(prefix.clone(), position),
                    holders: 0,
                    released: now,
                };
                self.temporary.entry(prefix.clone()).or_insert_with(new).holders += 1;
            }
        }
    }

    pub(crate) fn release(&mut self, now: Time, span: &Span) {
        match span {
            Span::Key(key) => self.cache.release(now, key),
            Span::Prefix(prefix) => {
                let entry = self.temporary.get_mut(prefix).expect("a held prefix is never dropped");
                entry.holders -= 1;
                entry.released = now;
            }
        }
    }

    /// What `span` holds at `at`. It lies within `home`, which is mirrored or held.
    pub(crate) fn view(&self, home: &Span, span: &Span, at: Timestamp) -> Result<View, Need> {
        match (self.mirror_of(home), home) {
            (Some(mirror), _) => mirror.view(span, at),
            (None, Span::Prefix(prefix)) => self.temporary[prefix].mirror.view(span, at),
            (None, Span::Key(key)) => self.cache.view(key, at),
        }
    }

    /// The latest value of `key` and its version, if a loaded mirror has that.
    pub(crate) fn peek(&self, key: &[u8]) -> Option<(Timestamp, Option<&Blob>)> {
        let mirror = self.mirrors.iter().find(|mirror| mirror.holds(key))?;
        mirror.is_loaded().then(|| mirror.versions().peek(key))?
    }

    /// The version and value of `key` at `at`, if a mirror has them and nothing newer.
    pub(crate) fn unchanged(&self, key: &[u8], at: Timestamp) -> Option<(Timestamp, &Blob)> {
        self.mirrors.iter().find(|mirror| mirror.holds(key))?.unchanged(key, at)
    }

    /// The keys of a prefix that could just be viewed at `at`, from `from` on.
    pub(crate) fn keys<'a>(
        &'a self,
        prefix: &'a Span,
        from: &'a [u8],
        at: Timestamp,
    ) -> impl Iterator<Item = &'a Blob> {
        let mirror =
            self.mirror_of(prefix).unwrap_or_else(|| &self.temporary[prefix.bytes()].mirror);
        mirror.versions().keys(from.max(prefix.bytes()), at).take_while(|key| prefix.contains(key))
    }

    /// Forgets all data, and follows the reports after `position`.
    pub(crate) fn restart(&mut self, position: Position) {
        self.changes += 1;
        (self.successor, self.unsaved) = (None, None);
        self.all_mirrors_mut().for_each(|mirror| mirror.restart(position));
        self.cache.restart(position);
    }

    /// No snapshot before `oldest_snapshot` is in use, or will be.
    pub(crate) fn commit(&mut self, commit: &ReportedCommit, oldest_snapshot: Timestamp) {
        self.changes += 1;
        for write in &commit.writes {
            self.all_mirrors_mut()
                .for_each(|mirror| mirror.write(write, commit.timestamp, oldest_snapshot));
            self.cache.write(write, commit.timestamp);
            self.note_unsaved(&write.key);
        }
    }

    pub(crate) fn page(&mut self, page: &Page) {
        if let Some(successor) = &mut self.successor {
            return successor.page(page);
        }
        self.changes += 1;
        self.all_mirrors_mut().for_each(|mirror| mirror.page(page));
        self.cache.page(page);
    }

    /// Keeps what a pulled row depends on, for as long as the cache has that version.
    pub(crate) fn set_dependencies(&mut self, row: &Row, dependencies: Dependencies) {
        self.cache.set_dependencies(row, dependencies);
    }

    /// What this version of a key depends on, if it was pulled with a list.
    pub(crate) fn dependencies(&self, span: &Span, version: Timestamp) -> Option<&Dependencies> {
        let Span::Key(key) = span else { return None };
        self.cache.dependencies(key, version)
    }

    pub(crate) fn value(&mut self, value: &Value) {
        self.changes += 1;
        self.all_mirrors_mut().for_each(|mirror| mirror.value(value));
        self.cache.value(value);
        if let Some(successor) = &mut self.successor {
            successor.value(value);
        }
    }

    /// Forgets what neither the oldest snapshot in use nor one at the seal can read.
    pub(crate) fn prune(
        &mut self,
        now: Time,
        position: Position,
        oldest_in_use: Timestamp,
        seal: Timestamp,
    ) {
        let floors = [oldest_in_use.min(seal), seal];
        self.temporary
            .retain(|_, entry| entry.holders > 0 || now < entry.released + TEMPORARY_MIRROR_GRACE);
        self.all_mirrors_mut().for_each(|mirror| mirror.prune(position, floors));
        self.cache.prune(now, floors);
    }

    /// Whether a value that a report or page only named has not arrived.
    pub(crate) fn lacks_values(&self) -> bool {
        self.all_mirrors()
            .chain(self.successor.iter().flat_map(|successor| &successor.mirrors))
            .map(Mirror::versions)
            .chain([self.cache.versions()])
            .any(Versions::lacks_values)
    }

    pub(crate) fn wants_pages(&self) -> bool {
        self.lacks_values()
            || self.successor.is_some()
            || self.cache.wants_pages()
            || !self.all_mirrors().all(Mirror::is_loaded)
    }

    /// The first range of which the mirrors, or those that will replace them, lack keys or values.
    pub(crate) fn missing_range(&self) -> Option<KeyRange> {
        let mirrors = self.successor.as_ref().map_or(&self.mirrors, |successor| &successor.mirrors);
        mirrors.iter().find_map(Mirror::missing_range)
    }

    /// Whether pages have covered every mirror.
    pub(crate) fn is_loaded(&self) -> bool {
        self.mirrors.iter().all(Mirror::is_loaded)
    }

    pub(crate) fn describe(&self, stats: &mut Stats) {
        let versions = self.mirrors.iter().map(Mirror::versions).chain([self.cache.versions()]);
        stats.keys = versions.map(Versions::len).sum::<usize>() as u64;
        stats.complete = self.is_loaded();
        stats.cache_bytes = self.cache.bytes() as u64;
        stats.cache_hits = self.cache.hits;
        stats.cache_misses = self.cache.misses;
        stats.cache_evictions = self.cache.evictions;
    }
}
