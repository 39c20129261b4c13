//! What agents and the server say to each other over TLS.
//!
//! The agent sends [`Hello`] and gets a [`Greeting`]. From then on every frame is [`Tagged`]: a [`Request`] one
//! way, and its [`Reply`] the other, in any order.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::air::Page;
use crate::codec::{appended, bounded};
use crate::limits::{self, Exceeded};
use crate::offline::{Answer, LEASED, OfflineRequest};
pub use crate::write::Write;
use crate::{Blob, CommitId, KeyRange, Lineage, Position, Span, Time, Timestamp};

/// The newest version of the uplink that this build speaks.
pub const VERSION: u32 = 1;
/// The most bytes that the server reads from a peer that has shown no ticket yet.
pub const HELLO_BYTES: usize = 256;
/// The most unanswered requests on one connection. Further ones are refused as busy.
pub const REQUESTS_IN_FLIGHT: usize = 256;

/// The first frame of a connection. It holds a secret, so it is not `Debug`.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    /// The newest version that the agent speaks.
    pub version: u32,
    /// The token from the ticket.
    pub token: [u8; 32],
}

/// The answer to [`Hello`].
pub type Greeting = Result<Welcome, Refusal>;

/// The server accepts a connection. It holds a secret, so it is not `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Welcome {
    /// The version that both ends speak from here on.
    pub version: u32,
    /// The epoch that this connection belongs to.
    pub epoch: u64,
    /// The server's run within the epoch.
    pub run: u32,
    /// A position that the server has made durable.
    pub position: Position,
    /// The server's clock.
    pub time: Time,
    /// The generation of the current broadcast key.
    pub key_generation: u32,
    /// The current broadcast key, which is how an agent follows a rotation.
    pub key: [u8; 32],
    /// The server's concurrency control, as in the header of a datagram.
    pub protocol: u8,
    /// The salt of the run, which tells it from another with the same number. An older server does not say.
    #[serde(deserialize_with = "appended")]
    pub salt: Option<[u8; 8]>,
    /// The history that the run belongs to.
    #[serde(deserialize_with = "appended")]
    pub lineage: Lineage,
}

/// A request or a reply, with the number that pairs them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tagged<T> {
    /// Chosen by the agent. A reply with tag 0 is about the whole connection, which then ends.
    pub tag: u64,
    /// The request or reply.
    pub body: T,
}

/// What an agent asks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Validate and store a transaction.
    Commit(Commit),
    /// Send the first page of this range, with all its values.
    Pull(KeyRange),
    /// Say how far commits have been acknowledged.
    Sync,
    /// Air the reports between these positions again.
    Repair {
        /// The last report that the agent has.
        after: Position,
        /// The last report that it misses.
        through: Position,
    },
    /// Describe the server, as JSON.
    Status,
    /// Something that needs the admin ticket.
    Admin(Admin),
    /// Take locks, and answer once they are granted.
    Lock(Lock),
    /// Give up the locks of the [`Holder`] with this id, which will not commit.
    Release(CommitId),
    /// Something about offline work.
    Offline(OfflineRequest),
    /// Air a catch-up window that reaches back to this timestamp.
    Changes {
        /// The seal of the agent's copy.
        since: Timestamp,
    },
}

impl Request {
    /// Whether a follower must pass it on. Only the leader knows whether a commit is on its way to the store, so
    /// that includes a sync.
    pub fn is_for_leader(&self) -> bool {
        match self {
            Self::Commit(_) | Self::Lock(_) | Self::Release(_) | Self::Offline(_) | Self::Sync => {
                true
            }
            Self::Pull(_)
            | Self::Repair { .. }
            | Self::Changes { .. }
            | Self::Status
            | Self::Admin(_) => false,
        }
    }
}

/// What only an admin ticket may ask.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Admin {
    /// Make a ticket, and answer with its file.
    IssueTicket {
        /// A name that no ticket has.
        name: String,
        /// The prefixes that it may write.
        #[serde(deserialize_with = "bounded")]
        write: Vec<String>,
    },
    /// List the tickets, as JSON.
    ListTickets,
    /// Revoke the ticket of this name, and end its connections.
    RevokeTicket(String),
    /// Replace the broadcast key.
    RotateKey,
    /// Send a backup file, as [`Reply::Chunk`]s and then [`Reply::Done`].
    Backup,
    /// As [`IssueTicket`](Self::IssueTicket), for a ticket that may also take leases.
    IssueLeasingTicket {
        /// A name that no ticket has.
        name: String,
        /// The prefixes that it may write.
        #[serde(deserialize_with = "bounded")]
        write: Vec<String>,
    },
}

/// A transaction for final validation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Commit {
    /// The same in every sending of this attempt.
    pub id: CommitId,
    /// The epoch that the reads and positions belong to.
    pub epoch: u64,
    /// A position that the server had reached before this was first sent. If the server remembers every id
    /// since then, it knows whether this is a duplicate.
    pub sent_after: Position,
    /// The commit must be dated above this.
    pub floor: Timestamp,
    /// What it read, in order and each span once.
    #[serde(deserialize_with = "bounded")]
    pub reads: Vec<Read>,
    /// Reads that must still be current: the commit is rejected rather than dated before a change to one.
    /// In order, and each span once.
    #[serde(deserialize_with = "bounded")]
    pub unchanged: Vec<Read>,
    /// What it writes, in key order and each key once.
    #[serde(deserialize_with = "bounded")]
    pub writes: Vec<Write>,
    /// The microseconds that were left until its deadline when it was made. The most urgent is validated first.
    pub due_in_us: Option<u64>,
    /// Whose locks cover its reads, under a protocol with locks.
    pub holder: Option<Holder>,
    /// From this time on, by the clock of the server that it is sent to, this sending must not be applied.
    #[serde(deserialize_with = "appended")]
    pub expires_at: Option<Time>,
}

impl Commit {
    /// The bytes of its keys and values.
    pub fn bytes(&self) -> usize {
        let reads = self.all_reads().map(|read| read.span.bytes().len());
        reads.chain(self.writes.iter().map(Write::bytes)).sum()
    }

    /// Both kinds of read.
    pub fn all_reads(&self) -> impl Iterator<Item = &Read> {
        self.reads.iter().chain(&self.unchanged)
    }

    /// Checks every size.
    pub fn check_limits(&self) -> Result<(), Exceeded> {
        self.all_reads().try_for_each(|read| limits::check_key(read.span.bytes()))?;
        for write in &self.writes {
            limits::check_key(&write.key)?;
            limits::check_value(write.value.as_deref().unwrap_or_default())?;
        }
        let keys = self.writes.len().max(self.all_reads().count());
        limits::check_transaction(keys, self.bytes())
    }

    /// Whether the lists are in order with no repeats, which bounds the work of validating them.
    pub fn is_canonical(&self) -> bool {
        let ordered = |reads: &[Read]| reads.is_sorted_by(|a, b| a.span < b.span);
        ordered(&self.reads)
            && ordered(&self.unchanged)
            && self.writes.is_sorted_by(|a, b| a.key < b.key)
    }
}

/// One read of a [`Commit`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Read {
    /// What was read.
    pub span: Span,
    /// The read saw exactly the commits up to this position.
    pub as_of: Position,
}

/// A transaction that takes locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// Chosen by the agent, and never aired, so that nobody else can use the locks or release them.
    pub id: CommitId,
    /// Its place in serial order, from the first grant. Zero asks for one.
    pub timestamp: Timestamp,
}

/// A request for locks. Sending it again does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    /// Who asks.
    pub holder: Holder,
    /// The keys to lock for writing.
    #[serde(deserialize_with = "bounded")]
    pub writes: Vec<Blob>,
    /// What to lock for reading.
    pub read: Option<Span>,
}

impl Lock {
    /// Checks every size.
    pub fn check_limits(&self) -> Result<(), Exceeded> {
        let mut keys = self.writes.iter().chain(self.read.as_ref().map(Span::bytes));
        keys.try_for_each(|key| limits::check_key(key))
    }
}

/// The writes that precede a version of a key in serial order, those of its own transaction included.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dependencies {
    /// The newest of them, in key order and each key once.
    #[serde(deserialize_with = "bounded")]
    pub writes: Vec<(Blob, Timestamp)>,
    /// None that was left out is newer than this.
    pub cut: Timestamp,
}

/// A place in both commit order and serial order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    /// In commit order.
    pub position: Position,
    /// In serial order.
    pub timestamp: Timestamp,
}

impl Point {
    /// Moves this point so that it is not before `other` in either order.
    pub fn raise(&mut self, other: Self) {
        self.position = self.position.max(other.position);
        self.timestamp = self.timestamp.max(other.timestamp);
    }
}

/// What the server answers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// The commit is durable, here.
    Accepted(Point),
    /// The commit does not fit into the serial order, and never will.
    Rejected(Conflict),
    /// This sending was not applied, but the server no longer knows whether an earlier one was. It has reached
    /// the given position.
    Forgotten(Position),
    /// The store failed while it held the commit, which may or may not be there after a restart. Until then, every
    /// sync gets this too.
    Uncertain(String),
    /// The request was not carried out.
    Refused(Refusal),
    /// The answer to a pull.
    Page(Page),
    /// No commit after this point has been acknowledged, or was on its way to the store when the sync arrived.
    Synced(Point),
    /// The request was carried out.
    Done,
    /// JSON, or a ticket.
    Text(String),
    /// The next part of a backup.
    Chunk(Blob),
    /// The locks are held. Read at this timestamp, from a replica that has reached this position.
    Granted(Point),
    /// The answer to a pull of one key, with what its version depends on.
    PageWithDependencies(Page, Dependencies),
    /// The answer to an offline agent.
    Offline(Answer),
    /// This sending of a commit had expired, and was not applied. The server's clock showed this time.
    Expired(Time),
}

/// Why a commit was rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conflict {
    /// No timestamp fits between what must precede it and what must follow it.
    Order,
    /// It read from a state older than the server's record of writes.
    TooOld,
    /// Something that had to be unchanged was written, or may have been.
    Changed,
    /// Its locks are gone: they expired, or the server has restarted.
    Expired,
}

/// Why a request or a connection was turned down.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    /// The kind of cause.
    pub kind: RefusalKind,
    /// The cause and the remedy, for people.
    pub message: String,
    /// The cause, for programs. Older servers send none.
    #[serde(deserialize_with = "appended")]
    pub cause: Option<RefusalCause>,
}

impl Refusal {
    /// A commit has to wait for a lease. For older agents, `message` must begin with [`LEASED`].
    pub fn for_lease(message: String) -> Self {
        debug_assert!(message.starts_with(LEASED));
        Self { kind: RefusalKind::Busy, message, cause: Some(RefusalCause::Lease) }
    }

    /// Whether a lease is in the way. An older server says so only in its message.
    pub fn is_for_lease(&self) -> bool {
        match self.cause {
            Some(cause) => cause == RefusalCause::Lease,
            None => self.kind == RefusalKind::Busy && self.message.starts_with(LEASED),
        }
    }
}

/// What a program may need to know of a [`Refusal`], beyond its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RefusalCause {
    /// The kind says all.
    Other,
    /// An offline transaction holds a lease on a key of the commit.
    Lease,
}

/// The kind of a [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RefusalKind {
    /// The ticket does not allow it.
    Denied,
    /// It is malformed or past a size limit.
    Invalid,
    /// The server is at a limit; later may do.
    Busy,
    /// The server cannot store anything.
    Failed,
}

impl RefusalKind {
    /// A refusal of this kind.
    pub fn because(self, message: impl fmt::Display) -> Refusal {
        Refusal { kind: self, message: message.to_string(), cause: Some(RefusalCause::Other) }
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
