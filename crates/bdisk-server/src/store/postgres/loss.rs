//! Noticing that the store lacks commits which a cell has aired, telling the other cells, and beginning anew.

use std::fmt::{self, Display};
use std::io;

use bdisk_wire::uplink::Point;
use bdisk_wire::{Lineage, Position, encode};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use tokio_postgres::Row;

use super::session::{LONG_PATIENCE, Session};
use super::{STATE, StoreUrl, Term, point, schema, signed};
use crate::keyring::Keyring;
use crate::store::{decode, mark};

/// A column for [`Lost::reported`]. Each report is a record whose name is `x` and a position.
pub(super) const REPORTED: &str =
    "array(select value from bdisk.records where name >= 'x' and name < 'y') as lost";

/// It ends the term too, so that the leader's next write fails and the leader looks at the store.
const REPORT: &str = "
    with ended as (
        update bdisk.state set runs = runs + 1, term = runs + 1, leader = null where epoch = $1 returning 1
    )
    insert into bdisk.records select 'x'::bytea || int8send($2), $3 from ended
    on conflict do nothing returning pg_notify('bdisk', '')";

const BEGIN_EPOCH: &str = "
    update bdisk.state
    set epoch = $2, runs = runs + 1, term = runs + 1, leader = null, last_position = greatest(last_position, $3),
        last_timestamp = greatest(last_timestamp, $4), seal = greatest(last_timestamp, $4)
    where epoch = $1 returning *, pg_notify('bdisk', '')";

/// A cell's mark: the most that it may have aired or acknowledged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Aired {
    /// See [`database_id`].
    pub(crate) database: [u8; 8],
    pub(crate) epoch: u64,
    pub(crate) last: Point,
    pub(crate) lineage: Lineage,
}

impl mark::Content for Aired {
    const MAGIC: &[u8] = b"bdisk cell mark\n";
    const BODY_BYTES: usize = 248;
}

/// It tells one database from another, and outlasts restores and repairs.
pub(crate) fn database_id(keyring: &Keyring) -> [u8; 8] {
    let hash = digest(&SHA256, &[b"bdisk database", &keyring.signing_seed.0[..]].concat());
    *hash.as_ref().first_chunk().expect("SHA-256 has 32 bytes")
}

impl Aired {
    pub(crate) fn has_commits(&self) -> bool {
        self.last.position > Position(0)
    }

    /// What of it is missing from a store of the same database, which is in `term` and has come to `last`.
    pub(crate) fn missing_from(&self, term: &Term, last: Point) -> Option<Lost> {
        if term.epoch != self.epoch {
            // A later epoch comes from a restore or a repair, which an operator has chosen.
            let lost = Lost { epoch: self.epoch, first: Position(1), last: self.last };
            return (term.epoch < self.epoch).then_some(lost);
        }
        // Two histories never meet again once they have parted, so the last commit that they share can be bisected.
        let is_kept = |position| {
            position <= last.position
                && term.lineage.continues(&self.lineage, position) != Some(false)
        };
        let (mut kept, mut first) = (Position(0), self.last.position);
        if is_kept(first) {
            return None;
        }
        while kept.0 + 1 < first.0 {
            let middle = Position(kept.0.midpoint(first.0));
            *(if is_kept(middle) { &mut kept } else { &mut first }) = middle;
        }
        Some(Lost { epoch: self.epoch, first, last: self.last })
    }
}

/// Commits that a cell has aired and the store lacks.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lost {
    pub(crate) epoch: u64,
    pub(crate) first: Position,
    pub(crate) last: Point,
}

impl Lost {
    /// What cells have reported, in a row that has the column [`REPORTED`].
    pub(super) fn reported(row: &Row) -> io::Result<Vec<Self>> {
        row.get::<_, Vec<&[u8]>>("lost").into_iter().map(decode).collect()
    }

    /// What several cells miss, as one loss.
    pub(crate) fn together(all: impl IntoIterator<Item = Self>) -> Option<Self> {
        all.into_iter().reduce(|mut sum, lost| {
            sum.last.raise(lost.last);
            Self { epoch: sum.epoch.max(lost.epoch), first: sum.first.min(lost.first), ..sum }
        })
    }

    /// Makes every cell of the store's present `epoch` stop, and refuse to start.
    pub(super) fn report(&self, session: &Session, epoch: u64) {
        let (epoch, position, lost) = (signed(epoch), signed(self.last.position.0), encode(self));
        if let Err(cause) = session.ask(session.client.execute(REPORT, &[&epoch, &position, &lost]))
        {
            tracing::warn!("cannot tell the other cells that commits are lost: {cause}");
        }
    }
}

impl Display for Lost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { epoch, last, .. } = self;
        write!(f, "a cell has aired up to report {} of epoch {epoch}", last.position.0)
    }
}

/// A store, held against a cell's mark and against what other cells have reported.
pub(crate) struct Audit {
    pub(crate) epoch: u64,
    pub(crate) last: Point,
    /// What the mark shows to be missing.
    missing: Option<Lost>,
    reported: Vec<Lost>,
    session: Session,
}

impl Audit {
    /// `None` if the store has no database, or another than the one of which the cell has aired commits.
    pub(crate) fn of(url: &StoreUrl, aired: Option<&Aired>) -> io::Result<Option<Self>> {
        let session = Session::open(url, LONG_PATIENCE)?;
        if !schema::exists(&session)? {
            return Ok(None);
        }
        let query = format!("select *, {REPORTED} from ({STATE}) as state, bdisk.roster");
        let row = session.ask(session.client.query_one(&query, &[]))?;
        let (term, last) = (Term::of(&row)?, point(&row));
        let keyring = Keyring::parse(row.get("keyring")).map_err(io::Error::other)?;
        let missing = match aired {
            Some(aired) if aired.database == database_id(&keyring) => {
                aired.missing_from(&term, last)
            }
            Some(aired) if aired.has_commits() => return Ok(None),
            _ => None,
        };
        let reported = Lost::reported(&row)?;
        Ok(Some(Self { epoch: term.epoch, last, missing, reported, session }))
    }

    pub(crate) fn lost(&self) -> Option<Lost> {
        Lost::together(self.reported.iter().copied().chain(self.missing))
    }

    /// Tells the other cells what the mark has shown, unless they know.
    pub(crate) fn report(&self) {
        let news = self.missing.filter(|missing| !self.reported.contains(missing));
        news.inspect(|lost| lost.report(&self.session, self.epoch));
    }

    pub(crate) fn count_keys(&self) -> io::Result<u64> {
        let count = self.session.client.query_one_scalar("select count(*) from bdisk.keys", &[]);
        self.session.ask(count).map(i64::cast_unsigned)
    }

    /// Keeps the keys and the tickets, and drops all that belongs to an epoch. Returns where the new one begins, which
    /// is past all that is known to be lost, so that no report number or timestamp is used twice.
    pub(crate) fn begin_epoch(&self, epoch: u64) -> io::Result<Point> {
        let (session, client) = (&self.session, &self.session.client);
        let past = self.lost().map_or(self.last, |lost| lost.last);
        let [old, new, position, timestamp] =
            [self.epoch, epoch, past.position.0, past.timestamp.0].map(signed);
        session.ask(client.batch_execute("begin"))?;
        // This locks the state, so no leader adds to the log while that is emptied.
        let state =
            session.ask(client.query_opt(BEGIN_EPOCH, &[&old, &new, &position, &timestamp]))?;
        let state =
            state.ok_or_else(|| io::Error::other("it has just been repaired or restored"))?;
        session.wait(client.batch_execute(
            "delete from bdisk.log; delete from bdisk.receipts; delete from bdisk.records; commit",
        ))?;
        Ok(point(&state))
    }
}

#[cfg(test)]
mod tests {
    use bdisk_wire::Timestamp;

    use super::*;

    fn at(position: u64) -> Point {
        Point { position: Position(position), timestamp: Timestamp(position) }
    }

    /// A lineage whose terms have these ids, and began at these positions.
    fn lineage(terms: &[(u8, u64)]) -> Lineage {
        let mut lineage = Lineage::default();
        terms.iter().for_each(|&(id, after)| lineage.begin_term([id; 8], Position(after)));
        lineage
    }

    #[test]
    fn a_mark_shows_the_first_commit_that_a_store_lacks() {
        let own = [(1, 0), (2, 10)];
        let aired = Aired { database: [0; 8], epoch: 5, last: at(20), lineage: lineage(&own) };
        for (epoch, terms, last, first_lost) in [
            (5, &own[..], 20, None),
            (5, &[(1, 0), (2, 10), (3, 20)], 99, None),
            (5, &own, 19, Some(20)),
            (5, &[(1, 0)], 0, Some(1)),
            (5, &[(1, 0), (2, 10), (3, 15)], 99, Some(16)),
            (5, &[(1, 0), (3, 10)], 20, Some(11)),
            (5, &[(1, 0), (3, 4)], 8, Some(5)),
            (6, &[], 0, None),
            (4, &own, 99, Some(1)),
        ] {
            let term = Term { epoch, number: 1, leader: None, lineage: lineage(terms) };
            let lost =
                first_lost.map(|first| Lost { epoch: 5, first: Position(first), last: at(20) });
            assert_eq!(aired.missing_from(&term, at(last)), lost, "{epoch} {terms:?} {last}");
        }
    }

    #[test]
    fn the_largest_mark_is_read_back() {
        let terms: Vec<_> = (0..=255).map(|id| (id, u64::MAX - 999 + u64::from(id))).collect();
        let aired = Aired {
            database: [1; 8],
            epoch: u64::MAX,
            last: at(u64::MAX),
            lineage: lineage(&terms),
        };
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("mark");
        mark::MarkFile::open(&path, &aired).unwrap();
        assert_eq!(mark::read(&path).unwrap(), mark::Found::Whole(aired));
    }
}
