//! Replies on their way out of the core.

use std::collections::VecDeque;

use bdisk_wire::uplink::Reply;

/// Replies in the order in which they were decided, each with the driver's responder.
pub(super) type Replies<T> = VecDeque<(T, Reply)>;
