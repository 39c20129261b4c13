//! The `bdisk` command as scripts see it: real processes, on groups and ports of their own.

#![cfg(unix)]

mod backup;
mod cells;
mod check;
mod demo;
mod doctor;
mod durability;
mod golden;
mod harness;
mod http;
mod import;
mod import_plan;
mod keys;
mod lifecycle;
mod offline;
mod redis;
mod repair;
mod schedule;
mod security;
mod shell;
mod sim;
mod swarm;
mod tickets;
mod trace;
mod watch;
