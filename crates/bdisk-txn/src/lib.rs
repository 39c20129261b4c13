//! Concurrency control: a module a protocol, each with its server half and its agent half, and leases.
//! Internal to bdisk.
//!
//! The server knows a protocol only as a [`Certifier`], and the agent only as a [`Validator`]. Neither half does
//! I/O or reads a clock, so an experiment can drive them without the rest. `docs/reference/protocols.md` describes
//! each.

mod certifier;
pub mod dependency;
mod footprint;
mod graph;
mod history;
pub mod lease;
mod mvt;
mod occ;
mod protocol;
mod pv;
pub mod pvto;
mod rules;
mod sequencer;
mod settings;
mod spans;
mod to;
mod validator;
mod verdict;

pub use certifier::{Certifier, NotAccepted, Placed, Wait};
pub use footprint::Observation;
pub use protocol::Protocol;
pub use rules::Provenance;
pub use sequencer::Sequencer;
pub use settings::{Case, Dating, Level, Options, Settings};
pub use validator::Validator;
pub use verdict::{Doomed, Finish};
