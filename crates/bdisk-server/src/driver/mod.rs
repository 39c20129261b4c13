//! The driver: the threads, tasks and sockets around the core. This file starts and stops them.
//!
//! ```text
//! uplink tasks ──requests──▶ engine thread ──batches──▶ store worker
//!      ▲                      │  │    ▲                      │
//!      └───────replies────────┘  │    └───────durable────────┘
//!                                └──▶ multicast
//! ```
//!
//! Where servers share a store, a follower's store worker reads the log instead, and its uplink tasks pass commits
//! to the leader.

mod accounts;
mod clock;
mod config;
mod context;
mod engine;
mod messages;
mod responder;
mod step_workers;
mod store_worker;
mod tickets;
mod uplink;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use bdisk_net::tls::Acceptor;
use bdisk_net::{Cell, Interface, Sender};
use bdisk_schedule::Schedule;
use tokio::sync::watch;
use tokio::task::{JoinHandle, spawn_blocking};

pub use self::accounts::Limits;
pub use self::config::{Config, UPLINK_PORT};
use self::context::Context;
use self::engine::Engine;
use self::messages::Input;
use self::store_worker::Opened;
use self::tickets::Tickets;
use crate::data_dir::DataDir;
use crate::{Error, Status};

/// How long the last answers have to reach their agents when the server stops.
const FAREWELL_TIME: Duration = Duration::from_secs(1);

/// A running server. Call [`stop`](Self::stop) to end it and wait; dropping it only starts to.
pub struct Server {
    context: Arc<Context>,
    uplink_address: SocketAddr,
    interface: Interface,
    admin_ticket: PathBuf,
    listen_ticket: PathBuf,
    /// Turns true when the engine has ended, for whatever reason.
    ended: watch::Receiver<bool>,
    engine: JoinHandle<Result<(), Error>>,
    uplink: JoinHandle<()>,
}

impl Server {
    /// Opens the data directory, writes the tickets, and goes on the air.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let server = spawn_blocking(move || Self::open(&config)).await.map_err(Error::failed)??;
        // The first server of a shared store then leads when this returns.
        uplink::catch_up(&server.context).await;
        Ok(server)
    }

    fn open(config: &Config) -> Result<Self, Error> {
        let interface =
            config.interface.as_deref().map_or_else(Interface::loopback, Interface::named)?;
        let address = interface.address_for(config.groups)?;
        let ttl = config.ttl.unwrap_or(u32::from(!interface.is_loopback()));
        let sender = Sender::open(&interface, config.groups, ttl, config.schedule.datagram_bytes)?;
        let dir = DataDir::lock(&config.data)?;
        let (listener, mut uplink_address) =
            uplink::bind(config.listen.unwrap_or((address, UPLINK_PORT).into()))?;
        if uplink_address.ip().is_unspecified() {
            uplink_address.set_ip(address);
        }

        let (admin_ticket, listen_ticket) = (dir.admin_ticket(), dir.listen_ticket());
        let source = (!interface.is_loopback()).then_some(address);
        let cell = Cell { groups: config.groups, source, uplink: uplink_address };
        let Opened { mut core, roster, store_worker } = store_worker::open(config, &dir, cell)?;
        let tickets = Tickets::new(dir, config.store.clone(), roster, cell)?;
        let keyring = &tickets.roster().keyring;
        let acceptor = Acceptor::new(&keyring.identity())?;
        core.set_lease_rules(config.leases);
        core.keep_only_tickets(&keyring.names());
        if config.encrypt {
            core.encrypt(keyring.broadcast_key.generation, &keyring.broadcast_key.secret.0);
        }

        let epoch = core.epoch();
        let (engine, store_requests) = Engine::new(core, sender, store_worker.route());
        let (inputs, routing) = (engine.inputs(), engine.routing());
        let context = Arc::new(Context::new(
            config,
            epoch,
            tickets,
            store_worker.snapshots(),
            inputs.clone(),
            routing,
        ));
        let weak = Arc::downgrade(&context);
        let storing = spawn("store", move || store_worker.serve(store_requests, &inputs, &weak))?;
        let running = spawn("engine", move || engine.run())?;
        // A store of its own must be closed before it is opened again. PostgreSQL may hang, and is not waited for.
        let storing = config.store.is_none().then_some(storing);
        let (end, ended) = watch::channel(false);
        let engine = spawn_blocking(move || {
            let result = running.join().unwrap_or_else(|_| Err(Error::crashed()));
            _ = storing.map(thread::JoinHandle::join);
            end.send_replace(true);
            result
        });
        let uplink = tokio::spawn(uplink::serve(
            listener,
            acceptor,
            context.clone(),
            ended.clone(),
            FAREWELL_TIME,
        ));
        Ok(Self {
            context,
            uplink_address,
            interface,
            admin_ticket,
            listen_ticket,
            ended,
            engine,
            uplink,
        })
    }

    /// Where agents connect, as the tickets have it.
    pub fn uplink_address(&self) -> SocketAddr {
        self.uplink_address
    }

    /// Where the broadcast goes.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// The ticket that may do everything.
    pub fn admin_ticket(&self) -> &Path {
        &self.admin_ticket
    }

    /// The ticket that may only listen.
    pub fn listen_ticket(&self) -> &Path {
        &self.listen_ticket
    }

    /// For other tasks to watch and steer the server with.
    pub fn handle(&self) -> Handle {
        Handle(Arc::downgrade(&self.context))
    }

    /// Waits until the server has ended by itself, for a bug or because its shared store was replaced.
    pub async fn crashed(&self) {
        _ = self.ended.clone().wait_for(|&ended| ended).await;
    }

    /// Stores, reports and seals what was accepted, and releases the data directory.
    pub async fn stop(mut self) -> Result<(), Error> {
        _ = self.context.engine.send(Input::Stop);
        let (engine, uplink) = ((&mut self.engine).await, (&mut self.uplink).await);
        uplink.and(engine).or(Err(Error::crashed()))?
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<thread::JoinHandle<T>, Error> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(Error::failed)
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.context.engine.send(Input::Stop);
    }
}

/// A server as other tasks see it. It does not keep the server or its data directory open.
#[derive(Clone)]
pub struct Handle(std::sync::Weak<Context>);

impl Handle {
    /// The counters; `None` once the server has stopped.
    pub async fn status(&self) -> Option<Status> {
        self.0.upgrade()?.status().await
    }

    /// Changes the schedule. After an error the old one goes on.
    pub async fn reschedule(&self, schedule: Schedule) -> Result<(), Error> {
        let stopped = || Error::failed("the server has stopped");
        let context = self.0.upgrade().ok_or_else(stopped)?;
        context
            .ask(|answer| Input::Reschedule(Box::new(schedule), answer))
            .await
            .ok_or_else(stopped)?
    }
}
