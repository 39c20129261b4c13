//! Partial validation with timestamp ordering (Lee, Lam, Son and Chan), with a seal.
//!
//! A transaction has an open interval of timestamps. What it reads and writes raises the lower bound; a write by
//! another to something that it read lowers the upper bound. It commits if a timestamp fits between them, which
//! may date it before transactions that committed earlier. The seal limits how far back, and so lets agents commit
//! read-only transactions on their own. `docs/reference/transactions.md` says where this departs from the paper,
//! and why.

mod certifier;
mod rules;

pub use certifier::Certifier;
pub(crate) use rules::Rules;

use bdisk_wire::Timestamp;

/// The timestamp halfway between two others, if any lies between them.
fn between(lower: Timestamp, upper: Timestamp) -> Option<Timestamp> {
    (upper.0.saturating_sub(lower.0) > 1).then(|| Timestamp(lower.0.midpoint(upper.0)))
}
