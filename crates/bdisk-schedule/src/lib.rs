//! Internal to bdisk: broadcast schedules, programs and their planner.
//!
//! A [`Schedule`] is the file that an operator writes: it puts every key on a [`Disk`] with a
//! relative speed. A [`Rotation`] interleaves those disks on the air. Given how often each key is
//! read, [`plan::plan`] writes a schedule, and a [`Program`] says how long readers wait under one.

mod disks;
pub mod plan;
mod program;
mod rotation;
mod schedule;
mod setting;
mod workload;

pub use disks::{Adaptive, Disk, MAX_DISKS, MAX_SPEED};
pub use program::{DiskLoad, Program, Slot, Waits};
pub use rotation::Rotation;
pub use schedule::{Reports, Schedule};
