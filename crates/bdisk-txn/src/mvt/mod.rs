//! Multiversion transactions (Madria, Baseer, Kumar and Bhowmick): locks at the server, ordered by timestamp.
//!
//! A transaction gets its timestamp with its first lock, and reads the versions before it. It waits only for older
//! transactions and is rejected where it comes too late for a younger one, so there is no deadlock. Its writes can
//! be read once it *commits*. It *terminates* when it is durable and all older ones have ended, which is the seal.

mod certifier;
mod locks;
mod rules;

pub(crate) use self::certifier::Certifier;
pub(crate) use self::rules::Rules;
