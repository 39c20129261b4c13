//! The gateway's own bounds. Those of keys, values and transactions are the uplink's.

use std::time::Duration;

use bdisk_wire::limits::MESSAGE_BYTES;

/// Connections at one time, unless configured.
pub(crate) const CLIENTS: usize = 10_000;
/// An inline request, or a line that gives a length.
pub(crate) const LINE_BYTES: usize = 64 << 10;
/// The arguments of one request, and of all the requests of one MULTI block.
pub(crate) const ARGUMENTS: usize = 100_000;
/// Their bytes.
pub(crate) const REQUEST_BYTES: usize = MESSAGE_BYTES;
/// One reply, and also the unsent replies at which a connection is no longer read. Clients send a whole pipeline
/// before they read any of it, so this cannot be small.
pub(crate) const OUTPUT_BYTES: usize = 128 << 20;
/// How long a client that is no longer read may itself read nothing.
pub(crate) const STALL: Duration = Duration::from_secs(60);

/// The arguments of a request before AUTH.
pub(crate) const UNAUTHENTICATED_ARGUMENTS: usize = 10;
/// Their bytes, and the unsent replies.
pub(crate) const UNAUTHENTICATED_BYTES: usize = 16 << 10;
/// How long a client may stay without AUTH.
pub(crate) const UNAUTHENTICATED_TIME: Duration = Duration::from_secs(60);

/// Notifications that wait for one subscriber. Past that it is disconnected.
pub(crate) const MAILBOX_BYTES: usize = 32 << 20;
/// The channels and patterns of one connection.
pub(crate) const SUBSCRIPTIONS: usize = 10_000;
/// A channel, a pattern or a client's name: the longest key, escaped, and what goes before it.
pub(crate) const NAME_BYTES: usize = 4 << 10;
/// Prefixes that are followed for subscribers. Each mirror counts as one.
pub(crate) const FEEDS: usize = 256;
/// SCAN cursors that are remembered.
pub(crate) const CURSORS: usize = 16_384;

/// The capacity that a connection's buffers keep after something large has passed through.
pub(crate) const IDLE_BUFFER_BYTES: usize = 64 << 10;
/// The writes of one connection that wait for their commits. Its next request is read once they are answered.
pub(crate) const PIPELINED_WRITES: usize = 1024;
