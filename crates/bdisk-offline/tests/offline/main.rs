//! Workspaces against a real server.

mod harness;
mod leases;
mod queue;
mod reexecution;
mod stages;
mod storage;
