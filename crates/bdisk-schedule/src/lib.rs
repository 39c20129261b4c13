//! Internal to bdisk: broadcast schedules, programs and their planner.
//!
//! A [`Schedule`] is the file that an operator writes: it puts every key on a [`Disk`] with a
//! relative speed. A [`Rotation`] interleaves those disks on the air.

mod disks;
mod rotation;
mod schedule;
mod setting;

pub use disks::{Adaptive, Disk, MAX_DISKS, MAX_SPEED};
pub use rotation::Rotation;
pub use schedule::{Reports, Schedule};
