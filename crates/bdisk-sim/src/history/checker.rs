//! From events to transactions, and from transactions to a verdict.

use std::collections::{BTreeMap, HashSet};

use bdisk_text::Error;

use super::graph::Graph;
use super::list::{List, Txn};
use super::{Atom, Class, Event, Kind, Op, Verdict};

/// Checks a history one event at a time.
///
/// It keeps only the length of a read, so its memory grows with the number of steps and not with
/// the length of the lists.
#[derive(Debug, Default)]
pub struct Checker {
    /// The line and steps of each process's open invocation.
    open: BTreeMap<u64, (usize, Vec<Op>)>,
    /// The line of each transaction, by its index.
    lines: Vec<usize>,
    lists: BTreeMap<Atom, List>,
    verdict: Verdict,
}

/// What one transaction has done to one key so far.
#[derive(Default)]
struct Access<'a> {
    appended: Vec<&'a Atom>,
    /// The length of the list before this transaction's appends, once a read has shown it.
    found: Option<usize>,
}

impl Checker {
    /// Takes the next event. `line` names it in errors and anomalies.
    ///
    /// An error means that the history cannot be checked, and the checker is of no further use.
    pub fn add(&mut self, line: usize, event: &Event) -> Result<(), Error> {
        let invocation = self.open.remove(&event.process);
        let invoked = invocation.as_ref().map_or(&[][..], |(_, ops)| ops);
        match event.kind {
            Kind::Invoke => {
                self.open.insert(event.process, (line, event.ops.clone()));
                invocation.map_or(Ok(()), |(line, ops)| self.transaction(line, Kind::Info, &ops))
            }
            // A transaction that was cut short may report only some of its steps, or none.
            Kind::Fail | Kind::Info if invoked.len() > event.ops.len() => {
                self.transaction(line, event.kind, invoked)
            }
            outcome => self.transaction(line, outcome, &event.ops),
        }
    }

    /// Ends the history, and looks for cycles.
    pub fn finish(mut self) -> Result<Verdict, Error> {
        for (line, ops) in std::mem::take(&mut self.open).into_values() {
            self.transaction(line, Kind::Info, &ops)?;
        }
        // One element that was read proves a commit, and so that its other appends happened too.
        let observed: HashSet<_> = self.lists.values().flat_map(List::observed_writers).collect();
        let mut graph = Graph::new(self.lines);
        for (key, list) in &self.lists {
            list.infer(key, &observed, &mut graph, &mut self.verdict);
        }
        for cycle in graph.cycles() {
            self.verdict.report_cycle(cycle);
        }
        Ok(self.verdict)
    }

    fn transaction(&mut self, line: usize, outcome: Kind, ops: &[Op]) -> Result<(), Error> {
        let txn = Txn { index: self.lines.len(), line, outcome };
        self.lines.push(line);
        match outcome {
            Kind::Ok => self.verdict.committed += 1,
            Kind::Fail => self.verdict.failed += 1,
            Kind::Info | Kind::Invoke => self.verdict.unknown += 1,
        }

        let mut accesses = BTreeMap::<&Atom, Access>::new();
        for op in ops {
            match op {
                Op::Append { key, element } => {
                    accesses.entry(key).or_default().appended.push(element);
                }
                Op::Read { key, list } if outcome == Kind::Ok => {
                    let read = list.as_deref().unwrap_or_default();
                    self.lists.entry(key.clone()).or_default().observe(
                        txn,
                        key,
                        read,
                        &mut self.verdict,
                    );
                    accesses.entry(key).or_default().read(txn, key, read, &mut self.verdict);
                }
                // Only a transaction that commits is promised consistent reads.
                Op::Read { .. } => {}
            }
        }
        for (key, Access { appended, found }) in accesses {
            self.lists.entry(key.clone()).or_default().record(txn, key, found, &appended)?;
        }
        Ok(())
    }
}

impl Access<'_> {
    /// A transaction must see one unchanging list, followed by its own appends.
    fn read(&mut self, txn: Txn, key: &Atom, read: &[Atom], verdict: &mut Verdict) {
        let found = read.len().saturating_sub(self.appended.len());
        let problem = if !read[found..].iter().eq(self.appended.iter().copied()) {
            "did not find its own appends at the end"
        } else if *self.found.get_or_insert(found) != found {
            "found it changed since its earlier read"
        } else {
            return;
        };
        let message = format!("{txn} read {key}, and {problem}");
        verdict.report(Class::Internal, &[txn.line], message);
    }
}
