//! Virtual multicast.

use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Duration;

use bdisk_wire::Time;
use bdisk_wire::block::{Header, Lane, Shard};

use super::{AgentId, AtAgent, Due, Event, World, duration_in, happens};

pub(super) struct Datagram {
    cell: usize,
    header: Header,
    /// On the true clock.
    signed_at: Time,
    bytes: Vec<u8>,
    /// Verified for the first agent that has a use for it, as when agents share a socket.
    shard: OnceCell<Shard>,
}

impl<T> World<T> {
    pub(super) fn multicast(&mut self, cell: usize, bytes: Vec<u8>) {
        let header = self.verifier.peek(&bytes).expect("the server's datagram parses");
        self.events.push_back(Event::Aired { header, bytes: bytes.len() });
        let signed_at = header.sent_at.shifted(self.hosts[cell].clock_lag_us);
        let datagram = Rc::new(Datagram { cell, header, signed_at, bytes, shard: OnceCell::new() });
        let (now, rng) = (self.queue.now(), &mut self.rng);
        for (index, node) in self.agents.iter_mut().enumerate() {
            let link = &node.link;
            if !link.reaches(cell) || link.drops_pages && header.lane == Lane::Pages {
                continue;
            }
            node.lost_last = happens(rng, link.loss) || node.lost_last && happens(rng, link.burst);
            if node.lost_last || now < link.deaf_until {
                continue;
            }
            let duplicate = happens(rng, link.duplication).then_some(true);
            for is_late in [happens(rng, link.reordering)].into_iter().chain(duplicate) {
                let mut at = now + link.latency + link.queue;
                if is_late {
                    at = at + duration_in(rng, Duration::ZERO..link.lateness);
                }
                let arrival = AtAgent::Datagram(Rc::clone(&datagram));
                self.queue.push(at, Due::Agent(AgentId(index), arrival));
            }
        }
    }

    pub(super) fn hear(&mut self, id: AgentId, datagram: &Datagram) {
        let (now, node) = (self.queue.now(), &mut self.agents[id.0]);
        let (cell, clock) = (datagram.cell, node.clock(now));
        if !node.core.interest(clock, cell).is_some_and(|own| own.covers(&datagram.header)) {
            return;
        }
        let open = || self.verifier.open(&datagram.bytes).expect("the server's datagram verifies");
        node.core.handle_wall_clock(clock, clock.shifted(node.wall_lead_us));
        let dropped = node.core.stats(clock).dropped_old;
        node.core.handle_shard(clock, cell, datagram.shard.get_or_init(open));
        if node.core.cell() == cell && node.core.stats(clock).dropped_old == dropped {
            let Header { salt, sent_at, .. } = datagram.header;
            node.note_delay(
                (salt, datagram.signed_at.minus(sent_at)),
                now.since(datagram.signed_at),
            );
        }
        self.had_input(id);
    }
}
