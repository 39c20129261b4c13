//! The server's host: its driver, and what can happen to it.

use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_server::core::Core;
use bdisk_server::store::Batch;
use bdisk_wire::block::Run;
use bdisk_wire::uplink::{Reply, Request, Tagged, VERSION, Welcome};
use bdisk_wire::{Time, decode, encode};

use super::uplink::{ToAgent, ToServer};
use super::{
    AgentId, AtServer, BROADCAST_KEY, Disk, Due, Event, KEY_GENERATION, SIGNING_SEED, START, Setup,
    World, duration_in,
};

/// Who waits for an answer.
#[derive(Clone, Copy, Debug)]
pub struct Asker {
    /// The agent and its connection, unless the request was direct.
    via: Option<(AgentId, u64)>,
    tag: u64,
}

pub(super) struct Host {
    setup: Setup,
    disk: Disk,
    core: Option<Core<Asker>>,
    pub(super) starts: u64,
    /// Starts within the epoch.
    run: u32,
    /// How far its clock is behind the true time.
    pub(super) clock_lag: Duration,
    pub(super) paused_until: Time,
    wake_at: Option<Time>,
    unsynced: Option<Batch>,
    /// The next sync fails; whether its batch reaches the disk all the same.
    failure: Option<bool>,
}

impl Host {
    pub(super) fn new(mut setup: Setup) -> Self {
        Self {
            disk: Disk::new(std::mem::take(&mut setup.rows)),
            setup,
            core: None,
            starts: 0,
            run: 0,
            clock_lag: Duration::ZERO,
            paused_until: START,
            wake_at: None,
            unsynced: None,
            failure: None,
        }
    }
}

impl<T> World<T> {
    /// The server, if it runs.
    pub fn server(&self) -> Option<&Core<Asker>> {
        self.host.core.as_ref()
    }

    /// What is durable.
    pub fn disk(&self) -> &Disk {
        &self.host.disk
    }

    /// Whether a batch is on its way to the disk.
    pub fn is_syncing(&self) -> bool {
        self.host.unsynced.is_some()
    }

    /// Starts the server from its disk, unless it runs.
    pub fn start_server(&mut self) {
        let (now, host) = (self.queue.now(), &mut self.host);
        if host.core.is_some() {
            return;
        }
        host.starts += 1;
        host.run += 1;
        host.disk.reveal(now);
        let protocol = bdisk_txn::Protocol::ALL.iter().position(|p| *p == host.setup.protocol);
        let run = Run {
            signing_seed: SIGNING_SEED,
            protocol: protocol.expect("every protocol is listed") as u8,
            epoch: host.disk.epoch().number,
            number: host.run,
            salt: self.rng.u64(..).to_be_bytes(),
        };
        let mut core = Core::new(
            now - host.clock_lag,
            &run,
            host.setup.schedule.clone(),
            host.disk.books(),
            host.disk.rows().clone().into_iter().collect(),
        );
        if host.setup.encrypted {
            core.encrypt(KEY_GENERATION, &BROADCAST_KEY);
        }
        host.core = Some(core);
        self.wake_server(now);
    }

    /// Kills the server. A batch that it was syncing reaches the disk or not. Agents notice within their link's
    /// lateness.
    pub fn crash_server(&mut self, keep_unsynced: bool) {
        let host = &mut self.host;
        if let Some(batch) = host.unsynced.take().filter(|_| keep_unsynced) {
            host.disk.write(&batch);
        }
        (host.core, host.wake_at, host.failure, host.paused_until) = (None, None, None, START);
        for id in (0..self.agents.len()).map(AgentId) {
            let link = &self.agents[id.0].link;
            let noticed = duration_in(&mut self.rng, link.latency..link.latency + link.lateness);
            self.break_connection(id, self.now() + noticed);
        }
    }

    /// Kills the server and sets its clock back, which a running one would not follow.
    pub fn set_clock_back(&mut self, by: Duration) {
        self.crash_server(false);
        self.host.clock_lag += by;
    }

    /// What the server's clock says.
    pub fn server_clock(&self) -> Time {
        self.now() - self.host.clock_lag
    }

    /// Tells the server to take no more commits, and to report and seal the rest.
    pub fn close_server(&mut self) {
        self.host.core.iter_mut().for_each(Core::close);
    }

    /// Kills the server, and replaces its disk by a backup that lacks the last `lost` commits.
    pub fn restore(&mut self, lost: usize) {
        self.crash_server(false);
        self.host.disk.restore(lost);
        self.host.run = 0;
    }

    /// Stops the server's process. Its inputs wait.
    pub fn pause_server(&mut self, until: Time) {
        self.host.paused_until = self.host.paused_until.max(until);
    }

    /// Makes the next sync of this run fail. Its batch reaches the disk or not.
    pub fn fail_store(&mut self, keep_batch: bool) {
        self.host.failure = Some(keep_batch);
    }

    /// Loads another schedule, for this run and later ones.
    pub fn reschedule(&mut self, schedule: Schedule) {
        let now = self.now();
        self.host.setup.schedule = schedule.clone();
        if let Some(core) = &mut self.host.core {
            core.reschedule(now - self.host.clock_lag, schedule);
            self.wake_server(now);
        }
    }

    fn wake_server(&mut self, at: Time) {
        if self.host.wake_at.is_none_or(|planned| at < planned) {
            self.host.wake_at = Some(at);
            self.queue.push(at, Due::Server(self.host.starts, AtServer::Wake));
        }
    }

    pub(super) fn at_server(&mut self, start: u64, due: AtServer) {
        let now = self.now();
        let Some(mut core) = self.host.core.take_if(|_| start == self.host.starts) else { return };
        match due {
            AtServer::Wake => _ = self.host.wake_at.take_if(|at| *at <= now),
            AtServer::Direct(tag, request) => {
                self.dispatch(&mut core, Asker { via: None, tag }, *request);
            }
            AtServer::Job(job) => core.job_done(core.run(), job.run(super::direct::Instant)),
            AtServer::Synced => self.finish_sync(&mut core),
            AtServer::Uplink(agent, connection, ToServer::Hello) => {
                let welcome = Welcome {
                    version: VERSION,
                    epoch: self.host.disk.epoch().number,
                    run: self.host.run,
                    position: core.durable().position,
                    time: self.server_clock(),
                    key_generation: KEY_GENERATION,
                    key: BROADCAST_KEY,
                    protocol: self.host.setup.protocol as u8,
                };
                self.send_to_agent(agent, connection, ToAgent::Welcome(now, encode(&welcome)));
            }
            AtServer::Uplink(agent, connection, ToServer::Request(bytes)) => {
                let Tagged { tag, body } = decode(&bytes).expect("the agent's request decodes");
                self.dispatch(&mut core, Asker { via: Some((agent, connection)), tag }, body);
            }
        }
        self.drain(&mut core);
        self.host.core = Some(core);
    }

    fn finish_sync(&mut self, core: &mut Core<Asker>) {
        let (now, host) = (self.queue.now(), &mut self.host);
        let batch = host.unsynced.take().expect("a sync was begun");
        if host.failure != Some(false) {
            host.disk.write(&batch);
        }
        if host.failure.is_some() {
            core.store_failed("the disk has failed".into());
        } else {
            host.disk.reveal(now);
            core.stored(now - host.clock_lag, batch);
        }
    }

    fn dispatch(&mut self, core: &mut Core<Asker>, asker: Asker, request: Request) {
        let reply = match request {
            Request::Commit(commit) => return core.commit(self.server_clock(), asker, commit),
            Request::Lock(lock) => return core.lock(self.server_clock(), asker, lock),
            Request::Release(holder) => {
                core.release(holder);
                Reply::Done
            }
            Request::Pull(range) => core.pull(self.server_clock(), &range),
            Request::Offline(ask) => return Self::ask_desk(core, asker, ask),
            Request::Sync => return core.sync(asker),
            Request::Repair { after, through } => {
                core.repair(self.server_clock(), after, through);
                Reply::Done
            }
            other => unreachable!("an agent's core never asks {other:?}"),
        };
        self.answer(asker, reply);
    }

    fn answer(&mut self, asker: Asker, body: Reply) {
        let Some((agent, connection)) = asker.via else {
            return self.events.push_back(Event::Direct(asker.tag, body));
        };
        let reply = Tagged { tag: asker.tag, body };
        self.send_to_agent(agent, connection, ToAgent::Reply(encode(&reply)));
        self.events.push_back(Event::Answered(agent, reply.body));
    }

    fn drain(&mut self, core: &mut Core<Asker>) {
        let (now, clock) = (self.now(), self.server_clock());
        if let Some(batch) = core.poll_batch(clock) {
            self.host.unsynced = Some(batch);
            let synced_at = now + duration_in(&mut self.rng, self.host.setup.sync_time.clone());
            self.queue.push(synced_at, Due::Server(self.host.starts, AtServer::Synced));
        }
        self.start_jobs(core);
        while let Some(transmit) = core.poll_transmit(clock) {
            for datagram in transmit.datagrams.chunks(transmit.datagram_len) {
                self.multicast(datagram.to_vec());
            }
        }
        while let Some((asker, reply)) = core.poll_reply() {
            self.answer(asker, reply);
        }
        self.wake_server(
            now + core.next_deadline(clock).since(clock).max(Duration::from_micros(1)),
        );
    }
}
