//! Internal to bdisk: capture files of the broadcast.
//!
//! ```text
//! file → packets → UDP payloads → datagrams → shards → what was on the air
//!        └────────── Reader ──────────────┘   ShardExtractor   inspect
//! ```
//!
//! A trace is pcap or pcapng and has no format of its own: its version is the wire version in its datagrams.
//! Everything here streams, so memory does not grow with the length of a trace.

mod capture;
mod error;
mod extractor;
mod frame;
pub mod inspect;
mod reader;
mod split;
mod writer;

pub use error::Error;
pub use extractor::{Refused, ShardExtractor};
pub use reader::{Datagram, Flaws, Reader};
pub use writer::{Writer, is_recording};
