//! The history of one key.

use bdisk_wire::air::{Content, Page};
use bdisk_wire::{Blob, Position, Timestamp};
use serde::Serialize;

use super::Event;

/// Which kind of message told of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The report of the commit that wrote it.
    Report,
    /// A page: it was written before the trace, in a gap, or by a report that only invalidated.
    Page,
    /// A message of its own, since it is large.
    Value,
}

/// News of a key.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyVersion {
    /// What brought it.
    pub source: Source,
    /// The report that wrote it, or that the page is current as of.
    pub report: Option<Position>,
    /// Its WTS. Where a page shows the key absent, no deletion was later than this.
    pub version: Timestamp,
    /// What the key holds.
    pub content: Content,
}

/// Picks out every write of a key, and whatever else says more of it than was known.
pub struct History {
    key: Blob,
    latest: Option<KeyVersion>,
    /// Pages from before this position are older than `latest`.
    position: Position,
}

impl History {
    /// A history of which nothing is known yet.
    pub fn new(key: Blob) -> Self {
        Self { key, latest: None, position: Position(0) }
    }

    /// What an event adds to the history.
    pub fn observe(&mut self, event: &Event) -> Option<KeyVersion> {
        let key_version = match event {
            Event::Restored => {
                *self = Self::new(self.key.clone());
                return None;
            }
            Event::Accepted(position, commit) => KeyVersion {
                source: Source::Report,
                report: Some(*position),
                version: commit.timestamp,
                content: commit.writes.iter().find(|write| write.key == self.key)?.content.clone(),
            },
            Event::Page(page) if page.stamp.position >= self.position => self.on_page(page)?,
            Event::Value(value, _) if value.key == self.key => KeyVersion {
                source: Source::Value,
                report: None,
                version: value.version,
                content: Content::Value(value.value.clone()),
            },
            _ => return None,
        };
        let is_news = self.latest.as_ref().is_none_or(|latest| supersedes(&key_version, latest));
        if is_news {
            self.position = self.position.max(key_version.report.unwrap_or_default());
            self.latest = Some(key_version.clone());
        }
        // A write that a repeat brought late is history all the same.
        (is_news || key_version.source == Source::Report).then_some(key_version)
    }

    fn on_page(&self, page: &Page) -> Option<KeyVersion> {
        let (version, content) = match page.rows.iter().find(|row| row.key == self.key) {
            Some(row) => (row.version, Content::Value(row.value.clone()?)),
            None => {
                let range = page.range.as_ref()?;
                let is_covered = range.start.precedes(&self.key) && !range.end.precedes(&self.key);
                is_covered.then_some((page.deleted, Content::Absent))?
            }
        };
        Some(KeyVersion {
            source: Source::Page,
            report: Some(page.stamp.position),
            version,
            content,
        })
    }
}

fn supersedes(new: &KeyVersion, old: &KeyVersion) -> bool {
    match (&new.content, &old.content) {
        (Content::Absent, Content::Absent) => false,
        (Content::Value(_), Content::Elsewhere) => new.version >= old.version,
        // The version of an absence is only a bound, but reports and pages are in commit order.
        (Content::Absent, _) | (_, Content::Absent) if new.report.is_some() => {
            new.report >= old.report
        }
        _ => new.version > old.version,
    }
}
