//! The server's core with a store and a clock that a target moves by hand.

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_server::TicketInfo;
use bdisk_server::core::Core;
use bdisk_server::store::{Batch, StoreRequest};
use bdisk_wire::Time;
use bdisk_wire::block::{Dropped, Shard, Unpacker, Verifier};
use bdisk_wire::uplink::{Reply, Request, Tagged};

use crate::{Input, PUBLIC_KEY};

/// Each responder is the tag of its request.
pub struct Server {
    pub core: Core<u64>,
    pub now: Time,
    storing: Option<Batch>,
    replies: VecDeque<(u64, Reply)>,
    verifier: Verifier,
    unpacker: Unpacker,
}

impl Server {
    /// An empty database, with a protocol and a schedule that `input` chooses.
    pub fn new(input: &mut Input) -> Self {
        let mut schedule = Schedule::default();
        // A low rate, or the targets would spend their time on pages that they have heard before.
        (schedule.rate_bps, schedule.invalidate_only) = (100_000, input.byte() % 2 == 1);
        let (now, run) = (Time(0), input.run());
        Self {
            core: Core::new(now, &run, schedule, Default::default(), Vec::new()),
            now,
            storing: None,
            replies: VecDeque::new(),
            verifier: Verifier::new(*PUBLIC_KEY),
            unpacker: Unpacker::default(),
        }
    }

    /// Takes a request of an online agent.
    pub fn request(&mut self, tag: u64, request: Request) {
        let ticket =
            TicketInfo { name: "online".into(), admin: true, write: Vec::new(), lease: false };
        if !matches!(request, Request::Offline(_)) {
            self.request_with(&ticket, tag, request);
        }
    }

    pub fn request_with(&mut self, ticket: &TicketInfo, tag: u64, request: Request) {
        self.replies.extend(self.core.handle_request(self.now, tag, ticket, request));
    }

    /// Begins to store the next batch if there is one, and gives the next reply.
    pub fn poll_reply(&mut self) -> Option<Tagged<Reply>> {
        if let Some(StoreRequest::Write(batch)) = self.core.poll_store_request(self.now) {
            self.storing = Some(batch);
        }
        let (tag, body) = self.replies.pop_front().or_else(|| self.core.poll_reply())?;
        Some(Tagged { tag, body })
    }

    pub fn finish_storing(&mut self) {
        if let Some(batch) = self.storing.take() {
            self.core.handle_stored(self.now, batch);
        }
    }

    /// Lets time pass, and gives `hear` what is aired then. All of it must decode.
    pub fn pass(&mut self, time: Duration, mut hear: impl FnMut(Shard)) {
        self.now = self.now + time;
        while let Some(transmit) = self.core.poll_transmit(self.now) {
            for datagram in transmit.datagrams.chunks(transmit.datagram_len) {
                let shard = self.verifier.open(datagram).unwrap();
                assert_ne!(self.unpacker.push(&shard, &mut Vec::new()), Err(Dropped::Malformed));
                hear(shard);
            }
        }
    }
}
