//! The list of protocols, and the one place that tells them apart.

use bdisk_wire::uplink::Point;

use crate::rules::Rules;
use crate::{Certifier, Options, Settings, dependency, graph, mvt, occ, pv, pvto, to};

/// A concurrency-control protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Partial validation with timestamp ordering.
    #[default]
    Pvto,
    /// Plain optimistic concurrency control.
    Occ,
    /// Partial validation alone.
    Pv,
    /// Timestamp ordering alone.
    To,
    /// Hwang's serialization graph.
    Sg,
    /// Hwang's sequential order.
    Sq,
    /// Hwang's sequential order, with the graph where that fails.
    Hybrid,
    /// Dependency lists on pulls.
    Dependency,
    /// Multiversion transactions with locks.
    Mvt,
}

impl Protocol {
    /// Every protocol, each at the index that is its number on the wire.
    pub const ALL: [Self; 9] = [
        Self::Pvto,
        Self::Occ,
        Self::Pv,
        Self::To,
        Self::Sg,
        Self::Sq,
        Self::Hybrid,
        Self::Dependency,
        Self::Mvt,
    ];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pvto => "pvto",
            Self::Occ => "occ",
            Self::Pv => "pv",
            Self::To => "to",
            Self::Sg => "sg",
            Self::Sq => "sq",
            Self::Hybrid => "hybrid",
            Self::Dependency => "dependency",
            Self::Mvt => "mvt",
        }
    }

    /// The protocol with this number on the wire.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// The server half, for a database whose last commit and newest timestamp are at `start`.
    pub fn certifier(self, start: Point, settings: &Settings) -> Box<dyn Certifier> {
        match self {
            Self::Pvto | Self::To => Box::new(pvto::Certifier::new(start, settings)),
            Self::Occ | Self::Pv => Box::new(occ::Certifier::new(start)),
            Self::Sg => Box::new(graph::Certifier::<graph::Graph>::new(start, settings)),
            Self::Sq => Box::new(graph::Certifier::<graph::Sequence>::new(start, settings)),
            Self::Hybrid => Box::new(graph::Certifier::<graph::Hybrid>::new(start, settings)),
            Self::Dependency => Box::new(dependency::Certifier::new(start, settings)),
            Self::Mvt => Box::new(mvt::Certifier::new(start, settings)),
        }
    }

    /// The agent half, for one transaction.
    pub(crate) fn rules(self, options: &Options) -> Box<dyn Rules> {
        match self {
            Self::Pvto => Box::new(pvto::Rules::default()),
            Self::Occ => Box::new(occ::Rules),
            Self::Pv => Box::new(pv::Rules),
            Self::To => Box::new(to::Rules),
            Self::Sg | Self::Sq | Self::Hybrid => Box::new(graph::Rules::new(options)),
            Self::Dependency => Box::new(dependency::Rules::new(options)),
            Self::Mvt if options.may_write => Box::new(mvt::Rules::default()),
            // Its timestamps and seal mean what PVTO's do, so a mere reader needs no locks.
            Self::Mvt => Box::new(pvto::Rules::default()),
        }
    }

    /// Whether timestamps are the serial order. If so, every timestamp up to the seal is a consistent snapshot;
    /// if not, only those that were seals are.
    pub fn orders_by_timestamp(self) -> bool {
        !matches!(self, Self::Sg | Self::Sq | Self::Hybrid)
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
