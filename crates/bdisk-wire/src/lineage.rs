//! Which history a database has, so that two copies of it can tell where they parted.
//!
//! Positions and run numbers are stored with the data, so a copied directory, a disk snapshot or a failover that
//! loses commits uses them a second time. The id of a term is random, and is never used again.

use serde::{Deserialize, Serialize};

use crate::Position;
use crate::codec::at_most;

/// How many terms a lineage keeps. A term in which nothing was committed does not count.
const TERMS_KEPT: usize = 8;

/// The time during which one server process takes the commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Term {
    id: [u8; 8],
    /// The position at which it began.
    after: Position,
}

/// The latest terms of one epoch, oldest first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(#[serde(deserialize_with = "at_most::<TERMS_KEPT, _, _>")] Vec<Term>);

/// All that was committed before any term was recorded counts as one term, with the id zero.
impl Default for Lineage {
    fn default() -> Self {
        Self(vec![Term::default()])
    }
}

impl Lineage {
    /// Begins a term whose first commit will follow `after`. The `id` is random.
    pub fn begin_term(&mut self, id: [u8; 8], after: Position) {
        self.0.retain(|term| term.after < after);
        self.0.push(Term { id, after });
        self.0.drain(..self.0.len().saturating_sub(TERMS_KEPT));
    }

    /// Whether the first `position` commits of `earlier` are also the first of this history. `None` if too many
    /// terms have begun since then to tell.
    ///
    /// The last term has no end, so the caller must check for itself that a store has reached `position`.
    pub fn continues(&self, earlier: &Self, position: Position) -> Option<bool> {
        match (self.writer_of(position), earlier.writer_of(position)) {
            (Some(own), Some(other)) => Some(own == other),
            _ if position == Position(0) => Some(true),
            _ => None,
        }
    }

    /// The id of the term that committed, or is going to commit, the transaction at `position`.
    pub fn writer_of(&self, position: Position) -> Option<[u8; 8]> {
        self.0.iter().rfind(|term| term.after < position).map(|term| term.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A lineage whose terms have these ids, and began at these positions.
    fn lineage(terms: &[(u8, u64)]) -> Lineage {
        let mut lineage = Lineage::default();
        terms.iter().for_each(|&(id, after)| lineage.begin_term([id; 8], Position(after)));
        lineage
    }

    #[test]
    fn a_restart_continues_all_that_the_store_had() {
        let (before, after) = (lineage(&[(1, 0)]), lineage(&[(1, 0), (2, 40)]));
        for position in [0, 1, 40] {
            assert_eq!(after.continues(&before, Position(position)), Some(true));
        }
        assert_eq!(after.continues(&before, Position(41)), Some(false));
    }

    #[test]
    fn two_copies_part_where_the_first_began_a_term() {
        let (original, copy) = (lineage(&[(1, 0), (2, 10), (3, 30)]), lineage(&[(1, 0), (4, 10)]));
        assert_eq!(copy.continues(&original, Position(10)), Some(true));
        assert_eq!(copy.continues(&original, Position(11)), Some(false));
        assert_eq!(original.continues(&copy, Position(35)), Some(false));
    }

    #[test]
    fn a_store_without_terms_is_continued_by_its_first() {
        let upgraded = lineage(&[(1, 7)]);
        assert_eq!(upgraded.continues(&Lineage::default(), Position(7)), Some(true));
        assert_eq!(upgraded.continues(&Lineage::default(), Position(8)), Some(false));
    }

    #[test]
    fn restarts_without_commits_push_no_term_out() {
        let restarts: Vec<_> = [(1, 0)].into_iter().chain((2..100).map(|id| (id, 5))).collect();
        assert_eq!(lineage(&restarts), lineage(&[(1, 0), (99, 5)]));
    }

    #[test]
    fn a_position_before_the_oldest_term_cannot_be_judged() {
        let terms: Vec<_> = (1..=9).map(|id| (id, u64::from(id - 1) * 10)).collect();
        assert_eq!(lineage(&terms).continues(&lineage(&terms[..1]), Position(10)), None);
        assert_eq!(lineage(&terms).continues(&lineage(&terms[..2]), Position(11)), Some(true));
    }
}
