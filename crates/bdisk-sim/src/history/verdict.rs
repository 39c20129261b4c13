//! What the checker found, and how it is printed.

use std::fmt::{self, Display};

use serde::{Serialize, Serializer};

use super::Atom;

/// One bug tends to cause thousands of anomalies, and the first few tell its story.
const MAX_PER_CLASS: usize = 10;

/// The outcome of a check.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// Transactions that ended in `ok`.
    pub committed: usize,
    /// Transactions that ended in `fail`.
    pub failed: usize,
    /// Transactions that ended in `info`, or never.
    pub unknown: usize,
    /// The first few anomalies of each class.
    pub anomalies: Vec<Anomaly>,
    /// How many more were found.
    pub omitted: usize,
}

/// A proof that a history is not serializable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Anomaly {
    /// What sort it is.
    #[serde(rename = "anomaly")]
    pub class: Class,
    /// The transactions involved, each named by the line that ends it: `T12` ends on line 12.
    pub lines: Vec<usize>,
    /// What is wrong, in a sentence.
    pub message: String,
    /// For a cycle, its edges in order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cycle: Vec<Dependency>,
}

/// The sorts of anomaly. The G names are Adya's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Class {
    /// Dirty write: a cycle of writes.
    G0,
    /// A read of what a failed transaction wrote.
    G1a,
    /// A read of a state from the middle of another transaction.
    G1b,
    /// Circular information flow: a cycle of writes and reads.
    G1c,
    /// Read skew: a cycle in which one read missed a write.
    GSingle,
    /// Write skew: a cycle in which several reads missed writes.
    G2,
    /// Two transactions read the same list, and both appended to it.
    LostUpdate,
    /// A list holds an element twice.
    DuplicateElement,
    /// A list holds an element that nobody appended.
    GarbageElement,
    /// Of two reads of one key, neither is a prefix of the other.
    IncompatibleOrder,
    /// A read contradicts the order of the steps within one transaction.
    Internal,
}

/// Why one transaction must come before another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Dependency {
    /// The line of the one that must come first.
    pub from: usize,
    /// The line of the one that must follow.
    pub to: usize,
    /// What the two did.
    pub relation: Relation,
    /// The key that they did it to.
    pub key: Atom,
    /// The evidence, in a sentence.
    pub explanation: String,
}

/// How two transactions conflict, from the strongest evidence to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Relation {
    /// The second appended after the first.
    #[serde(rename = "ww")]
    WriteWrite,
    /// The second read what the first appended.
    #[serde(rename = "wr")]
    WriteRead,
    /// The first did not see what the second appended.
    #[serde(rename = "rw")]
    ReadWrite,
}

impl Verdict {
    /// Whether some serial order of the transactions explains every read.
    pub fn is_serializable(&self) -> bool {
        self.anomalies.is_empty()
    }

    /// How many anomalies were found, the omitted ones included.
    pub fn anomaly_count(&self) -> usize {
        self.anomalies.len() + self.omitted
    }

    pub(super) fn report(&mut self, class: Class, lines: &[usize], message: String) {
        let mut lines = lines.to_vec();
        lines.dedup();
        self.add(Anomaly { class, lines, message, cycle: Vec::new() });
    }

    pub(super) fn report_cycle(&mut self, cycle: Vec<Dependency>) {
        let count = |relation| cycle.iter().filter(|edge| edge.relation == relation).count();
        let (class, name) = match (count(Relation::ReadWrite), count(Relation::WriteRead)) {
            (0, 0) => (Class::G0, "dirty write"),
            (0, _) => (Class::G1c, "circular information flow"),
            (1, _) => (Class::GSingle, "read skew"),
            _ => (Class::G2, "write skew"),
        };
        let lines: Vec<_> = cycle.iter().map(|edge| edge.from).collect();
        let names: Vec<_> = lines.iter().chain(lines.first()).map(|n| format!("T{n}")).collect();
        let message = format!("{name}, in the cycle {}", names.join(" -> "));
        self.add(Anomaly { class, lines, message, cycle });
    }

    fn add(&mut self, anomaly: Anomaly) {
        if self.anomalies.iter().filter(|a| a.class == anomaly.class).count() < MAX_PER_CLASS {
            self.anomalies.push(anomaly);
        } else {
            self.omitted += 1;
        }
    }
}

impl Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for anomaly in &self.anomalies {
            writeln!(f, "{anomaly}\n")?;
        }
        if self.omitted > 0 {
            writeln!(f, "Not shown: {} more of the same kinds.", self.omitted)?;
        }
        if !self.is_serializable() {
            f.write_str("Tn is the transaction that ends on line n.\nnot ")?;
        }
        let Self { committed, failed, unknown, .. } = self;
        write!(f, "serializable: {committed} committed, {failed} failed, {unknown} unknown")
    }
}

impl Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.class, self.message)?;
        self.cycle.iter().try_for_each(|edge| write!(f, "\n  {edge}"))
    }
}

impl Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "T{} comes before T{}: {}", self.from, self.to, self.explanation)
    }
}

impl Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::G0 => "G0",
            Self::G1a => "G1a",
            Self::G1b => "G1b",
            Self::G1c => "G1c",
            Self::GSingle => "G-single",
            Self::G2 => "G2",
            Self::LostUpdate => "lost-update",
            Self::DuplicateElement => "duplicate-element",
            Self::GarbageElement => "garbage-element",
            Self::IncompatibleOrder => "incompatible-order",
            Self::Internal => "internal",
        })
    }
}

impl Serialize for Class {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
