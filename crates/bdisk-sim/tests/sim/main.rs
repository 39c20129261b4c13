//! The history checker, and scenarios in virtual time.

mod experiments;
mod clock;
mod faults;
mod harness;
mod history;
mod lossy;
mod overload;
mod storm;
