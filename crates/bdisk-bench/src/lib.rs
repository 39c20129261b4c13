//! Benchmarks beside Redis and NATS. Internal to bdisk: nothing here is a stable interface.
//!
//! Each starts the real server and its peer on loopback, checks that the data arrived, and reports ratios from one
//! run. They read `/proc`, so they need Linux. `docs/reference/performance.md` has the methods and the figures.

mod benches;
mod data;
mod process;
mod rig;
mod row;
mod servers;

pub use benches::Bench;
pub use rig::Options;
pub use row::Row;
