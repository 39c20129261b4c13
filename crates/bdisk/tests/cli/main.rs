//! The `bdisk` command as scripts see it: real processes, on groups and ports of their own.

#![cfg(unix)]

mod check;
mod demo;
mod doctor;
mod harness;
mod http;
mod import_plan;
mod lifecycle;
mod schedule;
mod security;
mod swarm;
