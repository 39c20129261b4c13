//! Timestamp ordering without partial validation.
//!
//! The server is that of [`pvto`](crate::pvto). The agent leaves an update alone until its end, and sends the
//! lower bound that its reads have raised.

use crate::rules;

pub(crate) struct Rules;

impl rules::Rules for Rules {}
