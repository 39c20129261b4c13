//! Messages to signed datagrams and back. Internal to bdisk: nothing here is a stable interface, but the bytes are.
//!
//! ```text
//! server:  Message → encode → Packer → shards → Signer   → datagrams
//! agent:   Message ←       Unpacker  ← Shard  ← Verifier ← datagram
//! ```
//!
//! `docs/internals/protocol.md` specifies every byte. Nothing here does I/O or reads a clock.

pub mod air;
mod blob;
pub mod block;
mod codec;
mod crypto;
pub mod file;
mod keys;
pub mod limits;
mod lineage;
pub mod offline;
mod order;
mod remote_clock;
pub mod uplink;
mod write;

pub use blob::Blob;
pub use codec::{Malformed, appended, decode, encode, encoded_len};
pub use keys::{Edge, KeyRange, Span, bounds};
pub use lineage::Lineage;
pub use order::{CommitId, Position, Time, Timestamp};
pub use remote_clock::RemoteClock;
