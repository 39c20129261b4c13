//! The three orders of a database (commit order, serial order and time), and the name of a commit.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::crypto::digest;

/// A place in commit order: how many commits there have been. A report's number is that of its last commit.
///
/// It is stored with the data and nothing is aired before it is stored, so a restart never reuses one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub u64);

impl Position {
    /// The position of the next commit. No database reaches the last, but a message can name it.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// A place in serial order, which differs from commit order when an update is dated back.
///
/// Timestamps are sparse integers from a logical clock. Zero precedes every write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Before every write.
    pub const ZERO: Self = Self(0);
    /// After every write.
    pub const MAX: Self = Self(u64::MAX);
}

/// Microseconds since the Unix epoch, on a clock that never goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    /// How long after `earlier` this is; zero if it is not after.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// How many microseconds this is after `other`; negative if it is before.
    pub fn minus(self, other: Self) -> i64 {
        (i128::from(self.0) - i128::from(other.0)).clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }

    /// This time, later or earlier by so many microseconds.
    pub fn shifted(self, micros: i64) -> Self {
        Self(self.0.saturating_add_signed(micros))
    }
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

/// Names one attempt to commit, so that sending it twice applies it once.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct CommitId(pub [u8; 12]);

impl CommitId {
    /// The `sequence`th id of an agent. Ids are aired, so the next must not be guessable: another writer could
    /// claim it, and the commit would pass for a duplicate.
    pub fn derive(secret: &[u8; 32], sequence: u64) -> Self {
        let hash = digest(&[secret, &sequence.to_be_bytes()]);
        Self(std::array::from_fn(|i| hash[i]))
    }
}
