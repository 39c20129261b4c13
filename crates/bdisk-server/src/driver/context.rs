//! What the tasks of a server have in common.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bdisk_wire::uplink::Point;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

use super::accounts::Accounts;
use super::config::Config;
use super::messages::{Input, Routing};
use super::tickets::Tickets;
use crate::keyring::Roster;
use crate::store::RowStream;
use crate::{Status, StoreUrl};

/// Reads the database between two batches.
pub(super) type Snapshots = Box<dyn Fn() -> io::Result<(Point, RowStream)> + Send + Sync>;

pub(super) struct Context {
    pub(super) engine: crossbeam_channel::Sender<Input>,
    pub(super) routing: watch::Receiver<Routing>,
    pub(super) snapshots: Snapshots,
    /// `None` if the store is the server's own.
    pub(super) store_url: Option<StoreUrl>,
    /// Held across writes to the disk, so only blocking tasks take it.
    pub(super) tickets: Mutex<Tickets>,
    pub(super) accounts: Accounts,
    /// What the accounts and the engine go by.
    roster: Mutex<Roster>,
    /// Every cell has the same certificate.
    pub(super) certificate_sha256: [u8; 32],
    pub(super) epoch: u64,
    uplink: SocketAddr,
    encrypt: bool,
    pub(super) refused: AtomicU64,
    pub(super) pulls: AtomicU64,
    pub(super) uplink_bytes: AtomicU64,
    started: Instant,
    runtime: Handle,
}

impl Context {
    pub(super) fn new(
        config: &Config,
        epoch: u64,
        tickets: Tickets,
        snapshots: Snapshots,
        engine: crossbeam_channel::Sender<Input>,
        routing: watch::Receiver<Routing>,
    ) -> Self {
        let roster = tickets.roster().clone();
        Self {
            engine,
            routing,
            uplink: tickets.cell().uplink,
            snapshots,
            store_url: config.store.clone(),
            tickets: Mutex::new(tickets),
            accounts: Accounts::new(&roster.keyring, config.limits),
            certificate_sha256: roster.keyring.identity().sha256(),
            roster: Mutex::new(roster),
            epoch,
            encrypt: config.encrypt,
            refused: AtomicU64::new(0),
            pulls: AtomicU64::new(0),
            uplink_bytes: AtomicU64::new(0),
            started: Instant::now(),
            runtime: Handle::current(),
        }
    }

    /// Asks the engine; `None` once it has stopped.
    pub(super) async fn ask<T>(
        &self,
        input: impl FnOnce(oneshot::Sender<T>) -> Input,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        self.engine.send(input(answer)).ok()?;
        answered.await.ok()
    }

    pub(super) async fn status(&self) -> Option<Status> {
        Some(Status {
            store: self.store_url.as_ref().map(ToString::to_string),
            uplink: self.uplink.to_string(),
            encrypted: self.encrypt,
            uptime_ms: self.started.elapsed().as_millis() as u64,
            connections: self.accounts.connections() as u64,
            refused: self.refused.load(Relaxed),
            pulls: self.pulls.load(Relaxed),
            uplink_bytes: self.uplink_bytes.load(Relaxed),
            ..self.ask(Input::Status).await?
        })
    }

    /// Puts a roster into effect, unless a later one is.
    pub(super) fn adopt(&self, roster: &Roster) {
        let mut current = self.roster.lock();
        if roster.version <= current.version {
            return;
        }
        let (old, new) =
            (std::mem::replace(&mut *current, roster.clone()).keyring, &roster.keyring);
        for name in self.accounts.update(new) {
            _ = self.engine.send(Input::TicketRevoked(name));
        }
        if self.encrypt && new.broadcast_key != old.broadcast_key {
            _ = self.engine.send(Input::Encrypt(new.broadcast_key.clone()));
        }
    }

    /// Adopts what another server has changed at once, and brings the ticket files up to date soon.
    pub(super) fn learn(self: &Arc<Self>, roster: Roster) {
        self.adopt(&roster);
        let context = Arc::downgrade(self);
        self.runtime.spawn_blocking(move || {
            let Some(context) = context.upgrade() else { return };
            let mut tickets = context.tickets.lock();
            if let Err(error) = tickets.follow(roster) {
                tracing::warn!("the tickets in the data directory are out of date: {error}");
            }
            context.adopt(tickets.roster());
        });
    }
}
