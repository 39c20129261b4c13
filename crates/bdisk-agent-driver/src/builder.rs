//! The settings of an agent.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bdisk_agent_core::{Config, Core, Result, Saved};
use bdisk_wire::limits;

use crate::agent::Agent;
use crate::error::invalid;
use crate::receiver::{Loss, SharedReceiver};
use crate::replica_file;
use crate::running::Running;
use crate::shared::{Shared, now, read_clocks};
use crate::task::Task;
use crate::ticket::Ticket;
use crate::uplink::drive_uplink;

/// Makes an [`Agent`]. With no settings it mirrors nothing, and caches what it reads.
#[must_use]
pub struct Builder {
    ticket: Ticket,
    config: Config,
    interface: Option<String>,
    timeout: Duration,
    replica_file: Option<PathBuf>,
}

impl Agent {
    /// Starts to make an agent.
    pub fn builder(ticket: Ticket) -> Builder {
        Builder::new(ticket)
    }
}

impl SharedReceiver {
    /// Makes an agent that listens through these sockets, with losses of its own.
    pub fn attach(&self, builder: Builder, loss: Option<Loss>) -> Result<Agent> {
        builder.attach(self.clone(), loss)
    }
}

/// Starts an agent in this one of its ticket's cells, counted round from 0.
pub fn start_in_cell(mut builder: Builder, cell: usize) -> Builder {
    builder.config.first_cell = cell;
    builder
}

impl Builder {
    fn new(ticket: Ticket) -> Self {
        let cells = 1 + ticket.0.other_cells.len();
        let mut config = Config::default();
        (config.has_uplink, config.cells) = (ticket.has_uplink(), cells);
        Self {
            ticket,
            config,
            interface: None,
            replica_file: None,
            timeout: Duration::from_secs(30),
        }
    }

    /// Keeps a whole copy of the keys that start with `prefix`; `""` is everything. Call it once for each prefix.
    ///
    /// A mirror loads from the broadcast within a cycle, and reading it never touches the uplink. Its pages are
    /// pulled only if none arrives for 3 s while reports do.
    pub fn mirror(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.config.mirrors.push(prefix.as_ref().into());
        self
    }

    /// Keeps the mirrors in a file, to which their changes are added about twice a second.
    ///
    /// After a restart they catch up from there, as after any gap. With no [`max_age`](Self::max_age) they are read
    /// at once, even while the server is away, and their age is by this host's clock. Otherwise nothing is read from
    /// them before they have caught up.
    pub fn replica_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.replica_file = Some(path.into());
        self
    }

    /// Bounds the cache of keys that are read outside the mirrors. The default is 16 MiB.
    pub fn cache(mut self, bytes: usize) -> Self {
        self.config.cache_bytes = bytes;
        self
    }

    /// How long a read outside the mirrors waits for the carousel before it asks the server. The default is not at
    /// all; with `None` it never asks, not even for a mirror's pages that do not arrive.
    pub fn pull_after(mut self, wait: impl Into<Option<Duration>>) -> Self {
        self.config.pull_after = wait.into();
        self
    }

    /// Never opens the uplink, whatever the ticket allows.
    pub fn listen_only(mut self) -> Self {
        self.config.has_uplink = false;
        self
    }

    /// The age past which reads fail as [`Stale`](bdisk_agent_core::ErrorKind::Stale). The default is 5 s; `None` is no bound.
    pub fn max_age(mut self, age: impl Into<Option<Duration>>) -> Self {
        self.config.max_age = age.into();
        self
    }

    /// Ignores broadcasts whose signed time is more than `lag` behind this host's clock.
    ///
    /// An agent that starts with no uplink cannot otherwise tell a recording from the live broadcast. It needs the
    /// two clocks to agree that closely.
    pub fn max_clock_lag(mut self, lag: Duration) -> Self {
        self.config.max_clock_lag = Some(lag);
        self
    }

    /// How long one read or commit may wait, and for how long a transaction is run again after conflicts. The
    /// default is 30 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The network interface to listen on. By default it is the one on the server's network, and an ambiguous
    /// choice is an error that lists the candidates.
    pub fn interface(mut self, name: impl Into<String>) -> Self {
        self.interface = Some(name.into());
        self
    }

    /// Joins the broadcast. It does not wait for the server, which need not be running yet: reads wait for what
    /// they need, and [`Agent::ready`] for the mirrors. The uplink opens when it is first needed.
    ///
    /// The agent's tasks run on the current Tokio runtime, which must have I/O and time enabled.
    pub async fn connect(self) -> Result<Agent> {
        let receiver = SharedReceiver::open(&self.ticket, self.interface.as_deref())?;
        self.attach(receiver, None)
    }

    fn attach(self, receiver: SharedReceiver, loss: Option<Loss>) -> Result<Agent> {
        self.config
            .mirrors
            .iter()
            .try_for_each(|prefix| limits::check_key(prefix))
            .map_err(invalid)?;
        let access = self.ticket.uplinks().filter(|_| self.config.has_uplink);
        let server = self.ticket.0.public_key;
        let saved = self.replica_file.as_ref().map(|path| replica_file::load(path, server));
        let saved = saved.transpose()?.flatten();
        let stored = saved.as_ref().map(Saved::progress);
        let mut core = Core::new(now(), self.config, bdisk_net::random());
        let now = read_clocks(&mut core);
        saved.into_iter().for_each(|saved| core.handle_saved(now, saved));
        let shared = Arc::new(Shared::new(core, receiver.waker()));
        receiver.add(&shared, loss);
        let uplink_driver = access
            .map(|access| Task::spawn(drive_uplink(shared.clone(), receiver.clone(), access)));
        let keep = |path| Task::spawn(replica_file::keep(shared.clone(), path, server, stored));
        let _replica_writer = self.replica_file.map(keep);
        Ok(Agent(Arc::new(Running {
            _replica_writer,
            shared,
            receiver,
            uplink_driver,
            timeout: self.timeout,
            ticket: self.ticket,
        })))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("config", &self.config).finish_non_exhaustive()
    }
}
