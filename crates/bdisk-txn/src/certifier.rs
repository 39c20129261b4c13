//! The server's side of the seam.

use bdisk_wire::air::Precedes;
use bdisk_wire::uplink::{Commit, Conflict, Dependencies, Lock, Point};
use bdisk_wire::{CommitId, Position, Time, Timestamp};

use crate::Settings;

/// The place of an accepted commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placed {
    /// The version of what it writes. It grows with every write to a key.
    pub timestamp: Timestamp,
    /// The commits that it is ordered before, where timestamps do not say.
    pub precedes: Precedes,
}

impl From<Timestamp> for Placed {
    fn from(timestamp: Timestamp) -> Self {
        Self { timestamp, precedes: Precedes::default() }
    }
}

/// Why a request was not granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotAccepted {
    /// It never will be.
    Rejected(Conflict),
    /// Make it again once [`Certifier::poll_freed`] has named the blocker.
    Blocked(Wait),
}

impl From<Conflict> for NotAccepted {
    fn from(conflict: Conflict) -> Self {
        Self::Rejected(conflict)
    }
}

/// Who waits for whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wait {
    /// The timestamp of the transaction that is in the way.
    pub blocker: Timestamp,
    /// The waiter's own. Waiters try again in this order, and a request for locks names it as its holder's.
    pub turn: Timestamp,
}

/// The server half of a protocol: it gives transactions their place in the serial order.
pub trait Certifier: Send {
    /// Places a commit that would take `position`.
    ///
    /// A rejection must be final: the same commit, certified later, is rejected again. Otherwise a delayed copy
    /// could be applied after its agent has run the transaction anew.
    fn certify(
        &mut self,
        now: Time,
        commit: &Commit,
        position: Position,
    ) -> Result<Placed, NotAccepted>;

    /// Promises that every later commit is ordered after all those that are dated up to the timestamp returned,
    /// and dated above it. It is at most `limit`, below which every commit is durable.
    fn seal(&mut self, now: Time, limit: Timestamp) -> Timestamp;

    /// Changes the settings.
    fn configure(&mut self, settings: &Settings);

    /// Takes locks, and says where their holder reads. A protocol without locks is asked only by an agent that
    /// has yet to hear of a restart.
    fn lock(&mut self, _now: Time, _lock: &Lock) -> Result<Point, NotAccepted> {
        Err(Conflict::Expired.into())
    }

    /// Aborts the holder with this id, unless it has committed.
    fn release(&mut self, _holder: CommitId) {}

    /// The next blocker that has got out of the way. Any other call can free some.
    fn poll_freed(&mut self) -> Option<Timestamp> {
        None
    }

    /// What to send with a pull of `key`. It holds for the latest version and for all earlier ones.
    fn dependencies(&self, _key: &[u8]) -> Option<Dependencies> {
        None
    }
}
