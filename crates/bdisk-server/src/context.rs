//! What the tasks of a server have in common.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use bdisk_wire::uplink::Point;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

use crate::engine::{Input, Routing};
use crate::keyring::Roster;
use crate::store::RowStream;
use crate::tickets::Tickets;
use crate::uplink::Accounts;
use crate::{Config, Status, StoreUrl};

/// Reads the database between two batches.
pub(crate) type Snapshots = Box<dyn Fn() -> io::Result<(Point, RowStream)> + Send + Sync>;

pub(crate) struct Context {
    pub(crate) engine: crossbeam_channel::Sender<Input>,
    pub(crate) routing: watch::Receiver<Routing>,
    pub(crate) snapshots: Snapshots,
    /// `None` if the store is the server's own.
    pub(crate) store_url: Option<StoreUrl>,
    /// Held across writes to the disk, so only blocking tasks take it.
    pub(crate) tickets: Mutex<Tickets>,
    pub(crate) accounts: Accounts,
    /// What the accounts and the engine go by.
    roster: Mutex<Roster>,
    /// Every cell has the same certificate.
    pub(crate) certificate_sha256: [u8; 32],
    pub(crate) epoch: u64,
    uplink: SocketAddr,
    encrypt: bool,
    pub(crate) refused: AtomicU64,
    pub(crate) pulls: AtomicU64,
    pub(crate) uplink_bytes: AtomicU64,
    started: Instant,
    runtime: Handle,
}

impl Context {
    pub(crate) fn new(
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
    pub(crate) fn adopt(&self, roster: &Roster) {
        let mut current = self.roster.lock();
        if roster.version <= current.version {
            return;
        }
        let (old, new) =
            (std::mem::replace(&mut *current, roster.clone()).keyring, &roster.keyring);
        self.accounts.update(new);
        let kept: HashSet<_> = new.grants.iter().map(|grant| grant.token_sha256).collect();
        for revoked in old.grants.into_iter().filter(|grant| !kept.contains(&grant.token_sha256)) {
            _ = self.engine.send(Input::TicketRevoked(revoked.info.name));
        }
        if self.encrypt && new.broadcast_key != old.broadcast_key {
            _ = self.engine.send(Input::Encrypt(new.broadcast_key.clone()));
        }
    }

    /// Adopts what another server has changed at once, and brings the ticket files up to date soon.
    pub(crate) fn learn(self: &Arc<Self>, roster: Roster) {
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
