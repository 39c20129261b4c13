//! The state of a gateway that its connections share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bdisk_agent::Agent;
use tokio::sync::Semaphore;

use crate::Password;
use crate::data::{Database, Writer};
use crate::notify::Notifier;

/// What all the connections have in common.
pub(crate) struct Shared {
    pub(crate) database: Arc<Database>,
    pub(crate) writer: Writer,
    pub(crate) notifier: Notifier,
    pub(crate) password: Option<Password>,
    pub(crate) max_clients: usize,
    /// One for each further client that may connect.
    pub(crate) client_slots: Arc<Semaphore>,
    pub(crate) started: Instant,
    clients_so_far: AtomicU64,
}

impl Shared {
    pub(crate) fn new(agent: Agent, password: Option<Password>, max_clients: usize) -> Self {
        let database = Arc::new(Database::new(agent.clone()));
        Self {
            writer: Writer::start(database.clone()),
            database,
            notifier: Notifier::new(agent),
            password,
            max_clients,
            client_slots: Arc::new(Semaphore::new(max_clients)),
            started: Instant::now(),
            clients_so_far: AtomicU64::new(0),
        }
    }

    pub(crate) fn next_client_id(&self) -> u64 {
        self.clients_so_far.fetch_add(1, Ordering::Relaxed) + 1
    }
}
