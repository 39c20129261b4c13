//! One seed from start to end: the fault phase, the healed phase and the verdict.

use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::WatchId;
use bdisk_txn::Protocol;
use bdisk_wire::uplink::Write;
use bdisk_wire::{Blob, Time};
use fastrand::Rng;

use super::client::{Running, Wait, marker};
use super::offline::Tills;
use super::plan::{FAULT_PHASE, Fault, Plan, ms, pick};
use super::saving::SavedCopy;
use super::workload::{Program, Workload};
use super::{Tally, checks};
use crate::oracle::{self, Outcome, Trace, Violation, Watch};
use crate::world::{AgentId, Event, Link, START, Setup, World};

/// How long the healed phase may take to converge.
const HEALED_PHASE: Duration = Duration::from_secs(30);
/// How often an agent's timeouts and its age are looked at.
const TICK: Duration = ms(50);

enum Timer {
    Fault(Fault),
    Crash {
        keep_unsynced: bool,
        down: Duration,
        at_latest: Time,
    },
    /// Ends the process of a cell that was told to stop.
    Exit {
        cell: usize,
        down: Duration,
    },
    StartServer,
    Client(usize),
    Tick(AgentId),
    Tills,
}

struct Agent {
    may_write: bool,
    mirrors: Vec<Blob>,
    /// With its index in the trace, and whether it last said that it is stale.
    watch: Option<(WatchId, usize, bool)>,
    saved: SavedCopy,
}

struct Client {
    agent: AgentId,
    is_slow: bool,
    timeout: Duration,
    txn: Option<Running>,
    awaits_input: bool,
    /// Its last commit ended as unknown, and it has yet to read what became of it.
    is_in_doubt: bool,
    is_probing: bool,
    is_done: bool,
}

pub(super) struct Run {
    rng: Rng,
    world: World<Timer>,
    workload: Workload,
    agents: Vec<Agent>,
    clients: Vec<Client>,
    tills: Tills,
    /// The largest of the schedules so far: what was packed before a reload keeps its size.
    datagram_bytes: usize,
    /// No server's clock is set back. A listener cannot tell an earlier run at an earlier time from a recording, so
    /// only then does a store that is rolled back use the numbers of runs again.
    has_steady_clocks: bool,
    is_healed: bool,
    txns_begun: u64,
    trace: Trace,
    tally: Tally,
}

impl Run {
    pub(super) fn new(protocol: Protocol, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (mut plan, mut workload) = (Plan::new(&mut rng), Workload::new(&mut rng));
        if seed % 3 == 2 {
            plan.spread(&mut rng);
        }
        if seed % 5 < 2 {
            plan.add_long_gaps(&mut rng);
            workload.enlarge();
        }
        let others = plan.other_cells.iter().map(|cell| cell.schedule.datagram_bytes);
        let datagram_bytes = others.fold(plan.schedule.datagram_bytes, usize::max);
        let mut world = World::new(Setup {
            seed: rng.u64(..),
            protocol,
            schedule: plan.schedule,
            rows: workload.rows(),
            encrypted: plan.encrypted,
            sync_time: Duration::ZERO..plan.longest_sync,
            other_cells: plan.other_cells,
            log_batches: plan.log_batches,
        });
        let has_steady_clocks =
            !plan.faults.iter().any(|(_, fault)| matches!(fault, Fault::ClockSetBack { .. }));
        for (at, fault) in plan.faults {
            world.set_timer(START + at, Timer::Fault(fault));
        }
        let (mut agents, mut clients, mut trace) = (Vec::new(), Vec::new(), Trace::default());
        for plan in plan.agents {
            let (may_write, mirrors) = (plan.config.has_uplink, plan.config.mirrors.clone());
            let agent = world.add_agent_with_clock(plan.config, plan.link, plan.clock_offset_us);
            world.set_agent_timer(agent, START, Timer::Tick(agent));
            let watch = plan.watch.map(|prefix| {
                let id =
                    world.act(agent).0.handle_watch(prefix.clone()).expect("the prefix is short");
                trace.watches.push(Watch { agent, prefix, events: Vec::new() });
                (id, trace.watches.len() - 1, false)
            });
            agents.push(Agent { may_write, mirrors, watch, saved: SavedCopy::default() });
            for index in 0..plan.clients {
                world.set_agent_timer(agent, START, Timer::Client(clients.len()));
                clients.push(Client {
                    agent,
                    is_slow: index % 2 == 1,
                    timeout: ms(pick(&mut rng, [150, 700, 3000])),
                    txn: None,
                    awaits_input: false,
                    is_in_doubt: false,
                    is_probing: false,
                    is_done: false,
                });
            }
        }
        let (is_healed, txns_begun, tally) = (false, 0, Tally::default());
        world.set_timer(START, Timer::Tills);
        Self {
            tills: Tills::new(seed, world.disk()),
            rng,
            world,
            workload,
            agents,
            clients,
            datagram_bytes,
            has_steady_clocks,
            is_healed,
            txns_begun,
            trace,
            tally,
        }
    }

    pub(super) fn finish(mut self) -> Result<Tally, Violation> {
        self.run_until(START + FAULT_PHASE)?;
        self.heal();
        while let Some(laggard) = self.laggard() {
            if self.world.now() > START + FAULT_PHASE + HEALED_PHASE {
                return Err(format!("{HEALED_PHASE:?} after all was healed, {laggard}"));
            }
            self.run_until(self.world.now() + 2 * TICK)?;
        }
        oracle::check(self.world.disk(), &self.trace)?;
        checks::lists(self.world.disk(), &self.trace.txns)?;
        self.tills.check(self.world.disk())?;
        self.tally.add(&self.tills.tally);

        self.count_server();
        for (core, now) in (0..self.agents.len()).map(|index| self.world.agent(AgentId(index))) {
            self.tally.reloads += core.stats(now).reloads;
            self.tally.catch_ups += core.stats(now).catch_ups;
            self.tally.moves += core.stats(now).moves;
        }
        self.tally.changes_of_leader = self.world.terms().saturating_sub(1);
        self.tally.virtual_ms = self.world.now().since(START).as_millis() as u64;
        Ok(self.tally)
    }

    fn run_until(&mut self, until: Time) -> Result<(), Violation> {
        while let Some(event) = self.world.next(until) {
            let now = self.world.now();
            match event {
                Event::Aired { header, bytes } => {
                    self.tally.datagrams += 1;
                    checks::aired(self.world.disk(), &header, bytes, self.datagram_bytes)?;
                }
                Event::Answered(_, reply) => checks::answered(self.world.disk(), &reply)?,
                Event::Direct(tag, reply) => {
                    self.tills.hear(&mut self.world, tag, reply, self.is_healed);
                }
                Event::Timer(Timer::Tills) => {
                    self.tills.tick(&mut self.world, self.is_healed)?;
                    self.world.set_timer(now + TICK, Timer::Tills);
                }
                Event::Input(agent) => self.poll_agent(agent),
                Event::Timer(Timer::Tick(agent)) => {
                    checks::age(&self.world, agent)?;
                    self.poll_agent(agent);
                    if self.rng.u8(..4) == 0 {
                        let (core, now) = self.world.act(agent);
                        self.agents[agent.0].saved.save_and_check(core, now)?;
                    }
                    self.world.set_agent_timer(agent, now + TICK, Timer::Tick(agent));
                }
                Event::Timer(Timer::Client(index)) => self.poll_client(index),
                Event::Timer(Timer::Fault(fault)) => self.inject(fault),
                Event::Timer(Timer::Crash { keep_unsynced, down, at_latest }) => {
                    if self.world.is_syncing() || now >= at_latest {
                        self.count_server();
                        self.world.crash_server(keep_unsynced);
                        self.world.set_timer(now + down, Timer::StartServer);
                    } else {
                        let again = Timer::Crash { keep_unsynced, down, at_latest };
                        self.world.set_timer(now + ms(1), again);
                    }
                }
                Event::Timer(Timer::Exit { cell, down }) => {
                    self.count_server();
                    self.world.crash_cell(cell, true);
                    self.world.set_timer(now + down, Timer::StartServer);
                }
                Event::Timer(Timer::StartServer) => self.world.start_server(),
            }
        }
        self.world.missed_wake().map_or(Ok(()), |missed| Err(missed.into()))
    }

    fn inject(&mut self, fault: Fault) {
        let (now, world) = (self.world.now(), &mut self.world);
        let crash =
            |keep_unsynced, down, at_latest| Timer::Crash { keep_unsynced, down, at_latest };
        match fault {
            Fault::Blackout(Some(agent), time) => world.link(agent).deaf_until = now + time,
            Fault::Blackout(None, time) => {
                (0..self.agents.len()).for_each(|i| world.link(AgentId(i)).deaf_until = now + time);
            }
            Fault::Unreachable(agent, time) => {
                world.link(agent).unreachable_until = now + time;
                world.break_connection(agent, now);
            }
            Fault::LateRequests(agent, time) => {
                world.stall_requests(agent, now + time);
                world.break_connection(agent, now + time / 2);
            }
            Fault::LostAnswers(agent, time) => {
                world.link(agent).deaf_until = now + time;
                world.stall_replies(agent, now + time);
                world.break_connection(agent, now + time / 2);
            }
            Fault::PauseAgent(agent, time) => world.pause_agent(agent, now + time),
            Fault::PauseServer(time) => world.pause_server(now + time),
            Fault::Crash { keep_unsynced, down } => {
                world.set_timer(now, crash(keep_unsynced, down, now + ms(100)));
            }
            Fault::Restart { down } => {
                let cell = world.leader();
                world.close_cell(cell);
                world.set_timer(now + ms(60), Timer::Exit { cell, down });
            }
            Fault::StoreFailure { keep_batch, mended_after } => {
                world.fail_store(keep_batch);
                world.set_timer(now + mended_after, crash(keep_batch, ms(10), now));
            }
            Fault::Restore { lost_commits, down } => {
                self.count_server();
                self.world.restore(lost_commits);
                self.world.set_timer(now + down, Timer::StartServer);
            }
            // The offline agents' checks know nothing of commits that are lost within an epoch.
            Fault::RollBack { .. } if self.tills.are_there() => {}
            Fault::RollBack { lost_commits, down } => {
                self.count_server();
                self.world.roll_back(lost_commits, self.has_steady_clocks);
                self.world.set_timer(now + down, Timer::StartServer);
            }
            Fault::ClockSetForward(by) => world.set_clock_forward(by),
            Fault::AgentClockSet(agent, micros) => world.step_wall_clock(agent, micros),
            Fault::ClockSetBack { by, down } => {
                self.count_server();
                self.world.set_clock_back(by);
                self.world.set_timer(now + down, Timer::StartServer);
            }
            Fault::Reload(schedule) => {
                self.datagram_bytes = self.datagram_bytes.max(schedule.datagram_bytes);
                world.reschedule(*schedule);
            }
            Fault::Roam(agent, cell) => world.carry(agent, cell),
            Fault::CutOff(cell, time) => world.cut_off(cell.unwrap_or(world.leader()), now + time),
            Fault::CrashCell { cell, down } => {
                world.crash_cell(cell, true);
                world.set_timer(now + down, Timer::StartServer);
            }
            Fault::StoreRestart { down } => world.restart_store(now + down),
        }
    }

    /// The server's counters end with its run.
    fn count_server(&mut self) {
        if let Some(status) = self.world.server().map(|server| server.status()) {
            self.tally.dated_back += status.dated_back;
            self.tally.duplicates += status.duplicates;
        }
    }

    /// Mends the network. What has struck the server ends by its own timers.
    fn heal(&mut self) {
        self.is_healed = true;
        for agent in (0..self.agents.len()).map(AgentId) {
            let link = self.world.link(agent);
            *link = Link { latency: link.latency, ..Link::default() };
        }
    }

    /// Something that has not converged yet.
    fn laggard(&mut self) -> Option<String> {
        if let Some(client) = self.clients.iter().find(|client| !client.is_done) {
            let step = client.txn.as_ref().and_then(Running::step);
            return Some(format!("a client of agent {} is stuck at {step:?}", client.agent.0));
        }
        for (index, agent) in self.agents.iter().enumerate() {
            for prefix in &agent.mirrors {
                if !checks::mirror_is_current(&mut self.world, AgentId(index), prefix) {
                    return Some(format!("agent {index}'s mirror of {prefix:?} is behind"));
                }
            }
            if let Some((_, watch, is_stale)) = agent.watch
                && (is_stale
                    || !checks::watch_is_current(self.world.disk(), &self.trace.watches[watch]))
            {
                return Some(format!("agent {index}'s watch is behind"));
            }
        }
        self.tills.laggard()
    }

    fn poll_agent(&mut self, agent: AgentId) {
        for index in 0..self.clients.len() {
            if self.clients[index].agent == agent && self.clients[index].awaits_input {
                self.poll_client(index);
            }
        }
        let Some((id, watch, is_stale)) = &mut self.agents[agent.0].watch else { return };
        let epoch = self.world.epoch_of(agent);
        while let Poll::Ready(event) =
            self.world.poll(agent, *id, |core, now| core.poll_watch(now, *id))
        {
            let bdisk_agent_core::Event::Changes(changes) = event else {
                *is_stale = event == bdisk_agent_core::Event::Stale;
                continue;
            };
            let changes = changes
                .iter()
                .map(|c| Write { key: c.key().into(), value: c.value().map(Blob::from) });
            self.trace.watches[*watch].events.push((epoch, changes.collect()));
            self.tally.watch_events += 1;
        }
    }

    fn poll_client(&mut self, index: usize) {
        let client = &mut self.clients[index];
        let txn = client.txn.get_or_insert_with(|| {
            let may_write = self.agents[client.agent.0].may_write;
            client.is_probing = self.is_healed;
            let program = match self.is_healed {
                true => self.workload.probe(&mut self.rng, may_write),
                false if client.is_in_doubt => Program::find_out(marker(index)),
                false => self.workload.program(&mut self.rng, may_write, client.is_slow),
            };
            self.txns_begun += 1;
            Running::new(self.txns_begun, client.agent, index, self.trace.txns.len(), program)
        });
        // Once all is healed, every operation must end by itself.
        let timeout = if self.is_healed { Duration::MAX } else { client.timeout };
        let progress = txn.advance(&mut self.world, timeout);
        client.awaits_input = matches!(progress, Err(Wait::Input));
        let wake_at = match progress {
            Err(Wait::Input) => return,
            Err(Wait::Until(at)) => at,
            Ok(record) => {
                let has_committed = matches!(record.outcome, Outcome::Accepted(_) | Outcome::Local);
                *match record.outcome {
                    Outcome::Accepted(_) => &mut self.tally.committed,
                    Outcome::Local => &mut self.tally.committed_locally,
                    Outcome::Failed => &mut self.tally.failed,
                    Outcome::Unknown => &mut self.tally.unknown,
                } += 1;
                client.is_in_doubt = record.outcome == Outcome::Unknown;
                self.trace.txns.push(record);
                (client.txn, client.is_done) = (None, client.is_probing && has_committed);
                if client.is_done {
                    return;
                }
                self.world.now() + self.workload.idle(&mut self.rng)
            }
        };
        self.world.set_agent_timer(client.agent, wake_at, Timer::Client(index));
    }
}
