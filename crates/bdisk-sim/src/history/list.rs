//! All that a history says about one key, and the dependencies that follow from it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::{self, Display};

use bdisk_text::Error;

use super::graph::{Evidence, Graph};
use super::{Atom, Class, Kind, Verdict};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Txn {
    /// Its node in the graph.
    pub(super) index: usize,
    pub(super) line: usize,
    pub(super) outcome: Kind,
}

impl Display for Txn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "T{}", self.line)
    }
}

#[derive(Clone, Copy, Debug)]
struct Append {
    txn: Txn,
    /// How many appends its transaction made to this key before it.
    rank: usize,
    is_last: bool,
}

/// A committed transaction's view of the list before its own appends.
#[derive(Debug)]
struct Read {
    txn: Txn,
    length: usize,
    also_appended: bool,
}

#[derive(Debug, Default)]
pub(super) struct List {
    /// The longest list that was read, with the first transaction to read each element.
    order: Vec<(Atom, Txn)>,
    /// Some read was no prefix of `order`, so there is no order to infer anything from.
    diverged: bool,
    appends: BTreeMap<Atom, Append>,
    reads: Vec<Read>,
}

impl List {
    /// Notes a list that a committed transaction read.
    pub(super) fn observe(&mut self, txn: Txn, key: &Atom, read: &[Atom], verdict: &mut Verdict) {
        let Some(index) = read.iter().zip(&self.order).position(|(a, (b, _))| a != b) else {
            let new = read.iter().skip(self.order.len());
            return self.order.extend(new.map(|element| (element.clone(), txn)));
        };
        if !std::mem::replace(&mut self.diverged, true) {
            let ((theirs, other), ours) = (&self.order[index], &read[index]);
            let message =
                format!("at index {index} of {key}, {other} read {theirs} and {txn} read {ours}");
            verdict.report(Class::IncompatibleOrder, &[other.line, txn.line], message);
        }
    }

    /// Notes the length at which a transaction `found` the list, and what it appended.
    pub(super) fn record(
        &mut self,
        txn: Txn,
        key: &Atom,
        found: Option<usize>,
        appended: &[&Atom],
    ) -> Result<(), Error> {
        self.reads.extend(found.map(|length| Read {
            txn,
            length,
            also_appended: !appended.is_empty(),
        }));
        for (rank, &element) in appended.iter().enumerate() {
            // A retry may use the elements of a failed attempt again.
            let rival = self.appends.get(element).filter(|other| other.txn.outcome != Kind::Fail);
            match rival {
                None => {
                    let is_last = rank + 1 == appended.len();
                    self.appends.insert(element.clone(), Append { txn, rank, is_last });
                }
                Some(_) if txn.outcome == Kind::Fail => {}
                Some(rival) => {
                    let message = format!(
                        "{element} is also appended to {key} on line {}; give every append to a key \
                         its own element",
                        rival.txn.line
                    );
                    return Err(Error::on_line(txn.line, message));
                }
            }
        }
        Ok(())
    }

    /// The indexes of the transactions whose appends were read.
    pub(super) fn observed_writers(&self) -> impl Iterator<Item = usize> {
        self.order.iter().filter_map(|(element, _)| Some(self.appends.get(element)?.txn.index))
    }

    /// Reports what is wrong with this key alone, and adds its dependencies to the graph.
    pub(super) fn infer<'a>(
        &'a self,
        key: &'a Atom,
        observed: &HashSet<usize>,
        graph: &mut Graph<'a>,
        verdict: &mut Verdict,
    ) {
        let Some(writes) = self.writes(key, verdict).filter(|_| !self.diverged) else { return };
        for pair in writes.windows(2) {
            let ((first, a), (then, b)) = (pair[0], pair[1]);
            graph.add(a.txn.index, b.txn.index, key, Evidence::Followed { first, then });
        }

        let mut updaters = HashMap::new();
        let (mut full_readers, mut full_updaters) = (Vec::new(), Vec::new());
        for read in &self.reads {
            let reader = read.txn;
            if let Some(&(element, append)) = writes[..read.length].last() {
                check_last_element(reader, key, element, append, verdict);
                graph.add(append.txn.index, reader.index, key, Evidence::Read(element));
            }
            let updater =
                read.also_appended.then(|| *updaters.entry(read.length).or_insert(reader));
            if let Some(rival) = updater.filter(|&first| first != reader) {
                let length = read.length;
                let message = format!(
                    "{rival} and {reader} both read {key} at length {length}, and appended to it"
                );
                verdict.report(Class::LostUpdate, &[rival.line, reader.line], message);
            }
            match writes.get(read.length) {
                Some(&(next, by)) => {
                    graph.add(reader.index, by.txn.index, key, Evidence::Missed(next))
                }
                None if read.also_appended => full_updaters.push(reader.index),
                None => full_readers.push(reader.index),
            }
        }

        // What was committed and never read comes after every list that was read.
        let unread = self.unread(observed);
        if let Some(&(first, last)) = writes.last() {
            for &(then, writer) in &unread {
                graph.add(last.txn.index, writer, key, Evidence::Unread { first, then });
            }
        }
        graph.add_all_missed(&full_readers, &unread, key);
        // These are among the writers, so they go apart. Any but the first has lost an update.
        if let Some((&first, others)) = full_updaters.split_first() {
            graph.add_all_missed(&[first], &unread, key);
            let lost = unread.iter().copied().find(|&(_, writer)| writer == first);
            graph.add_all_missed(others, lost.as_slice(), key);
        }
    }

    /// The elements that were committed and never read, with the index of each one's writer.
    fn unread(&self, observed: &HashSet<usize>) -> Vec<(&Atom, usize)> {
        let read: HashSet<_> = self.order.iter().map(|(element, _)| element).collect();
        let committed = |txn: Txn| match txn.outcome {
            Kind::Ok => true,
            Kind::Fail => false,
            Kind::Info | Kind::Invoke => observed.contains(&txn.index),
        };
        self.appends
            .iter()
            .filter(|(element, append)| committed(append.txn) && !read.contains(element))
            .map(|(element, append)| (element, append.txn.index))
            .collect()
    }

    /// The append behind each element that was read, unless one cannot be accounted for.
    fn writes(&self, key: &Atom, verdict: &mut Verdict) -> Option<Vec<(&Atom, Append)>> {
        let mut writes = Vec::new();
        let mut seen = HashSet::new();
        let mut next_ranks = HashMap::new();
        for (element, reader) in &self.order {
            let append = self.appends.get(element);
            let (class, problem) = match append {
                _ if !seen.insert(element) => {
                    (Class::DuplicateElement, "more than once".to_owned())
                }
                None => (Class::GarbageElement, "though nobody appended it".to_owned()),
                Some(Append { txn, .. }) if txn.outcome == Kind::Fail => {
                    (Class::G1a, format!("though {txn}, which appended it, failed"))
                }
                Some(&append @ Append { txn, rank, .. }) => {
                    if next_ranks.insert(txn.index, rank + 1).unwrap_or(0) == rank {
                        writes.push((element, append));
                        continue;
                    }
                    (Class::Internal, format!("out of the order in which {txn} appended"))
                }
            };
            let lines: Vec<_> =
                append.map(|a| a.txn.line).into_iter().chain([reader.line]).collect();
            verdict.report(class, &lines, format!("{reader} read {element} in {key} {problem}"));
        }
        (writes.len() == self.order.len()).then_some(writes)
    }
}

/// The list that a transaction finds must end with the last append of another.
fn check_last_element(
    reader: Txn,
    key: &Atom,
    element: &Atom,
    append: Append,
    verdict: &mut Verdict,
) {
    let writer = append.txn;
    if writer == reader {
        let message = format!("{reader} read {element} in {key} before it appended it");
        verdict.report(Class::Internal, &[reader.line], message);
    } else if !append.is_last {
        let message =
            format!("{reader} read {key} up to {element}, in the middle of {writer}'s appends");
        verdict.report(Class::G1b, &[writer.line, reader.line], message);
    }
}
