//! Starting, steering and stopping a server.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bdisk_net::tls::Acceptor;
use bdisk_net::{Groups, Interface, Sender};
use bdisk_schedule::Schedule;
use bdisk_txn::Protocol;
use bdisk_wire::block::Run;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::core::Core;
use crate::data_dir::DataDir;
use crate::engine::{self, Clock, Input};
use crate::store::{Lineage, Store};
use crate::tickets::{Tickets, Whereabouts};
use crate::uplink::{self, Accounts};
use crate::{Error, LeaseRules, Limits, Status};

/// The default port of the uplink.
pub const UPLINK_PORT: u16 = 7401;
/// How long the last answers have to reach their agents when the server stops.
const FAREWELL_TIME: Duration = Duration::from_secs(1);

/// How to run a server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The data directory, which is made if need be.
    pub data: PathBuf,
    /// What to air, and how fast.
    pub schedule: Schedule,
    /// Where to broadcast; loopback if `None`.
    pub interface: Option<String>,
    /// The multicast groups.
    pub groups: Groups,
    /// How many routers a datagram may cross; if `None`, 0 on loopback and else 1.
    pub ttl: Option<u32>,
    /// Where to accept uplinks; if `None`, [`UPLINK_PORT`] on the interface's address.
    pub listen: Option<SocketAddr>,
    /// The concurrency control.
    pub protocol: Protocol,
    /// Whether to encrypt the broadcast.
    pub encrypt: bool,
    /// What uplinks may take.
    pub limits: Limits,
    /// What leases offline transactions get.
    pub leases: LeaseRules,
}

impl Config {
    /// The defaults, with which nothing leaves the host.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            schedule: Schedule::default(),
            interface: None,
            groups: Groups::default(),
            ttl: None,
            listen: None,
            protocol: Protocol::default(),
            encrypt: false,
            limits: Limits::default(),
            leases: LeaseRules::default(),
        }
    }
}

/// What the tasks of a server have in common.
pub(crate) struct Shared {
    pub(crate) engine: crossbeam_channel::Sender<Input>,
    pub(crate) store: Arc<dyn Store>,
    /// Held across writes to the disk, so only blocking tasks take it.
    pub(crate) tickets: Mutex<Tickets>,
    pub(crate) accounts: Accounts,
    pub(crate) lineage: Lineage,
    pub(crate) protocol: Protocol,
    pub(crate) encrypt: bool,
    pub(crate) refused: AtomicU64,
    pub(crate) pulls: AtomicU64,
    pub(crate) uplink_bytes: AtomicU64,
    started: Instant,
}

impl Shared {
    /// Asks the engine; `None` once it has stopped.
    pub(crate) async fn ask<T>(
        &self,
        input: impl FnOnce(oneshot::Sender<T>) -> Input,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        self.engine.send(input(answer)).ok()?;
        answered.await.ok()
    }

    pub(crate) async fn status(&self) -> Option<Status> {
        Some(Status {
            encrypted: self.encrypt,
            uptime_ms: self.started.elapsed().as_millis() as u64,
            connections: self.accounts.connections() as u64,
            refused: self.refused.load(Relaxed),
            pulls: self.pulls.load(Relaxed),
            uplink_bytes: self.uplink_bytes.load(Relaxed),
            ..self.ask(Input::Status).await?
        })
    }
}

/// A running server. Call [`stop`](Self::stop) to end it and wait; dropping it only starts to.
pub struct Server {
    shared: Arc<Shared>,
    uplink_address: SocketAddr,
    interface: Interface,
    admin_ticket: PathBuf,
    listen_ticket: PathBuf,
    /// Turns true when the engine has ended, for whatever reason.
    ended: watch::Receiver<bool>,
    engine: JoinHandle<bool>,
    uplink: JoinHandle<()>,
}

impl Server {
    /// Opens the data directory, writes the tickets, and goes on the air.
    pub async fn start(config: Config) -> Result<Self, Error> {
        spawn_blocking(move || Self::open(config)).await.map_err(Error::failed)?
    }

    fn open(config: Config) -> Result<Self, Error> {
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

        let (keyring, store) = dir.open()?;
        let (lineage, contents) =
            store.start().map_err(Error::cannot("open the store in", &config.data))?;
        let (admin_ticket, listen_ticket) = (dir.admin_ticket(), dir.listen_ticket());
        let source = (!interface.is_loopback()).then_some(address);
        let whereabouts = Whereabouts { groups: config.groups, source, uplink: uplink_address };
        let tickets = Tickets::new(dir, keyring, whereabouts)?;
        let keyring = tickets.keyring();
        let acceptor = Acceptor::new(&keyring.identity())?;

        let run = Run {
            signing_seed: keyring.signing_seed.0,
            protocol: config.protocol as u8,
            epoch: lineage.epoch,
            number: lineage.run,
            salt: bdisk_net::random(),
        };
        let mut clock = Clock::default();
        let mut core = Core::new(clock.now(), &run, config.schedule, contents);
        core.set_lease_rules(config.leases);
        if config.encrypt {
            core.encrypt(keyring.broadcast_key.generation, &keyring.broadcast_key.secret.0);
        }
        let store: Arc<dyn Store> = Arc::new(store);
        let (inputs, thread) =
            engine::spawn(core, clock, sender, store.clone()).map_err(Error::failed)?;

        let shared = Arc::new(Shared {
            engine: inputs,
            store,
            accounts: Accounts::new(keyring, config.limits),
            tickets: Mutex::new(tickets),
            lineage,
            protocol: config.protocol,
            encrypt: config.encrypt,
            refused: AtomicU64::new(0),
            pulls: AtomicU64::new(0),
            uplink_bytes: AtomicU64::new(0),
            started: Instant::now(),
        });
        let (end, ended) = watch::channel(false);
        let engine = spawn_blocking(move || {
            let is_clean = thread.join().is_ok();
            end.send_replace(true);
            is_clean
        });
        let uplink = tokio::spawn(uplink::serve(
            listener,
            acceptor,
            shared.clone(),
            ended.clone(),
            FAREWELL_TIME,
        ));
        Ok(Self {
            shared,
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
        Handle(Arc::downgrade(&self.shared))
    }

    /// Waits until the server has ended by itself, which only a bug makes it do.
    pub async fn crashed(&self) {
        _ = self.ended.clone().wait_for(|&ended| ended).await;
    }

    /// Stores, reports and seals what was accepted, and releases the data directory.
    pub async fn stop(mut self) -> Result<(), Error> {
        _ = self.shared.engine.send(Input::Stop);
        let is_clean = (&mut self.engine).await.unwrap_or(false) & (&mut self.uplink).await.is_ok();
        if is_clean {
            Ok(())
        } else {
            Err(Error::failed("the server has crashed; its log says where"))
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.shared.engine.send(Input::Stop);
    }
}

/// A server as other tasks see it. It does not keep the server or its data directory open.
#[derive(Clone)]
pub struct Handle(std::sync::Weak<Shared>);

impl Handle {
    /// The counters; `None` once the server has stopped.
    pub async fn status(&self) -> Option<Status> {
        self.0.upgrade()?.status().await
    }

    /// Changes the schedule. After an error the old one goes on.
    pub async fn reschedule(&self, schedule: Schedule) -> Result<(), Error> {
        let stopped = || Error::failed("the server has stopped");
        let shared = self.0.upgrade().ok_or_else(stopped)?;
        shared
            .ask(|answer| Input::Reschedule(Box::new(schedule), answer))
            .await
            .ok_or_else(stopped)?
    }
}
