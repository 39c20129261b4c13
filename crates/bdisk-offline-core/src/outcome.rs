//! What has become of transactions.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::LeaseMode;

/// How far a transaction has come.
// The queue file stores a variant by its position, so a new one goes at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    /// The transaction takes further steps.
    Open,
    /// The transaction is committed here, and waits for the server.
    Tentative,
    /// The transaction is durable at the server.
    Committed,
    /// A step failed or its criterion did. Nothing was written.
    Refused,
    /// You gave it up, or it read the writes of one that did not commit. Nothing was written.
    Aborted,
    /// The transaction was sent, and the server no longer knows its answer. Read its keys to find out.
    Unknown,
}

impl State {
    /// Whether it has ended otherwise than by a known commit.
    pub fn is_failure(self) -> bool {
        matches!(self, Self::Refused | Self::Aborted | Self::Unknown)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A transaction as it stands. It displays as one line.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// Its number in the workspace, from 1.
    pub number: u64,
    /// Its name at the server.
    pub id: String,
    /// How far it has come.
    pub state: State,
    /// Why it failed, if it did.
    pub message: Option<String>,
    /// Its steps, in the order in which they run.
    pub steps: Vec<StepOutcome>,
    /// The steps that its latest stage left out, because they derive from a dropped step or an irrelevant read.
    /// They write nothing.
    pub dropped: Vec<StepOutcome>,
    /// Its leases, while it has not ended.
    pub leases: Vec<LeaseOutcome>,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "transaction {}: {}", self.number, self.state)?;
        self.message.iter().try_for_each(|message| write!(f, ": {message}"))
    }
}

/// One step of an [`Outcome`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StepOutcome {
    /// Its name.
    pub name: String,
    /// The result of its first run, as JSON.
    pub tentative: String,
    /// Its latest result, as JSON. For a step whose criterion failed, that is the one which it refused.
    pub result: String,
    /// Whether the last sync ran it again.
    pub rerun: bool,
}

/// One lease of an [`Outcome`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LeaseOutcome {
    /// The key or prefix.
    pub key: Vec<u8>,
    /// Whether that is a prefix.
    pub is_prefix: bool,
    /// The mode.
    pub mode: LeaseMode,
    /// How long it has left unless it is revoked, which is zero once it has expired; `None` if it was not held at
    /// the last sync.
    pub left: Option<Duration>,
}

/// What a workspace holds.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// The hoarded prefixes.
    pub prefixes: Vec<Vec<u8>>,
    /// How many keys they had.
    pub keys: usize,
    /// How long ago that was; `None` before the first hoard.
    pub age: Option<Duration>,
    /// The latest transactions that have ended, and then the queue.
    pub transactions: Vec<Outcome>,
}
