//! The gateway as a Redis client sees it: raw sockets, and a real server in the process.

mod access;
mod commands;
mod failures;
mod harness;
mod listing;
mod notifications;
mod transactions;
