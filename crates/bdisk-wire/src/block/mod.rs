//! Blocks: the unit of signing and of repair.
//!
//! Messages are packed into *shards*. Up to 32 shards, data and Reed-Solomon repair together, form a block, and
//! each travels as one datagram:
//!
//! ```text
//! ┌───────────┬──────────────┬───────────────────┬──────────────────────────────┐
//! │ header 60 │ signature 64 │ proof 20 × 0 to 5 │ shard (+ 16 if encrypted)    │
//! └───────────┴──────────────┴───────────────────┴──────────────────────────────┘
//! ```
//!
//! The signature is over the root of a hash tree of the block's datagrams, and the proof leads from this datagram
//! to that root. So a block costs one signature, yet every datagram proves itself whatever else is lost, and
//! nothing unauthenticated is ever stored.

mod cipher;
mod header;
mod packer;
mod pieces;
mod repair;
mod shard;
mod signer;
mod tree;
mod unpacker;
pub mod unverified;
mod verifier;

pub use header::{Header, Lane};
pub use packer::Packer;
pub use shard::Shard;
pub use signer::{Block, Run, Shape, Signer, public_key};
pub use unpacker::Unpacker;
pub use verifier::Verifier;

/// The most shards in a block.
pub const MAX_SHARDS: usize = 32;
const SIGNATURE_BYTES: usize = 64;

/// Why a datagram changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    /// It belongs to another program or another database.
    Foreign,
    /// It claims to be ours, but does not parse.
    Malformed,
    /// It is in a format or protocol that this build does not know.
    Unsupported,
    /// Its signature is not the server's.
    Forged,
    /// It is authentic, but encrypted with a key that we do not hold.
    NoKey,
    /// It is authentic, but from too long ago.
    Old,
    /// It was heard before.
    Duplicate,
}
