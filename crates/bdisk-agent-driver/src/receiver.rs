//! The multicast sockets, one for each cell in use, and the agents that listen through them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bdisk_agent_core::{Core, Interest, Result, Stats, Unopened};
use bdisk_net::{BroadcastKey, Interface, Receiver, ReceiverStats};
use bdisk_wire::Time;
use bdisk_wire::block::{Dropped, Header, Shard, Verifier};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::error::from_net;
use crate::shared::{LONGEST_SLEEP, Shared, now, read_clocks};
use crate::task::Task;
use crate::ticket::Ticket;

/// How long the page group is kept after the last use, since leaving and joining cost the network more than pages.
const PAGE_LINGER: Duration = Duration::from_millis(250);
/// How often the socket's own counters are read while datagrams flow. It takes a system call.
const STATS_INTERVAL: Duration = Duration::from_millis(100);
/// How often agents are asked which cells they need.
const SURVEY_INTERVAL: Duration = Duration::from_millis(100);
const AGENTS_BETWEEN_YIELDS: usize = 32;

/// Says of each datagram whether one agent loses it. For experiments.
pub type Loss = Box<dyn FnMut(&Header) -> bool + Send>;

struct AttachedAgent {
    shared: Weak<Shared>,
    loss: Option<Mutex<Loss>>,
}

struct Inner {
    verifier: Mutex<Verifier>,
    attached: Mutex<Vec<Arc<AttachedAgent>>>,
    /// The counters of all sockets that were opened so far.
    socket_stats: Mutex<ReceiverStats>,
    waker: Arc<Notify>,
}

impl Inner {
    fn new(public_key: [u8; 32]) -> Arc<Self> {
        Arc::new(Self {
            verifier: Mutex::new(Verifier::new(public_key)),
            attached: Mutex::default(),
            socket_stats: Mutex::default(),
            waker: Arc::default(),
        })
    }
}

/// One socket for any number of agents in a process. The kernel then delivers, and the receiver verifies and decodes, each
/// datagram once.
#[derive(Clone)]
pub struct SharedReceiver {
    inner: Arc<Inner>,
    _task: Arc<Task>,
}

impl SharedReceiver {
    /// Joins the ticket's groups, on the named interface or the one that the ticket implies.
    pub fn open(ticket: &Ticket, interface: Option<&str>) -> Result<Self> {
        let ticket = &ticket.0;
        let cells = ticket.cells();
        let first = open(ticket, interface).map(|socket| (0, socket)).or_else(|error| {
            let mut others = cells.iter().enumerate().skip(1);
            others.find_map(|(at, cell)| Some((at, open(cell, interface).ok()?))).ok_or(error)
        })?;
        let inner = Inner::new(ticket.public_key);
        let task = match cells.len() {
            1 => Task::spawn(listen(0, first.1, inner.clone())),
            _ => Task::spawn(follow_agents(cells, interface.map(Into::into), first, inner.clone())),
        };
        let receiver = Self { _task: Arc::new(task), inner };
        receiver.add_key(&ticket.broadcast_key);
        Ok(receiver)
    }

    /// One with no socket, which hears nothing.
    pub(crate) fn silent(ticket: &Ticket) -> Self {
        Self { inner: Inner::new(ticket.0.public_key), _task: Arc::new(Task::spawn(async {})) }
    }

    pub(crate) fn add(&self, shared: &Arc<Shared>, loss: Option<Loss>) {
        let agent = AttachedAgent { shared: Arc::downgrade(shared), loss: loss.map(Mutex::new) };
        self.inner.attached.lock().push(Arc::new(agent));
        self.inner.waker.notify_one();
    }

    pub(crate) fn add_key(&self, key: &BroadcastKey) {
        self.inner.verifier.lock().add_key(key.generation, key.secret.0);
    }

    pub(crate) fn waker(&self) -> Arc<Notify> {
        self.inner.waker.clone()
    }

    pub(crate) fn describe(&self, stats: &mut Stats) {
        let socket = *self.inner.socket_stats.lock();
        stats.datagrams = socket.datagrams;
        stats.received_bytes = socket.bytes;
        stats.kernel_drops = socket.kernel_drops;
        stats.rejoins = socket.rejoins;
    }
}

/// What became of the datagrams of one read from the socket.
#[derive(Default)]
struct Batch {
    shards: Vec<Shard>,
    unopened: Unopened,
}

impl Batch {
    fn add(&mut self, datagram: &[u8], verifier: &mut Verifier, interest: Interest) {
        match verifier.peek(datagram) {
            Err(reason) => self.unopened.dropped.push(reason),
            Ok(header) if !interest.covers(&header) => self.unopened.skipped += 1,
            Ok(header) => match verifier.open(datagram) {
                Ok(shard) => self.shards.push(shard),
                Err(reason) => {
                    self.unopened.dropped.push(reason);
                    self.unopened.undecryptable = (reason == Dropped::NoKey)
                        .then_some(header)
                        .or(self.unopened.undecryptable);
                }
            },
        }
    }

    fn deliver(&self, cell: usize, agent: &AttachedAgent, shared: &Shared) {
        let Self { shards, unopened } = self;
        if shards.is_empty() && unopened.skipped == 0 && unopened.dropped.is_empty() {
            return;
        }
        let mut loss = agent.loss.as_ref().map(Mutex::lock);
        shared.with(|core| {
            let now = read_clocks(core);
            for shard in shards {
                if !loss.as_mut().is_some_and(|is_lost| is_lost(&shard.header)) {
                    core.handle_shard(now, cell, shard);
                }
            }
            core.handle_unopened(now, cell, unopened);
        });
    }
}

impl Inner {
    fn agents(&self) -> Vec<(Arc<AttachedAgent>, Arc<Shared>)> {
        let mut attached = self.attached.lock();
        attached.retain(|agent| agent.shared.strong_count() > 0);
        attached.iter().filter_map(|agent| Some((agent.clone(), agent.shared.upgrade()?))).collect()
    }
}

fn interest(cell: usize, agents: &[(Arc<AttachedAgent>, Arc<Shared>)]) -> Interest {
    let now = now();
    agents
        .iter()
        .filter_map(|(_, shared)| shared.with(|core| core.interest(now, cell)))
        .fold(Interest::NONE, Interest::or)
}

fn heartbeat(cell: usize, agents: &[(Arc<AttachedAgent>, Arc<Shared>)]) -> Option<Duration> {
    let heard = |core: &mut Core| core.heartbeat().filter(|_| core.cell() == cell);
    agents.iter().find_map(|(_, shared)| shared.with(heard))
}

fn open(cell: &bdisk_net::Ticket, interface: Option<&str>) -> Result<Receiver> {
    let interface = Interface::for_ticket(cell, interface).map_err(from_net)?;
    Receiver::open(&interface, cell.groups).map_err(from_net)
}

/// Listens to the cells that agents are in, and to all while one searches.
async fn follow_agents(
    cells: Vec<bdisk_net::Ticket>,
    interface: Option<String>,
    (first, socket): (usize, Receiver),
    inner: Arc<Inner>,
) {
    let start = |cell, socket| Task::spawn(listen(cell, socket, inner.clone()));
    let mut tasks = BTreeMap::from([(first, start(first, socket))]);
    loop {
        tokio::time::sleep(SURVEY_INTERVAL).await;
        let mut wanted = BTreeSet::new();
        for (_, shared) in inner.agents() {
            shared.with(|core| {
                let now = now();
                wanted.extend((0..cells.len()).filter(|&cell| core.interest(now, cell).is_some()));
            });
        }
        tasks.retain(|cell, _| wanted.contains(cell));
        for cell in wanted {
            // No interface may lead there until the host has moved.
            if let Entry::Vacant(entry) = tasks.entry(cell)
                && let Ok(socket) = open(&cells[cell], interface.as_deref())
            {
                entry.insert(start(cell, socket));
            }
        }
    }
}

async fn listen(cell: usize, mut socket: Receiver, inner: Arc<Inner>) {
    let mut counted = ReceiverStats::default();
    let mut pages_until = Time(0);
    let mut stats_at = Time(0);
    loop {
        let (agents, wanted, batch) = {
            let datagrams = tokio::select! {
                datagrams = socket.recv() => Some(datagrams),
                () = inner.waker.notified() => None,
                () = tokio::time::sleep(LONGEST_SLEEP) => None,
            };
            let agents = inner.agents();
            let wanted = interest(cell, &agents);
            let mut batch = Batch::default();
            let mut verifier = inner.verifier.lock();
            datagrams
                .into_iter()
                .flatten()
                .for_each(|datagram| batch.add(datagram, &mut verifier, wanted));
            if agents.len() > 1 {
                batch.shards.iter_mut().for_each(Shard::share);
            }
            (agents, wanted, batch)
        };
        let now = now();
        if wanted.pages {
            pages_until = now + PAGE_LINGER;
        }
        socket.want_pages(now < pages_until);
        if now >= stats_at {
            let before = std::mem::replace(&mut counted, socket.stats());
            let mut total = inner.socket_stats.lock();
            total.datagrams += counted.datagrams - before.datagrams;
            total.bytes += counted.bytes - before.bytes;
            total.kernel_drops += counted.kernel_drops.saturating_sub(before.kernel_drops);
            total.rejoins += counted.rejoins - before.rejoins;
            drop(total);
            socket.expect_heartbeat(heartbeat(cell, &agents));
            stats_at = now + STATS_INTERVAL;
        }
        for (index, (agent, shared)) in agents.iter().enumerate() {
            batch.deliver(cell, agent, shared);
            if (index + 1) % AGENTS_BETWEEN_YIELDS == 0 {
                tokio::task::yield_now().await;
            }
        }
    }
}
