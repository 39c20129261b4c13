//! Internal to bdisk: the deterministic simulator and the history checker.

pub mod history;
