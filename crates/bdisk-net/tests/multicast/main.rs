//! The faults that operators of multicast meet, on real sockets and links.
#![cfg(target_os = "linux")]

mod buffers;
mod delivery;
mod harness;
mod interfaces;
mod ipv6;
mod recovery;
