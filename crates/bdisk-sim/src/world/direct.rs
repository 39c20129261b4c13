//! Requests that no agent core makes, such as those of an offline agent. Their sender models its own network.

use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_server::core::{Core, JobHost};
use bdisk_wire::uplink::Request;
use bdisk_wire::{Blob, Position, Span, decode, encode};

use super::{AtServer, Due, Responder, Server, World, duration_in};

/// How long the server's threads take over the steps of a transaction.
const JOB_TIME: std::ops::Range<Duration> = Duration::ZERO..Duration::from_millis(5);

pub(super) const TICKET: &str = "offline";

/// A job runs in no virtual time, so it reads only what the core gave it, and is given more if it needs that.
pub(super) struct Instant;

impl JobHost for Instant {
    fn read(&self, _: &Span) -> Option<(Position, BTreeMap<Blob, Blob>)> {
        None
    }

    fn interruption(&self) -> Option<String> {
        None
    }
}

impl<T> World<T> {
    /// Sends a request that arrives after `delay` at any cell, if its server runs then. Its answer is an
    /// [`Event::Direct`](super::Event::Direct) with this tag.
    pub fn send_direct(&mut self, delay: Duration, tag: u64, request: &Request) {
        let request = decode(&encode(request)).expect("the request decodes");
        let cell = if self.shared.is_some() { self.rng.usize(..self.cells()) } else { 0 };
        self.queue.push(self.now() + delay, Due::Direct(cell, tag, Box::new(request)));
    }

    pub(super) fn start_jobs(&mut self, server: Server, core: &mut Core<Responder>) {
        while let Some(job) = core.poll_job() {
            let done_at = self.now() + duration_in(&mut self.rng, JOB_TIME);
            self.queue.push(done_at, Due::Server(server, AtServer::Job(core.run(), Box::new(job))));
        }
    }
}
