//! The multicast socket, and the agents that listen through it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bdisk_net::{BroadcastKey, Interface, Receiver, ReceiverStats};
use bdisk_wire::Time;
use bdisk_wire::block::{Dropped, Header, Shard, Verifier};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Shared, Task, now};
use crate::core::Interest;
use crate::{Error, Result, Stats, Ticket};

/// How long the page group is kept after the last use, since leaving and joining cost the network more than pages.
const PAGE_LINGER: Duration = Duration::from_millis(250);
/// How often the socket's own counters are read while datagrams flow. It takes a system call.
const STATS_INTERVAL: Duration = Duration::from_millis(100);
const AGENTS_BETWEEN_YIELDS: usize = 32;

/// Says of each datagram whether one agent loses it. For experiments.
pub type Loss = Box<dyn FnMut(&Header) -> bool + Send>;

struct Listener {
    shared: Weak<Shared>,
    loss: Option<Mutex<Loss>>,
}

struct Inner {
    verifier: Mutex<Verifier>,
    listeners: Mutex<Vec<Arc<Listener>>>,
    socket_stats: Mutex<ReceiverStats>,
    waker: Arc<Notify>,
}

/// One socket for any number of agents in a process. The kernel then delivers, and the tuner verifies, each
/// datagram once.
#[derive(Clone)]
pub struct Tuner {
    inner: Arc<Inner>,
    _task: Arc<Task>,
}

impl Tuner {
    /// Joins the ticket's groups, on the named interface or the one that the ticket implies.
    pub fn open(ticket: &Ticket, interface: Option<&str>) -> Result<Self> {
        let ticket = &ticket.0;
        let interface = Interface::for_ticket(ticket, interface).map_err(Error::from_net)?;
        let receiver = Receiver::open(&interface, ticket.groups).map_err(Error::from_net)?;
        let inner = Arc::new(Inner {
            verifier: Mutex::new(Verifier::new(ticket.public_key)),
            listeners: Mutex::default(),
            socket_stats: Mutex::default(),
            waker: Arc::default(),
        });
        let tuner = Self { _task: Arc::new(Task::spawn(listen(receiver, inner.clone()))), inner };
        tuner.add_key(&ticket.broadcast_key);
        Ok(tuner)
    }

    pub(crate) fn add(&self, shared: &Arc<Shared>, loss: Option<Loss>) {
        let listener = Listener { shared: Arc::downgrade(shared), loss: loss.map(Mutex::new) };
        self.inner.listeners.lock().push(Arc::new(listener));
        self.inner.waker.notify_one();
    }

    pub(super) fn add_key(&self, key: &BroadcastKey) {
        self.inner.verifier.lock().add_key(key.generation, key.secret.0);
    }

    pub(super) fn waker(&self) -> Arc<Notify> {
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
    skipped: u64,
    dropped: Vec<Dropped>,
    undecryptable: Option<Header>,
}

impl Batch {
    fn add(&mut self, datagram: &[u8], verifier: &mut Verifier, interest: Interest) {
        match verifier.peek(datagram) {
            Err(reason) => self.dropped.push(reason),
            Ok(header) if !interest.covers(&header) => self.skipped += 1,
            Ok(header) => match verifier.open(datagram) {
                Ok(shard) => self.shards.push(shard),
                Err(reason) => {
                    self.dropped.push(reason);
                    self.undecryptable =
                        (reason == Dropped::NoKey).then_some(header).or(self.undecryptable);
                }
            },
        }
    }

    fn deliver(&self, listener: &Listener, shared: &Shared) {
        if self.skipped > 0 || !self.dropped.is_empty() {
            shared.with(|core| {
                core.counters().skipped += self.skipped;
                self.dropped.iter().for_each(|&reason| core.counters().count_drop(reason, 1));
            });
        }
        if self.shards.is_empty() && self.undecryptable.is_none() {
            return;
        }
        let mut loss = listener.loss.as_ref().map(Mutex::lock);
        shared.input(|core, now| {
            for shard in &self.shards {
                if !loss.as_mut().is_some_and(|is_lost| is_lost(&shard.header)) {
                    core.hear(now, shard);
                }
            }
            self.undecryptable.inspect(|header| core.hear_undecryptable(now, header));
        });
    }
}

impl Inner {
    fn agents(&self) -> Vec<(Arc<Listener>, Arc<Shared>)> {
        let mut listeners = self.listeners.lock();
        listeners.retain(|listener| listener.shared.strong_count() > 0);
        listeners
            .iter()
            .filter_map(|listener| Some((listener.clone(), listener.shared.upgrade()?)))
            .collect()
    }
}

fn interest(agents: &[(Arc<Listener>, Arc<Shared>)]) -> Interest {
    agents
        .iter()
        .map(|(_, shared)| shared.with(|core| core.interest()))
        .fold(Interest::NONE, Interest::or)
}

async fn listen(mut receiver: Receiver, inner: Arc<Inner>) {
    let mut pages_until = Time(0);
    let mut stats_at = Time(0);
    loop {
        let (agents, wanted, batch) = {
            let datagrams = tokio::select! {
                datagrams = receiver.recv() => Some(datagrams),
                () = inner.waker.notified() => None,
                () = tokio::time::sleep(super::LONGEST_SLEEP) => None,
            };
            let agents = inner.agents();
            let wanted = interest(&agents);
            let mut batch = Batch::default();
            let mut verifier = inner.verifier.lock();
            datagrams
                .into_iter()
                .flatten()
                .for_each(|datagram| batch.add(datagram, &mut verifier, wanted));
            (agents, wanted, batch)
        };
        let now = now();
        if wanted.pages {
            pages_until = now + PAGE_LINGER;
        }
        receiver.want_pages(now < pages_until);
        if now >= stats_at {
            *inner.socket_stats.lock() = receiver.stats();
            stats_at = now + STATS_INTERVAL;
        }
        for (index, (listener, shared)) in agents.iter().enumerate() {
            batch.deliver(listener, shared);
            if (index + 1) % AGENTS_BETWEEN_YIELDS == 0 {
                tokio::task::yield_now().await;
            }
        }
    }
}
