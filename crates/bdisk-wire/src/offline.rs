//! Offline work on the uplink: steps, leases, and what the server says of them.
//!
//! Workspaces and the server's store hold these same bytes, so they are a stored format too.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::codec::{at_most, bounded};
use crate::limits::{self, LEASES, STEPS};
use crate::write::Write;
use crate::{CommitId, Span};

/// How the message of a refusal for a lease begins. Older agents and servers know such a refusal only by this.
pub const LEASED: &str = "a lease is in the way";

/// A hash that stands for some bytes.
pub type Digest = [u8; 20];

/// The digest of a value's encoding.
pub fn digest(value: &impl Serialize) -> Digest {
    crate::crypto::digest(&[&crate::encode(value)])
}

/// What an offline agent asks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum OfflineRequest {
    /// Say how far the record of answers is.
    Mark,
    /// Take up a transaction.
    Submit {
        /// The transaction.
        submission: Submission,
        /// The most microseconds that its commit may wait for the leases of others.
        patience_us: u64,
    },
    /// Name the open transactions that this ticket may carry on.
    List,
    /// Send an open transaction as it was last validated.
    Fetch(CommitId),
    /// Take its leases from a transaction.
    Revoke(CommitId),
}

impl OfflineRequest {
    /// Checks every size.
    pub fn check_limits(&self) -> Result<(), limits::Exceeded> {
        let Self::Submit { submission: Submission { steps, leases, .. }, .. } = self else {
            return Ok(());
        };
        leases.iter().try_for_each(|lease| limits::check_key(lease.span.bytes()))?;
        check_limits(steps)
    }

    /// Whether the answer holds steps with their writes, and so may be as long as any message.
    pub fn returns_steps(&self) -> bool {
        match self {
            Self::Submit { submission, .. } => submission.intent == Intent::Validate,
            other => matches!(other, Self::Fetch(_)),
        }
    }
}

/// A place in the server's record of answers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The epoch of the record.
    pub epoch: u64,
    /// How many answers it had stored.
    pub answers: u64,
    /// The ticket that has made every sending, if it was always one. Then only what the server has forgotten of
    /// that ticket's answers matters.
    pub ticket: Option<String>,
}

/// A transaction as far as it has come.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Submission {
    /// The same at every stage.
    pub id: CommitId,
    /// From before it was first sent. If the server has every answer since, it knows whether this is a duplicate.
    pub mark: Mark,
    /// Grows with every change, so that a delayed copy does not replace a later one.
    pub stage: u64,
    /// What the server is to do.
    pub intent: Intent,
    /// In the order in which they run.
    #[serde(deserialize_with = "at_most::<STEPS, _, _>")]
    pub steps: Vec<Ran>,
    /// The leases that it wants.
    #[serde(deserialize_with = "at_most::<LEASES, _, _>")]
    pub leases: Vec<Lease>,
}

impl Submission {
    /// Stands for what the steps are, whatever they came to.
    pub fn fingerprint(&self) -> Digest {
        digest(&self.steps.iter().map(|ran| &ran.step).collect::<Vec<_>>())
    }
}

/// What is to become of a [`Submission`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Intent {
    /// Validate and keep its steps, and ask for its leases. It stays open.
    Validate,
    /// Validate and commit it.
    Commit,
    /// Forget it, and release its leases.
    Abort,
}

/// One step of a transaction.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// Its name, which no other step of the transaction has.
    pub name: String,
    /// The earlier steps whose results it uses.
    #[serde(deserialize_with = "at_most::<STEPS, _, _>")]
    pub after: Vec<String>,
    /// A JSON object.
    pub params: String,
    /// What it does.
    pub run: Script,
    /// Whether a result will do. Without it, the result must not change.
    pub accept: Option<Script>,
}

/// Rhai source.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Script {
    /// The source.
    pub text: String,
    /// The line of its file on which it begins, if it came from one.
    pub first_line: Option<u32>,
}

/// A step and its latest run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ran {
    /// The step.
    pub step: Step,
    /// The result of its first run, as JSON. It never changes, so a tolerance does not creep from stage to stage.
    pub tentative: String,
    /// The result of its latest run, as JSON.
    pub result: String,
    /// What that read.
    #[serde(deserialize_with = "bounded")]
    pub reads: Vec<Seen>,
    /// What that wrote.
    #[serde(deserialize_with = "bounded")]
    pub writes: Vec<Write>,
}

/// One read of a step. It is validated by content, so it may be of any age, or from another epoch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seen {
    /// What was read.
    pub span: Span,
    /// The [`digest`] of the keys and values there, with the writes of earlier steps.
    pub digest: Digest,
}

/// What a lease is for, and whom it has priority over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Mode {
    /// Reading, with priority over writers: the value stays as it is.
    Read,
    /// Reading with no priority, as without a lease.
    OptimisticRead,
    /// Reading and writing, with priority over readers and writers.
    Write,
    /// Writing, with priority over writers only.
    WriteOverWriters,
    /// Writing, with priority over readers only.
    WriteOverReaders,
    /// Writing with no priority, as without a lease.
    OptimisticWrite,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A request for a lease.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    /// The key or prefix.
    pub span: Span,
    /// The mode.
    pub mode: Mode,
    /// How long it lasts once it is granted, in microseconds.
    pub length_us: u64,
}

/// A lease that is held or waited for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    /// What was asked, with the length that the server allows.
    pub lease: Lease,
    /// The microseconds that it has left; `None` while it waits.
    pub left_us: Option<u64>,
}

/// What the server answers an offline agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    /// The present place in the record of answers.
    Mark(Mark),
    /// The steps hold, and the server has stored them.
    Validated {
        /// The steps as they are now.
        steps: Vec<Ran>,
        /// For each, whether it ran again.
        rerun: Vec<bool>,
        /// The transaction's leases.
        claims: Vec<Claim>,
    },
    /// It is committed. This is final.
    Committed {
        /// Of the submission that was committed, which another device may have sent.
        fingerprint: Digest,
        /// For each step, its result as JSON.
        results: Vec<String>,
        /// For each step, whether it ran again.
        rerun: Vec<bool>,
    },
    /// Nothing was written. This is final.
    Refused(Failure),
    /// This sending was not applied, but the server no longer knows whether an earlier one was.
    Forgotten,
    /// Open transactions, each with the name of its last step.
    List(Vec<(CommitId, String)>),
    /// An open transaction.
    Fetched(Submission),
}

/// Why a transaction cannot go on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    /// The kind of cause.
    pub cause: Cause,
    /// The step at fault, if one is.
    pub step: Option<String>,
    /// All of it, for people.
    pub message: String,
}

impl Failure {
    /// A failure of the whole transaction.
    pub fn new(cause: Cause, message: impl fmt::Display) -> Self {
        Self { cause, step: None, message: message.to_string() }
    }
}

/// The kind of a [`Failure`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cause {
    /// The step's criterion does not accept this result, which is JSON.
    Criterion(String),
    /// A script or the user gave it up.
    Aborted,
    /// A script is wrong, or something is past a limit or not allowed.
    Invalid,
}

/// Checks the sizes of steps that have run.
pub fn check_limits(steps: &[Ran]) -> Result<(), limits::Exceeded> {
    let (reads, writes) =
        (steps.iter().flat_map(|ran| &ran.reads), steps.iter().flat_map(|ran| &ran.writes));
    reads.clone().try_for_each(|seen| limits::check_key(seen.span.bytes()))?;
    for write in writes.clone() {
        limits::check_key(&write.key)?;
        limits::check_value(write.value.as_deref().unwrap_or_default())?;
    }
    limits::check_transaction(reads.count().max(writes.count()), crate::encode(&steps).len())
}
