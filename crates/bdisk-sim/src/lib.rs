//! Internal to bdisk: the deterministic simulator and the history checker.
//!
//! [`world`] runs the real cores under virtual time. [`faults`] puts a workload and a fault plan on it, and has
//! [`oracle`] and [`history`] judge what happened. [`experiments`] measures the protocols, and [`reexecution`]
//! offline work.

mod device;
pub mod experiments;
pub mod faults;
pub mod history;
pub mod oracle;
pub mod reexecution;
pub mod world;
