//! Virtual uplinks. As on TCP, each direction keeps its order, and what was sent may outlive the connection.

use std::time::Duration;

use bdisk_agent_core::{Error, ErrorKind};
use bdisk_wire::uplink::{Reply, Tagged, Welcome};
use bdisk_wire::{Time, decode, encode};

use super::{AgentId, AtAgent, AtServer, Due, Node, Server, World, duration_in, happens};

const RECONNECT_PAUSE: std::ops::Range<Duration> =
    Duration::from_millis(1)..Duration::from_millis(40);
/// How long TCP takes to give up on a peer that has vanished.
const PEER_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum ToServer {
    Hello,
    /// With the run in which its connection was greeted.
    Request(u32, Vec<u8>),
}

pub(super) enum ToAgent {
    /// With the true time at which it was made.
    Welcome(Time, Vec<u8>),
    Reply(Vec<u8>),
    Reset,
}

pub(super) struct Connection {
    number: u64,
    server: Server,
    asked_at: Time,
    /// The server's run, once it has greeted.
    run: Option<u32>,
    salt: [u8; 8],
    /// Nothing more arrives before these times.
    requests_from: Time,
    replies_from: Time,
}

impl<T> World<T> {
    /// The bytes of all requests that agents have sent, without framing or TLS.
    pub fn uplink_bytes(&self) -> usize {
        self.agents.iter().map(|node| node.uplink_bytes).sum()
    }

    /// Holds up the requests that an agent sends from now on. Its next connection is not affected.
    pub fn stall_requests(&mut self, id: AgentId, until: Time) {
        if let Some(connection) = &mut self.agents[id.0].connection {
            connection.requests_from = connection.requests_from.max(until);
        }
    }

    /// Holds up the answers that an agent is sent from now on. Its next connection is not affected.
    pub fn stall_replies(&mut self, id: AgentId, until: Time) {
        if let Some(connection) = &mut self.agents[id.0].connection {
            connection.replies_from = connection.replies_from.max(until);
        }
    }

    /// Breaks an agent's connection. Answers on their way are lost; requests on their way still arrive.
    pub fn break_connection(&mut self, id: AgentId, at: Time) {
        if let Some(connection) = &self.agents[id.0].connection {
            let reset = AtAgent::Uplink(connection.number, ToAgent::Reset);
            self.queue.push(at, Due::Agent(id, reset));
        }
    }

    /// Ends the connections to a cell, and those that lead to it through another. Agents notice within their
    /// link's lateness.
    pub(super) fn hang_up(&mut self, cell: usize) {
        for id in (0..self.agents.len()).map(AgentId) {
            let Node { link, connection, .. } = &self.agents[id.0];
            let entry = connection.as_ref().map(|connection| connection.server.cell);
            let noticed = duration_in(&mut self.rng, link.latency..link.latency + link.lateness);
            if entry.is_some_and(|entry| entry == cell || self.leader_of(entry) == Some(cell)) {
                self.break_connection(id, self.now() + noticed);
            }
        }
    }

    /// Takes an agent out of the range of every cell but one. It is not told.
    pub fn carry(&mut self, id: AgentId, cell: usize) {
        self.agents[id.0].link.only_cell = Some(cell);
        if self.agents[id.0].connection.as_ref().is_some_and(|c| c.server.cell != cell) {
            self.stall_replies(id, Time(u64::MAX));
            self.stall_requests(id, self.now() + self.agents[id.0].link.lateness);
            self.break_connection(id, self.now() + PEER_TIMEOUT);
        }
    }

    /// What the agent's driver does after any call.
    pub(super) fn serve_uplink(&mut self, id: AgentId) {
        let (now, node) = (self.queue.now(), &mut self.agents[id.0]);
        let clock = node.clock(now);
        node.connection.take_if(|connection| {
            connection.server.cell != node.core.cell()
                || connection.run.is_some() && !node.core.is_connected()
        });
        if node.connection.is_none() && now >= node.reconnect_at && node.core.wants_uplink(clock) {
            self.connect(id);
        }
        while let Some(request) = self.agents[id.0].core.poll_request(clock) {
            let link = &self.agents[id.0].link;
            if happens(&mut self.rng, link.breakage) {
                let lateness = duration_in(&mut self.rng, Duration::ZERO..link.lateness);
                self.stall_requests(id, now + lateness);
                self.break_connection(id, now);
            }
            let bytes = encode(&request);
            self.agents[id.0].uplink_bytes += bytes.len();
            let run = self.agents[id.0].connection.as_ref().and_then(|connection| connection.run);
            self.send_to_server(id, ToServer::Request(run.expect("it is connected"), bytes));
        }

        let node = &mut self.agents[id.0];
        node.wake_check.collect(&mut node.core);
        let is_connecting = node.connection.as_ref().is_some_and(|c| c.run.is_none());
        if let Some(deadline) = node.core.uplink_deadline().filter(|_| !is_connecting) {
            let earliest = if node.connection.is_some() { now } else { node.reconnect_at };
            let at = earliest.max(now + deadline.since(clock));
            if node.wake_at.is_none_or(|planned| at < planned) {
                node.wake_at = Some(at);
                self.queue.push(at, Due::Agent(id, AtAgent::Wake));
            }
        }
    }

    fn connect(&mut self, id: AgentId) {
        let server = self.server_of(self.agents[id.0].core.cell());
        let (now, node) = (self.queue.now(), &mut self.agents[id.0]);
        node.connections += 1;
        node.connection = Some(Connection {
            number: node.connections,
            server,
            asked_at: node.clock(now),
            run: None,
            salt: [0; 8],
            requests_from: now,
            replies_from: now,
        });
        let is_unreachable = now < node.link.unreachable_until || !node.link.reaches(server.cell);
        if is_unreachable || self.cell(server.cell).is_none() {
            let refused_at = now + 2 * self.agents[id.0].link.latency;
            self.break_connection(id, refused_at);
        } else {
            self.send_to_server(id, ToServer::Hello);
        }
    }

    fn send_to_server(&mut self, id: AgentId, message: ToServer) {
        let node = &mut self.agents[id.0];
        let connection = node.connection.as_mut().expect("only a connected agent sends");
        connection.requests_from =
            connection.requests_from.max(self.queue.now() + node.link.latency);
        let arrival = AtServer::Uplink(id, connection.number, message);
        self.queue.push(connection.requests_from, Due::Server(connection.server, arrival));
    }

    pub(super) fn send_to_agent(&mut self, id: AgentId, number: u64, message: ToAgent) {
        let node = &mut self.agents[id.0];
        let Some(connection) = node.connection.as_mut().filter(|c| c.number == number) else {
            return;
        };
        connection.replies_from = connection.replies_from.max(self.queue.now() + node.link.latency);
        self.queue.push(connection.replies_from, Due::Agent(id, AtAgent::Uplink(number, message)));
    }

    pub(super) fn receive(&mut self, id: AgentId, number: u64, message: ToAgent) {
        let (now, node) = (self.queue.now(), &mut self.agents[id.0]);
        let clock = node.clock(now);
        let Some(connection) = node.connection.as_mut().filter(|c| c.number == number) else {
            return;
        };
        match message {
            ToAgent::Welcome(made_at, bytes) => {
                let welcome: Welcome = decode(&bytes).expect("the welcome decodes");
                (connection.run, connection.salt) =
                    (Some(welcome.run), welcome.salt.unwrap_or_default());
                node.core.handle_welcome(clock, connection.asked_at, &welcome);
                if node.core.is_connected() {
                    let clock = (welcome.salt.unwrap_or_default(), made_at.minus(welcome.time));
                    node.note_delay(clock, now.since(made_at));
                }
                node.reconnect_at = now + RECONNECT_PAUSE.start;
            }
            ToAgent::Reply(bytes) => {
                let reply: Tagged<Reply> = decode(&bytes).expect("the server's reply decodes");
                if let Reply::Page(page) | Reply::PageWithDependencies(page, _) = &reply.body {
                    let (salt, lag_us) =
                        (connection.salt, self.hosts[connection.server.cell].clock_lag_us);
                    node.note_delay((salt, lag_us), now.since(page.stamp.time.shifted(lag_us)));
                }
                node.core.handle_reply(clock, reply);
            }
            ToAgent::Reset => {
                node.connection = None;
                node.reconnect_at = now + duration_in(&mut self.rng, RECONNECT_PAUSE);
                let error = Error::new(ErrorKind::Network, "the connection was reset");
                node.core.handle_disconnect(clock, &error);
            }
        }
        self.had_input(id);
    }
}
