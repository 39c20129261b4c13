//! Reads all the files of a store, changing none, to find out whether it has every acknowledged batch.
//!
//! Each batch says where it stands in the history. The tables hold the history up to some batch, the journals must
//! continue it without a gap, and they must reach the [`Mark`]. Bytes that are no batch are a torn write, which nobody
//! was told about, only if no whole batch follows them and the mark does not reach them.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use bdisk_wire::uplink::Point;

use super::journal::{self, Piece};
use super::tables::{self, Gap};
use super::{COUNT, Count, Files, Loss, META, Mark, Meta, RECEIPT, ROW};
use crate::store::mark::{self, Found};
use crate::store::{decode, disk};

/// fjall keeps the settings of keyspaces in keyspace 0, and numbers the others from 1.
const SETTINGS: &str = "keyspaces/0";
const KEYSPACE: &str = "keyspaces/1";
/// Sequence numbers rise by a few from batch to batch. fjall panics at one whose highest bit is set.
const SEQNO_LIMIT: u64 = 1 << 62;

/// Takes every write that can be read: its rank, key, and value unless it deletes. Of the writes to one key, the last
/// with the highest rank is the newest.
pub(super) type Visitor<'a> = &'a mut dyn FnMut(u64, &[u8], Option<&[u8]>);

/// What the files of a store hold.
#[derive(Default)]
pub(crate) struct Survey {
    /// In words. The store may be opened only if there is none.
    pub(crate) damage: Vec<String>,
    pub(crate) losses: Vec<Loss>,
    /// The latest that any file names.
    pub(crate) epoch: u64,
    /// The latest that any file names, be that commit lost or not.
    pub(crate) last: Point,
    /// Journals that end in a torn write, and where it starts.
    pub(super) torn: Vec<(PathBuf, u64)>,
}

/// Where a batch stands. Those that fill a new store have no `meta`, and those of bdisk 0.1.0 no `count`.
#[derive(Clone, Copy, Default)]
struct Place {
    meta: Option<Meta>,
    count: Option<Count>,
}

impl Place {
    fn position(self) -> u64 {
        self.meta.map_or(0, |meta| meta.last.position.0)
    }

    fn batches(self) -> u64 {
        self.count.map_or(0, |count| count.batches)
    }

    fn order(self) -> (Option<u32>, u64, u64) {
        (self.meta.map(|meta| meta.number.run), self.position(), self.batches())
    }
}

/// Bytes of a journal that no whole batch has followed so far.
struct Tail {
    path: PathBuf,
    bytes: Range<usize>,
    is_unfinished: bool,
}

struct Surveyor<'a, 'v> {
    files: &'a Files,
    visitor: Option<Visitor<'v>>,
    found: Survey,
    /// The latest batch so far.
    reached: Place,
    /// The highest sequence number in the tables. fjall replays only the batches above it.
    flushed: Option<u64>,
    /// The sequence number of the latest batch in the journals.
    seqno: Option<u64>,
    tails: Vec<Tail>,
    tables_are_whole: bool,
    /// Whether the journals have had all batches since the store was made, so that the tables can be done without.
    journals_have_all: bool,
}

impl Survey {
    pub(crate) fn of(files: &Files) -> io::Result<Self> {
        Self::visiting(files, None)
    }

    pub(super) fn visiting(files: &Files, visitor: Option<Visitor<'_>>) -> io::Result<Self> {
        let mark = mark::read(&files.mark)?;
        let mut surveyor = Surveyor {
            files,
            visitor,
            found: Self::default(),
            reached: Place::default(),
            flushed: None,
            seqno: None,
            tails: Vec::new(),
            tables_are_whole: true,
            journals_have_all: false,
        };
        surveyor.settings()?;
        surveyor.tables()?;
        let has_journal = surveyor.journals()?;
        Ok(surveyor.finish(mark, has_journal))
    }
}

impl Surveyor<'_, '_> {
    fn damaged(&mut self, path: &Path, problem: &str) {
        let name = self.files.mark.parent().and_then(|dir| path.strip_prefix(dir).ok());
        self.found.damage.push(format!("{} {problem}", name.unwrap_or(path).display()));
    }

    fn lose(&mut self, loss: Loss) {
        if !self.found.losses.contains(&loss) {
            self.found.losses.push(loss);
        }
    }

    /// Without these files fjall would delete our keyspace, or make a new store.
    fn settings(&mut self) -> io::Result<()> {
        let version = self.files.store.join("version");
        if disk::read(&version)?.as_deref() != Some(journal::MAGIC) {
            self.damaged(&version, "is missing or damaged");
        }
        match tables::listed(&self.files.store.join(SETTINGS))? {
            Ok(tables) => tables.iter().try_for_each(|table| self.verified(table).map(drop))?,
            Err(path) => self.damaged(&path, "is missing or damaged"),
        }
        Ok(())
    }

    fn verified(&mut self, table: &tables::Listed) -> io::Result<Vec<u8>> {
        let bytes = disk::read(&table.path)?;
        match &bytes {
            Some(bytes) if table.matches(bytes) => {}
            Some(_) => self.damaged(&table.path, "is damaged"),
            None => self.damaged(&table.path, "is missing"),
        }
        Ok(bytes.unwrap_or_default())
    }

    fn tables(&mut self) -> io::Result<()> {
        let keyspace = self.files.store.join(KEYSPACE);
        // The sequence numbers of the `Meta` and the `Count` in `reached`.
        let mut newest = [None; 2];
        match tables::listed(&keyspace)? {
            Ok(tables) => {
                for table in &tables {
                    let bytes = self.verified(table)?;
                    self.table(&bytes, &mut newest);
                }
            }
            Err(path) => {
                self.damaged(&path, "is missing or damaged, so a missing table would not show");
                for (_, path) in disk::numbered(&keyspace.join("tables"), "")? {
                    self.table(&disk::read(&path)?.unwrap_or_default(), &mut newest);
                }
            }
        }
        Ok(())
    }

    fn table(&mut self, bytes: &[u8], [meta, count]: &mut [Option<u64>; 2]) {
        let gaps = tables::scan(bytes, |item| {
            let (key, seqno) = (&item.key.user_key[..], Some(item.key.seqno));
            self.flushed = self.flushed.max(seqno);
            match key {
                META if seqno > *meta => {
                    (*meta, self.reached.meta) = (seqno, decode(&item.value).ok());
                }
                COUNT if seqno > *count => {
                    (*count, self.reached.count) = (seqno, decode(&item.value).ok());
                }
                _ => {}
            }
            if let Some(visit) = &mut self.visitor {
                visit(item.key.seqno, key, (!item.is_tombstone()).then_some(&item.value));
            }
        });
        self.tables_are_whole &= gaps.is_empty();
        gaps.iter().filter_map(keys_in).for_each(|loss| self.lose(loss));
    }

    /// Returns whether there is one.
    fn journals(&mut self) -> io::Result<bool> {
        let journals = disk::numbered(&self.files.store, ".jnl")?;
        let mut read = Place::default();
        self.journals_have_all = true;
        for (_, path) in &journals {
            for piece in journal::pieces(&disk::read_used(path)?.unwrap_or_default().0) {
                let is_unfinished = matches!(piece, Piece::Unfinished(_));
                let bytes = match piece {
                    Piece::Batch(batch) if self.batch(path, &batch, &mut read)? => continue,
                    Piece::Batch(batch) => batch.bytes,
                    Piece::Damage(bytes) | Piece::Unfinished(bytes) => bytes,
                };
                self.tails.push(Tail { path: path.clone(), bytes, is_unfinished });
            }
        }
        self.journals_have_all &= read.order() >= self.reached.order()
            && journals.first().is_some_and(|&(number, _)| number == 0);
        Ok(!journals.is_empty())
    }

    /// `read` is the batch before it in the journals. Returns false for one of another store, as a value may hold.
    fn batch(
        &mut self,
        path: &Path,
        batch: &journal::Batch<'_>,
        read: &mut Place,
    ) -> io::Result<bool> {
        let (mut place, mut commits) = (Place::default(), 0);
        for item in &batch.items {
            match item.key {
                META => place.meta = item.value()?.and_then(|bytes| decode(&bytes).ok()),
                COUNT => place.count = item.value()?.and_then(|bytes| decode(&bytes).ok()),
                key => commits += u64::from(key.starts_with(RECEIPT)),
            }
        }
        let epoch = |place: Place| place.meta.map(|meta| meta.number.epoch);
        if epoch(place).zip(epoch(self.reached)).is_some_and(|(its, ours)| its != ours) {
            return Ok(false);
        }
        let follows_damage = self.tails_are_damage();
        place.count = place.count.or(self.reached.count);
        self.journals_have_all &= !follows_damage && missing(*read, place, commits).is_none();
        *read = place;

        let seqno = Some(batch.seqno);
        let is_new = (place.order(), seqno) > (self.reached.order(), self.flushed);
        if seqno <= self.seqno || batch.seqno > SEQNO_LIMIT || (is_new && seqno <= self.flushed) {
            self.damaged(path, &format!("is damaged near byte {}", batch.bytes.start));
        }
        self.seqno = seqno;
        if is_new {
            self.advance(path, place, commits, follows_damage);
        }
        // What damaged tables have lost may still be in the journal.
        if let Some(visit) = self.visitor.as_mut().filter(|_| is_new || !self.tables_are_whole) {
            for item in &batch.items {
                visit(u64::MAX, item.key, item.value()?.as_deref());
            }
        }
        Ok(true)
    }

    fn advance(&mut self, path: &Path, to: Place, commits: u64, follows_damage: bool) {
        let from = std::mem::replace(&mut self.reached, to);
        let missing = missing(from, to, commits);
        if missing.is_some() && !follows_damage && self.tables_are_whole {
            self.damaged(path, "lacks batches, or a file that came before it does");
        }
        let Some(reports) = missing.or(follows_damage.then_some(0..0)) else { return };
        if from.meta.is_none() {
            // The rows that a store is made with have no reports. At report 0 there are none.
            if to.meta.is_none() || to.position() > commits {
                self.lose(Loss::ANY_KEY);
            }
        } else if !reports.is_empty() {
            // Damaged tables may well hold more than they can tell.
            let exact = Loss::Reports { first: reports.start, last: reports.end - 1 };
            self.lose(if self.tables_are_whole { exact } else { Loss::ANY_KEY });
        }
    }

    /// Returns whether there were any.
    fn tails_are_damage(&mut self) -> bool {
        let tails = std::mem::take(&mut self.tails);
        for Tail { path, bytes, .. } in &tails {
            self.damaged(
                path,
                &format!("is damaged between bytes {} and {}", bytes.start, bytes.end),
            );
        }
        !tails.is_empty()
    }

    fn finish(mut self, mark: Found<Mark>, has_journal: bool) -> Survey {
        let (files, reached) = (self.files, self.reached);
        if self.journals_have_all {
            self.found.losses.clear();
        }
        if let Some(Meta { number, last }) = reached.meta {
            (self.found.epoch, self.found.last) = (number.epoch, last);
        }
        let unknown = Loss::ReportsAfter { report: reached.position() };
        match mark {
            Found::Whole(mark) if reached.meta.is_none() || mark.epoch == self.found.epoch => {
                self.reach(mark);
            }
            // A store from before there were marks. Only the log read of its end can tell that it is torn.
            Found::Nothing if !reached.count.is_some_and(|count| count.has_mark) => {
                if !has_journal || self.tails.iter().any(|tail| !tail.is_unfinished) {
                    self.tails_are_damage();
                    self.lose(unknown);
                }
            }
            _ => {
                self.tails_are_damage();
                let problem = match mark {
                    Found::Nothing => "is missing",
                    Found::Damaged => "is damaged",
                    Found::Whole(_) => "is that of another store",
                };
                self.damaged(&files.mark, problem);
                self.lose(unknown);
            }
        }
        if let Found::Whole(mark) = mark {
            self.found.epoch = self.found.epoch.max(mark.epoch);
            self.found.last.raise(mark.last);
        }
        if !has_journal {
            self.damaged(&files.store, "has no journal");
        }
        if reached.meta.is_none() {
            self.damaged(&files.store, "holds no whole database");
            self.lose(Loss::ANY_KEY);
        }
        // Cutting from the last to the first leaves each journal at its first tail.
        let torn = self.tails.into_iter().rev().map(|tail| (tail.path, tail.bytes.start as u64));
        Survey { torn: torn.collect(), ..self.found }
    }

    fn reach(&mut self, mark: Mark) {
        let (has, acknowledged) = (self.reached.position(), mark.last.position.0);
        if has < acknowledged {
            self.lose(Loss::Reports { first: has + 1, last: acknowledged });
        }
        if has < acknowledged || self.reached.batches() < mark.batches {
            self.tails_are_damage();
            let problem =
                format!("ends before its last acknowledged write, at report {acknowledged}");
            self.damaged(&self.files.store, &problem);
        }
    }
}

/// `None` if a batch at `to` with so many commits can come next after `from`, and else the reports between them.
fn missing(from: Place, to: Place, commits: u64) -> Option<Range<u64>> {
    let reports = from.position() + 1..to.position().saturating_sub(commits) + 1;
    let continues = match from.meta {
        Some(_) => reports.is_empty(),
        None => to.meta.is_none_or(|meta| meta.number.run == 0),
    };
    (!continues || to.batches() > from.batches() + 1).then_some(reports)
}

/// `None` if the gap is behind the rows, which come first in a table.
fn keys_in(Gap { after, before }: &Gap) -> Option<Loss> {
    let row = |key: &Option<fjall::Slice>| {
        key.as_ref()?.strip_prefix(ROW).map(bdisk_text::escape).map(String::from)
    };
    let from = row(after);
    (after.is_none() || from.is_some()).then(|| Loss::Keys { from, to: row(before) })
}
