//! What `docs/reference/security.md` promises, against servers that each test starts for itself.

mod broadcast;
mod limits;
mod peer;
mod replays;
mod tap;
mod tickets;
