//! The library against a real server, over loopback multicast.

mod basics;
mod harness;
