//! Concurrency control: a module a protocol, each with its server half and its agent half. Internal to bdisk.

pub mod pvto;

use std::time::Duration;

use bdisk_wire::uplink::{Commit, Conflict, Point};
use bdisk_wire::{Position, Time, Timestamp};

/// A concurrency-control protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Partial validation with timestamp ordering.
    #[default]
    Pvto,
}

impl Protocol {
    /// Every protocol, each at the index that is its number on the wire.
    pub const ALL: [Self; 1] = [Self::Pvto];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pvto => "pvto",
        }
    }

    /// The protocol with this number on the wire.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// The server half, for a database whose last commit and newest timestamp are at `start`.
    pub fn certifier(self, start: Point, seal_lag: Duration) -> Box<dyn Certifier> {
        match self {
            Self::Pvto => Box::new(pvto::Certifier::new(start, seal_lag)),
        }
    }
}

impl std::str::FromStr for Protocol {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name)).ok_or_else(
            || format!("no such protocol; choose one of: {}", Self::ALL.map(Self::name).join(", ")),
        )
    }
}

/// The server half of a protocol: it gives transactions their place in the serial order.
pub trait Certifier: Send {
    /// Dates a commit that would take `position`, or rejects it.
    ///
    /// A rejection must be final: the same commit, certified later, is rejected again. Otherwise a delayed copy
    /// could be applied after its agent has run the transaction anew.
    fn certify(
        &mut self,
        now: Time,
        commit: &Commit,
        position: Position,
    ) -> Result<Timestamp, Conflict>;

    /// Promises that every later commit is dated above the timestamp returned.
    fn seal(&mut self, now: Time) -> Timestamp;

    /// Changes how long a commit stays open for others to be dated before it.
    fn set_seal_lag(&mut self, seal_lag: Duration);
}
