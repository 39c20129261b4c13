//! What can be chosen about either half. A protocol ignores what does not concern it.

use std::time::Duration;

use bdisk_wire::Timestamp;

/// The settings of a [`Certifier`](crate::Certifier).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// How long a commit stays open for others to be ordered before it. With [`Duration::MAX`], only the bound on
    /// memory moves the seal.
    pub seal_lag: Duration,
    /// Where in its interval a commit is dated.
    pub dating: Dating,
    /// How many writes a dependency list names.
    pub window: usize,
    /// How many committed versions of a key may wait for termination.
    pub case: Case,
    /// How long a transaction with locks may keep others waiting.
    pub lock_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            seal_lag: Duration::from_millis(10),
            dating: Dating::Sparse,
            window: 32,
            case: Case::Several,
            lock_timeout: Duration::from_secs(2),
        }
    }
}

/// Where timestamp ordering dates a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dating {
    /// At the clock, or halfway through an interval that has an upper bound.
    Sparse,
    /// Just above the lower bound, as in the paper. That leaves no room before it.
    Epsilon,
}

/// The two cases of MV-T.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Case {
    /// Case 1: a writer waits until the key's last writer has terminated.
    One,
    /// Case 2: a writer waits only until that one has committed.
    Several,
}

/// What a read-only transaction is promised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// It has a place in the one serial order of all transactions.
    #[default]
    Serializable,
    /// It is serializable with the updates, but two such readers may see two independent updates in opposite
    /// orders. It conflicts less often under the `dependency` protocol; the others make it serializable.
    UpdateConsistent,
}

/// The settings of a [`Validator`](crate::Validator).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// The newest timestamp that its handle has read or committed. The transaction is ordered after it.
    pub floor: Timestamp,
    /// What it is promised if it writes nothing.
    pub level: Level,
    /// Whether it can ask the server to commit it.
    pub may_ask: bool,
    /// Whether it may come to write.
    pub may_write: bool,
    /// Sends it to the server even if it writes nothing, as the papers that have no seal must.
    pub always_ask: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            floor: Timestamp::ZERO,
            level: Level::Serializable,
            may_ask: true,
            may_write: true,
            always_ask: false,
        }
    }
}
