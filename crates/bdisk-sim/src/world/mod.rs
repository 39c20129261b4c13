//! Real server cores, one unless the setup has more cells, and any number of real agent cores, with virtual time, network and disk between them.
//!
//! The world plays the drivers. Its user plays the applications, and whatever goes wrong:
//!
//! ```
//! use std::task::Poll;
//! use std::time::Duration;
//!
//! use bdisk_agent_core::{Config, Mode};
//! use bdisk_sim::world::{Link, Setup, World};
//!
//! let mut world = World::<()>::new(Setup::default());
//! let agent = world.add_agent(Config::default(), Link::default());
//! let (core, _) = world.act(agent);
//! let txn = core.handle_begin(Mode::Update);
//! core.handle_write(txn, "key".into(), Some("value".into()));
//!
//! let limit = world.now() + Duration::from_secs(1);
//! while let (core, now) = world.act(agent)
//!     && let Poll::Pending = core.poll_commit(now, txn)
//! {
//!     world.next(limit).expect("a second is enough");
//! }
//! assert_eq!(world.disk().rows().len(), 1);
//! ```

mod addresses;
mod air;
mod cells;
mod direct;
mod disk;
pub(crate) mod queue;
mod server;
mod uplink;
mod wakes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bdisk_agent_core::{Config, Core};
use bdisk_schedule::Schedule;
use bdisk_server::core::Job;
use bdisk_server::store::LogRead;
use bdisk_txn::Protocol;
use bdisk_wire::block::{Header, Verifier, public_key};
use bdisk_wire::uplink::{Reply, Request};
use bdisk_wire::{Blob, Time};
use fastrand::Rng;

pub use self::addresses::Responder;
use self::addresses::Server;
use self::air::Datagram;
use self::cells::SharedStore;
pub use self::disk::{Disk, Durable, Epoch, StoredRows};
use self::queue::Queue;
use self::server::Host;
use self::uplink::{Connection, ToAgent, ToServer};
use self::wakes::WakeCheck;

/// When a world begins, on the server's clock.
pub const START: Time = Time(1_000_000_000_000_000);

const SIGNING_SEED: [u8; 32] = [1; 32];
const BROADCAST_KEY: [u8; 32] = [2; 32];
const KEY_GENERATION: u32 = 1;

/// What a world begins with.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// The source of all its randomness.
    pub seed: u64,
    /// The concurrency control.
    pub protocol: Protocol,
    /// What the server airs.
    pub schedule: Schedule,
    /// The keys and values on the disk.
    pub rows: Vec<(Blob, Blob)>,
    /// Whether the broadcast is encrypted.
    pub encrypted: bool,
    /// How long the disk takes to sync a batch.
    pub sync_time: Range<Duration>,
    /// Further cells. With any, all share a store.
    pub other_cells: Vec<CellSetup>,
    /// How many batches the log of that store keeps; `None` for all.
    pub log_batches: Option<usize>,
}

/// A cell beside the first.
#[derive(Clone, Debug, Default)]
pub struct CellSetup {
    /// What it airs.
    pub schedule: Schedule,
    /// How far its clock is behind that of the first.
    pub clock_lag: Duration,
}

/// The network between one agent and the server. The default is perfect.
#[derive(Clone, Debug, Default)]
pub struct Link {
    /// One way, on the air and on the uplink.
    pub latency: Duration,
    /// What the air takes on top of that.
    pub queue: Duration,
    /// The chance that a datagram is lost.
    pub loss: f64,
    /// The chance that a datagram is lost because the one before it was.
    pub burst: f64,
    /// The chance that a datagram comes a second time, late.
    pub duplication: f64,
    /// The chance that a datagram is late.
    pub reordering: f64,
    /// The chance that the connection breaks behind a request, which still arrives, late.
    pub breakage: f64,
    /// How late, at most.
    pub lateness: Duration,
    /// Datagrams sent before this time are lost.
    pub deaf_until: Time,
    /// The page group does not get through.
    pub drops_pages: bool,
    /// No connection can be made before this time.
    pub unreachable_until: Time,
    /// The one cell that is in range; `None` for all.
    pub only_cell: Option<usize>,
}

impl Link {
    fn reaches(&self, cell: usize) -> bool {
        self.only_cell.is_none_or(|only| only == cell)
    }
}

/// Names an agent. They are numbered from 0, as they are added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AgentId(pub usize);

/// What the user of a world is told.
#[derive(Debug)]
pub enum Event<T> {
    /// A timer is due.
    Timer(T),
    /// An agent had an input, so its pending operations may be ready.
    Input(AgentId),
    /// The server sent a datagram.
    Aired {
        /// Its header.
        header: Header,
        /// Its length.
        bytes: usize,
    },
    /// The server answered a request.
    Answered(AgentId, Reply),
    /// The server answered the [direct](World::send_direct) request with this tag.
    Direct(u64, Reply),
}

enum Due<T> {
    Timer(T),
    Agent(AgentId, AtAgent<T>),
    /// For one start of a server, and lost on any other.
    Server(Server, AtServer),
    /// For whichever server runs in a cell.
    Direct(usize, u64, Box<Request>),
    /// From a server to a shared store: a log read, or else its batch.
    Store(Server, Option<LogRead>),
}

enum AtAgent<T> {
    Timer(T),
    Wake,
    Datagram(Rc<Datagram>),
    Uplink(u64, ToAgent),
}

enum AtServer {
    Wake,
    Synced,
    Direct(u64, Box<Request>),
    Job(u32, Box<Job>),
    Cell(Box<cells::Message>),
    Uplink(AgentId, u64, ToServer),
}

struct Node {
    core: Core,
    wake_check: WakeCheck,
    link: Link,
    clock_offset_us: i64,
    paused_until: Time,
    wake_at: Option<Time>,
    lost_last: bool,
    /// How far its wall clock has been set since it started.
    wall_lead_us: i64,
    /// The least delay of anything from each clock that it has followed.
    quickest: BTreeMap<ServerClock, Duration>,
    connection: Option<Connection>,
    connections: u64,
    reconnect_at: Time,
    uplink_bytes: usize,
}

/// One clock of a server: the salt of its run, and how far behind it was set.
type ServerClock = ([u8; 8], i64);

impl Node {
    /// The agent has taken a message that was made this long ago.
    fn note_delay(&mut self, clock: ServerClock, delay: Duration) {
        let quickest = self.quickest.entry(clock).or_insert(delay);
        *quickest = delay.min(*quickest);
    }

    fn clock(&self, now: Time) -> Time {
        Time(now.0.saturating_add_signed(self.clock_offset_us))
    }
}

/// A server, its agents and all between them. `T` is what its user's timers carry.
pub struct World<T> {
    queue: Queue<Due<T>>,
    rng: Rng,
    setup: Setup,
    disk: Disk,
    /// By cell.
    hosts: Vec<Host>,
    shared: Option<SharedStore>,
    /// How many runs have begun in this epoch.
    runs: u32,
    verifier: Verifier,
    agents: Vec<Node>,
    /// Agents that were worked on since their uplink was last served.
    touched: BTreeSet<AgentId>,
    events: VecDeque<Event<T>>,
}

impl<T> World<T> {
    /// A world whose server has just started.
    pub fn new(mut setup: Setup) -> Self {
        let mut verifier = Verifier::new(public_key(&SIGNING_SEED));
        verifier.add_key(KEY_GENERATION, BROADCAST_KEY);
        let disk = Disk::new(std::mem::take(&mut setup.rows));
        let others =
            setup.other_cells.iter().map(|cell| Host::new(cell.schedule.clone(), cell.clock_lag));
        let hosts: Vec<_> =
            [Host::new(setup.schedule.clone(), Duration::ZERO)].into_iter().chain(others).collect();
        let kept_batches = setup.log_batches.unwrap_or(usize::MAX);
        let mut world = Self {
            queue: Queue::new(START),
            rng: Rng::with_seed(setup.seed),
            shared: (hosts.len() > 1).then(|| SharedStore::new(&disk, hosts.len(), kept_batches)),
            setup,
            disk,
            hosts,
            runs: 0,
            verifier,
            agents: Vec::new(),
            touched: BTreeSet::new(),
            events: VecDeque::new(),
        };
        world.start_server();
        world
    }

    /// The true time, which is the server's until that is set back.
    pub fn now(&self) -> Time {
        self.queue.now()
    }

    /// Starts an agent whose clock is right.
    pub fn add_agent(&mut self, config: Config, link: Link) -> AgentId {
        self.add_agent_with_clock(config, link, 0)
    }

    /// Starts an agent whose clock is ahead by this much.
    pub fn add_agent_with_clock(&mut self, config: Config, link: Link, offset_us: i64) -> AgentId {
        let secret = std::array::from_fn(|_| self.rng.u8(..));
        self.agents.push(Node {
            core: Core::new(Time(self.now().0.saturating_add_signed(offset_us)), config, secret),
            wake_check: WakeCheck::default(),
            link,
            clock_offset_us: offset_us,
            paused_until: START,
            wake_at: None,
            lost_last: false,
            wall_lead_us: 0,
            quickest: BTreeMap::new(),
            connection: None,
            connections: 0,
            reconnect_at: START,
            uplink_bytes: 0,
        });
        AgentId(self.agents.len() - 1)
    }

    /// An agent to look at, and the time on its clock.
    pub fn agent(&self, id: AgentId) -> (&Core, Time) {
        let node = &self.agents[id.0];
        (&node.core, node.clock(self.now()))
    }

    /// An agent to work on, and the time on its clock. What it then has to send leaves at [`next`](Self::next).
    pub fn act(&mut self, id: AgentId) -> (&mut Core, Time) {
        self.touched.insert(id);
        let node = &mut self.agents[id.0];
        let now = node.clock(self.queue.now());
        (&mut node.core, now)
    }

    /// An agent's network, to change.
    pub fn link(&mut self, id: AgentId) -> &mut Link {
        &mut self.agents[id.0].link
    }

    /// The least time that anything has taken from the server to this agent. Its ages cannot include that.
    /// Each run, cell and setting of a clock is measured anew, and this is the slowest's.
    pub fn quickest(&self, id: AgentId) -> Duration {
        self.agents[id.0].quickest.values().copied().max().unwrap_or(Duration::MAX)
    }

    /// The number of the [`Epoch`] that an agent's replica belongs to; 0 before it has heard of any.
    pub fn epoch_of(&self, id: AgentId) -> u64 {
        let (core, now) = self.agent(id);
        self.disk.epoch_of(core.stats(now).epoch, core.lineage())
    }

    /// Sets an agent's wall clock forward or back. The clock that it measures with goes on.
    pub fn step_wall_clock(&mut self, id: AgentId, micros: i64) {
        self.agents[id.0].wall_lead_us += micros;
    }

    /// Stops an agent's process. Its inputs and timers wait.
    pub fn pause_agent(&mut self, id: AgentId, until: Time) {
        let node = &mut self.agents[id.0];
        node.paused_until = node.paused_until.max(until);
    }

    /// Asks for an [`Event::Timer`].
    pub fn set_timer(&mut self, at: Time, token: T) {
        self.queue.push(at, Due::Timer(token));
    }

    /// Asks for an [`Event::Timer`] that waits while the agent is paused.
    pub fn set_agent_timer(&mut self, id: AgentId, at: Time, token: T) {
        self.queue.push(at, Due::Agent(id, AtAgent::Timer(token)));
    }

    /// Runs to the next event; `None` once the time is `until`.
    pub fn next(&mut self, until: Time) -> Option<Event<T>> {
        loop {
            while let Some(id) = self.touched.pop_first() {
                self.serve_uplink(id);
            }
            if let Some(event) = self.events.pop_front() {
                return Some(event);
            }
            let due = self.queue.pop(until)?;
            let paused_until = match &due {
                Due::Timer(_) | Due::Store(..) => START,
                Due::Agent(id, _) => self.agents[id.0].paused_until,
                Due::Server(Server { cell, .. }, _) | Due::Direct(cell, ..) => {
                    self.hosts[*cell].paused_until
                }
            };
            match due {
                _ if self.now() < paused_until => self.queue.push(paused_until, due),
                Due::Timer(token) => return Some(Event::Timer(token)),
                Due::Agent(id, due) => self.at_agent(id, due),
                Due::Server(server, due) => self.at_server(server, due),
                Due::Store(server, log_read) => self.at_store(server, log_read),
                Due::Direct(cell, tag, request) => {
                    self.at_server(self.server_of(cell), AtServer::Direct(tag, request));
                }
            }
        }
    }

    fn at_agent(&mut self, id: AgentId, due: AtAgent<T>) {
        match due {
            AtAgent::Timer(token) => self.events.push_back(Event::Timer(token)),
            AtAgent::Wake => {
                let now = self.now();
                self.agents[id.0].wake_at.take_if(|at| *at <= now);
                self.touched.insert(id);
            }
            AtAgent::Datagram(datagram) => self.hear(id, &datagram),
            AtAgent::Uplink(connection, message) => self.receive(id, connection, message),
        }
    }

    fn had_input(&mut self, id: AgentId) {
        let node = &mut self.agents[id.0];
        node.wake_check.collect(&mut node.core);
        self.touched.insert(id);
        self.events.push_back(Event::Input(id));
    }
}

/// A duration within a range, or its start if it is empty.
pub fn duration_in(rng: &mut Rng, range: Range<Duration>) -> Duration {
    let spread = range.end.saturating_sub(range.start).as_micros() as u64;
    range.start + Duration::from_micros(rng.u64(..spread.max(1)))
}

/// Whether something with this chance happens.
pub fn happens(rng: &mut Rng, chance: f64) -> bool {
    chance > 0.0 && rng.f64() < chance
}
