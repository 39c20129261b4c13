//! The servers under test, each a process of its own.

mod ours;
mod pubsub;
mod redis;

pub(crate) use ours::{Ours, SHARED_SOCKETS};
pub(crate) use pubsub::PubSub;
pub(crate) use redis::{Client, Redis, RedisBenchmark};
