//! The history checker, and scenarios in virtual time.

mod catch_up;
mod cells;
mod clock;
mod experiments;
mod expiry;
mod faults;
mod harness;
mod history;
mod lossy;
mod overload;
mod quiet;
mod reexecution;
mod rollback;
mod storm;
