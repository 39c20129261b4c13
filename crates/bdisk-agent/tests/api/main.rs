//! The library against a real server, over loopback multicast.

mod anomalies;
mod basics;
mod cache;
mod carousel;
mod gaps;
mod harness;
mod protocols;
mod pvto;
mod replica_file;
mod security;
mod watch;
