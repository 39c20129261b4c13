//! Capture files, made up of real signed blocks and hand-built frames.

mod formats;
mod golden;
mod harness;
mod hostile;
mod inspect;
mod joined;
