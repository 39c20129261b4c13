//! A server's host: its driver, and what can happen to it.

use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_server::TicketInfo;
use bdisk_server::core::Core;
use bdisk_server::store::{Batch, StoreRequest};
use bdisk_wire::block::Run;
use bdisk_wire::uplink::{Reply, Request, Tagged, Welcome};
use bdisk_wire::{Time, decode, encode};

use super::direct::TICKET;
use super::uplink::{ToAgent, ToServer};
use super::{
    AtServer, BROADCAST_KEY, Disk, Due, Event, KEY_GENERATION, Responder, SIGNING_SEED, START,
    Server, World, duration_in,
};

pub(super) struct Host {
    pub(super) schedule: Schedule,
    pub(super) core: Option<Core<Responder>>,
    starts: u64,
    /// How far its clock is behind the true time.
    pub(super) clock_lag_us: i64,
    pub(super) paused_until: Time,
    wake_at: Option<Time>,
    pub(super) unsynced: Option<Batch>,
    /// The next sync fails; whether its batch reaches the disk all the same.
    pub(super) failure: Option<bool>,
}

impl Host {
    pub(super) fn new(schedule: Schedule, clock_lag: Duration) -> Self {
        Self {
            schedule,
            core: None,
            starts: 0,
            clock_lag_us: clock_lag.as_micros() as i64,
            paused_until: START,
            wake_at: None,
            unsynced: None,
            failure: None,
        }
    }
}

/// Where there are several cells, "the server" is the one that began the last term.
impl<T> World<T> {
    /// The server, if it runs.
    pub fn server(&self) -> Option<&Core<Responder>> {
        self.cell(self.leader())
    }

    /// The server of a cell, if it runs.
    pub fn cell(&self, cell: usize) -> Option<&Core<Responder>> {
        self.hosts[cell].core.as_ref()
    }

    /// How many cells there are.
    pub fn cells(&self) -> usize {
        self.hosts.len()
    }

    /// What is durable.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Whether a batch is on its way to the disk.
    pub fn is_syncing(&self) -> bool {
        self.hosts[self.leader()].unsynced.as_ref().is_some_and(|batch| !batch.is_empty())
    }

    pub(super) fn server_of(&self, cell: usize) -> Server {
        Server { cell, start: self.hosts[cell].starts }
    }

    pub(super) fn clock_of(&self, cell: usize) -> Time {
        self.now().shifted(-self.hosts[cell].clock_lag_us)
    }

    /// What the server's clock says.
    pub fn server_clock(&self) -> Time {
        self.clock_of(self.leader())
    }

    pub(super) fn next_run(&mut self) -> Run {
        self.runs += 1;
        Run {
            signing_seed: SIGNING_SEED,
            protocol: self.setup.protocol as u8,
            epoch: self.disk.epoch().on_the_wire,
            number: self.runs,
            salt: self.rng.u64(..).to_be_bytes(),
            lineage: self.disk.lineage(),
        }
    }

    /// The run of a server that begins to take the commits.
    pub(super) fn next_term(&mut self) -> Run {
        self.disk.begin_term(self.rng.u64(..).to_be_bytes(), self.runs + 1);
        self.next_run()
    }

    /// Starts every server that does not run, from the disk.
    pub fn start_server(&mut self) {
        for cell in 0..self.cells() {
            if self.cell(cell).is_some() {
                continue;
            }
            self.hosts[cell].starts += 1;
            self.disk.reveal(self.now(), self.disk.last().position);
            let run = if self.shared.is_some() { self.next_run() } else { self.next_term() };
            let clock = self.clock_of(cell);
            let schedule = self.hosts[cell].schedule.clone();
            let mut core = match self.shared {
                Some(_) => Core::follower(clock, &run, schedule, self.load(cell)),
                None => {
                    Core::new(clock, &run, schedule, self.disk.recovered(), self.disk.all_rows())
                }
            };
            if self.setup.encrypted {
                core.encrypt(KEY_GENERATION, &BROADCAST_KEY);
            }
            self.hosts[cell].core = Some(core);
            self.wake_server(cell, self.now());
        }
    }

    /// Kills the server. A batch that it was syncing reaches the disk or not. Agents notice within their link's
    /// lateness.
    pub fn crash_server(&mut self, keep_unsynced: bool) {
        self.crash_cell(self.leader(), keep_unsynced);
    }

    /// As [`crash_server`](Self::crash_server), for any cell.
    pub fn crash_cell(&mut self, cell: usize, keep_unsynced: bool) {
        if let Some(batch) = self.hosts[cell].unsynced.take().filter(|_| keep_unsynced) {
            match self.shared {
                Some(_) => _ = self.write_fenced(cell, &batch),
                None => self.disk.write(&batch),
            }
        }
        let host = &mut self.hosts[cell];
        (host.core, host.wake_at, host.failure, host.paused_until) = (None, None, None, START);
        self.leave_store(cell);
        self.hang_up(cell);
    }

    /// Kills the server and sets its clock back, which a running one would not follow.
    pub fn set_clock_back(&mut self, by: Duration) {
        self.crash_server(false);
        let leader = self.leader();
        self.hosts[leader].clock_lag_us += by.as_micros() as i64;
    }

    /// Sets the server's clock forward, which a running one follows.
    pub fn set_clock_forward(&mut self, by: Duration) {
        let leader = self.leader();
        self.hosts[leader].clock_lag_us -= by.as_micros() as i64;
        self.hosts[leader].core.iter_mut().for_each(|core| core.handle_clock_step(by));
    }

    /// Tells a cell's server to take no more commits, and to report and seal the rest.
    pub fn close_cell(&mut self, cell: usize) {
        self.hosts[cell].core.iter_mut().for_each(Core::close);
    }

    /// Kills every server, and replaces the disk by a backup that lacks the last `lost` commits.
    pub fn restore(&mut self, lost: usize) {
        (0..self.cells()).for_each(|cell| self.crash_cell(cell, false));
        self.disk.restore(lost);
        self.runs = 0;
        self.shared.iter_mut().for_each(|store| store.restore(&self.disk));
    }

    /// Kills every server, and rolls the store back to a copy that lacks the last `lost` commits. The numbers of
    /// runs go back with it if `reuse_runs`.
    pub fn roll_back(&mut self, lost: usize, reuse_runs: bool) {
        (0..self.cells()).for_each(|cell| self.crash_cell(cell, false));
        let runs = self.disk.roll_back(lost);
        if reuse_runs {
            self.runs = runs;
        }
        // Agents are told apart by their terms, so no cell may air the copy under one that the lost history had.
        self.next_term();
        self.shared.iter_mut().for_each(|store| store.restore(&self.disk));
    }

    /// Stops the server's process. Its inputs wait.
    pub fn pause_server(&mut self, until: Time) {
        let leader = self.leader();
        self.hosts[leader].paused_until = self.hosts[leader].paused_until.max(until);
    }

    /// Makes the next sync of this run fail. Its batch reaches the disk or not.
    pub fn fail_store(&mut self, keep_batch: bool) {
        let leader = self.leader();
        self.hosts[leader].failure = Some(keep_batch);
    }

    /// Loads another schedule, for this run and later ones.
    pub fn reschedule(&mut self, schedule: Schedule) {
        let (leader, clock) = (self.leader(), self.server_clock());
        self.hosts[leader].schedule = schedule.clone();
        if let Some(core) = &mut self.hosts[leader].core {
            core.reschedule(clock, schedule);
            self.wake_server(leader, self.now());
        }
    }

    fn wake_server(&mut self, cell: usize, at: Time) {
        if self.hosts[cell].wake_at.is_none_or(|planned| at < planned) {
            self.hosts[cell].wake_at = Some(at);
            self.queue.push(at, Due::Server(self.server_of(cell), AtServer::Wake));
        }
    }

    pub(super) fn at_server(&mut self, server: Server, due: AtServer) {
        let (now, cell, is_current) =
            (self.now(), server.cell, server == self.server_of(server.cell));
        let Some(mut core) = self.hosts[cell].core.take_if(|_| is_current) else { return };
        let responder = |via, tag| Responder { via, tag, entry: server };
        match due {
            AtServer::Wake => _ = self.hosts[cell].wake_at.take_if(|at| *at <= now),
            AtServer::Direct(tag, request) => self.admit(&mut core, responder(None, tag), *request),
            AtServer::Job(run, job) => core.handle_job_result(run, job.run(super::direct::Instant)),
            AtServer::Synced => self.finish_sync(&mut core),
            AtServer::Cell(message) => self.at_cell(cell, &mut core, *message),
            AtServer::Uplink(agent, connection, ToServer::Hello) => {
                let welcome = core.welcome(self.clock_of(cell));
                let welcome =
                    Welcome { key_generation: KEY_GENERATION, key: BROADCAST_KEY, ..welcome };
                self.send_to_agent(agent, connection, ToAgent::Welcome(now, encode(&welcome)));
            }
            AtServer::Uplink(_, _, ToServer::Request(run, _)) if run != core.run() => {}
            AtServer::Uplink(agent, connection, ToServer::Request(_, bytes)) => {
                let Tagged { tag, body } = decode(&bytes).expect("the agent's request decodes");
                self.admit(&mut core, responder(Some((agent, connection)), tag), body);
            }
        }
        self.drain(cell, &mut core);
        self.hosts[cell].core = Some(core);
    }

    fn finish_sync(&mut self, core: &mut Core<Responder>) {
        let (now, host) = (self.queue.now(), &mut self.hosts[0]);
        let batch = host.unsynced.take().expect("a sync was begun");
        if host.failure != Some(false) {
            self.disk.write(&batch);
        }
        if host.failure.is_some() {
            core.handle_store_failure("the disk has failed".into());
        } else {
            core.handle_stored(now.shifted(-host.clock_lag_us), batch);
        }
    }

    fn admit(&mut self, core: &mut Core<Responder>, responder: Responder, request: Request) {
        if request.is_for_leader() && !core.is_leading() {
            self.forward(responder, request);
        } else {
            self.dispatch(responder.entry.cell, core, responder, request);
        }
    }

    pub(super) fn dispatch(
        &mut self,
        cell: usize,
        core: &mut Core<Responder>,
        responder: Responder,
        request: Request,
    ) {
        let (name, write) = (TICKET.into(), vec![String::new()]);
        let ticket = TicketInfo { name, admin: false, write, lease: true };
        if let Some((responder, reply)) =
            core.handle_request(self.clock_of(cell), responder, &ticket, request)
        {
            self.answer(cell, responder, reply);
        }
    }

    pub(super) fn answer(&mut self, cell: usize, responder: Responder, body: Reply) {
        if cell != responder.entry.cell {
            return self.pass_back(responder, body);
        }
        let Some((agent, connection)) = responder.via else {
            return self.events.push_back(Event::Direct(responder.tag, body));
        };
        let reply = Tagged { tag: responder.tag, body };
        self.send_to_agent(agent, connection, ToAgent::Reply(encode(&reply)));
        self.events.push_back(Event::Answered(agent, reply.body));
    }

    fn drain(&mut self, cell: usize, core: &mut Core<Responder>) {
        let (now, clock, server) = (self.now(), self.clock_of(cell), self.server_of(cell));
        match core.poll_store_request(clock) {
            Some(StoreRequest::Write(batch)) => {
                self.hosts[cell].unsynced = Some(batch);
                let synced_at = now + duration_in(&mut self.rng, self.setup.sync_time.clone());
                let due = match self.shared {
                    Some(_) => Due::Store(server, None),
                    None => Due::Server(server, AtServer::Synced),
                };
                self.queue.push(synced_at, due);
            }
            Some(StoreRequest::ReadLog(read)) => {
                self.queue.push(self.after_backbone(), Due::Store(server, Some(read)))
            }
            None => {}
        }
        self.start_jobs(server, core);
        while let Some(transmit) = core.poll_transmit(clock) {
            for datagram in transmit.datagrams.chunks(transmit.datagram_len) {
                self.multicast(cell, datagram.to_vec());
            }
        }
        self.disk.reveal(now, core.acknowledged());
        while let Some((responder, reply)) = core.poll_reply() {
            self.answer(cell, responder, reply);
        }
        let pause = core.next_deadline(clock).since(clock).max(Duration::from_micros(1));
        self.wake_server(cell, now + pause);
    }
}
