//! What each ticket is using, against the limits.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bdisk_net::{BroadcastKey, Secret};
use bdisk_wire::limits::MESSAGE_BYTES;
use bdisk_wire::uplink::{Refusal, RefusalKind};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::TicketInfo;
use crate::keyring::Keyring;

/// Large requests that one ticket, and that all together, may have in memory.
const TICKET_BYTES: usize = 2 * MESSAGE_BYTES;
const SERVER_BYTES: usize = 8 * MESSAGE_BYTES;
/// Answers that may be as long as a message, however short their request, for one ticket and for all together.
const TICKET_LARGE_ANSWERS: usize = 2;
const SERVER_LARGE_ANSWERS: usize = 8;
/// The work that one ticket may have waiting at the engine, and so ahead of any other ticket's. Limits on each
/// connection do not bound that, since a ticket may open thousands.
const QUEUED_BYTES: usize = 8 << 20;
/// File descriptors that connections must leave to the store.
const RESERVED_FILES: usize = 256;

/// The place of one large reply among those of its ticket, and among all.
pub(super) type LargeReplyPermit = [OwnedSemaphorePermit; 2];

/// What uplinks may take.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Connections that have shown a ticket.
    pub connections: usize,
    /// Those of one ticket.
    pub ticket_connections: usize,
    /// Requests a second from one ticket, and how many it may send at once after a pause.
    pub ticket_requests_per_second: u32,
    /// Connections that have shown no ticket yet.
    pub handshakes: usize,
    /// How long they have for that.
    pub handshake_time: Duration,
    /// How long a peer may take over sending one request, or accepting answers.
    pub transfer_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 4096,
            ticket_connections: 2048,
            ticket_requests_per_second: 200_000,
            handshakes: 512,
            handshake_time: Duration::from_secs(5),
            transfer_time: Duration::from_secs(60),
        }
    }
}

impl Limits {
    /// Raises the limit on open files, and lowers ours where that cannot be raised far enough.
    fn within_file_limit(self) -> Self {
        let wanted = self.connections.saturating_add(self.handshakes + 4 * RESERVED_FILES);
        let files =
            rlimit::increase_nofile_limit(wanted as u64).map_or(wanted, |files| files as usize);
        let spare = files.saturating_sub(RESERVED_FILES).max(8);
        let handshakes = self.handshakes.min(spare / 4);
        let connections = self.connections.min(spare - handshakes).min(Semaphore::MAX_PERMITS);
        if connections < self.connections {
            tracing::warn!(
                "only {connections} uplinks fit under the limit of {files} open files (ulimit -n)"
            );
        }
        Self {
            connections,
            handshakes,
            ticket_connections: self.ticket_connections.min(connections),
            ..self
        }
    }
}

/// One ticket, over all its connections.
pub(super) struct Account {
    pub(super) info: TicketInfo,
    token_sha256: [u8; 32],
    pub(super) revoked: watch::Sender<bool>,
    connections: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
    large_answers: Arc<Semaphore>,
    pub(super) queue: Arc<Semaphore>,
    /// A token bucket: how many requests it may send, and as of when.
    allowance: Mutex<(f64, Instant)>,
}

/// One connection's place among the limits.
pub(super) struct ConnectionSlot {
    pub(super) account: Arc<Account>,
    /// For a follower to show the leader.
    pub(super) token: Secret,
    _permits: [OwnedSemaphorePermit; 2],
}

struct Known {
    keyring: Keyring,
    /// Made when a ticket first connects.
    accounts: Vec<Arc<Account>>,
}

pub(super) struct Accounts {
    pub(super) limits: Limits,
    known: Mutex<Known>,
    connections: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
    large_answers: Arc<Semaphore>,
    /// One backup at a time: each holds a thread and a snapshot.
    pub(super) backups: Semaphore,
    /// Handshakes that wait to hear whether another cell has issued their ticket.
    pub(super) catch_ups: Arc<Semaphore>,
}

impl Accounts {
    pub(super) fn new(keyring: &Keyring, limits: Limits) -> Self {
        let limits = limits.within_file_limit();
        Self {
            limits,
            known: Mutex::new(Known { keyring: keyring.clone(), accounts: Vec::new() }),
            connections: Arc::new(Semaphore::new(limits.connections)),
            bytes: Arc::new(Semaphore::new(SERVER_BYTES)),
            large_answers: Arc::new(Semaphore::new(SERVER_LARGE_ANSWERS)),
            backups: Semaphore::new(1),
            catch_ups: Arc::new(Semaphore::new(limits.handshakes.max(1))),
        }
    }

    pub(super) fn connections(&self) -> usize {
        self.limits.connections - self.connections.available_permits()
    }

    pub(super) fn handshakes(&self) -> usize {
        self.limits.handshakes
    }

    /// Follows a change of the keyring. Ends the connections of the tickets that are gone, and returns their names.
    pub(super) fn update(&self, keyring: &Keyring) -> Vec<String> {
        let mut known = self.known.lock();
        let old = std::mem::replace(&mut known.keyring, keyring.clone());
        let kept: HashSet<_> = keyring.grants.iter().map(|grant| grant.token_sha256).collect();
        for account in
            known.accounts.extract_if(.., |account| !kept.contains(&account.token_sha256))
        {
            account.revoked.send_replace(true);
        }
        let revoked = old.grants.into_iter().filter(|grant| !kept.contains(&grant.token_sha256));
        revoked.map(|grant| grant.info.name).collect()
    }

    /// Admits the holder of a token. The broadcast key is read under the same lock, so that a ticket never learns
    /// a key made after it was revoked.
    pub(super) fn admit(&self, token: &Secret) -> Result<(ConnectionSlot, BroadcastKey), Refusal> {
        let Known { keyring, accounts } = &mut *self.known.lock();
        let grant = keyring.find(token).ok_or_else(|| {
            RefusalKind::Denied
                .because("the ticket was revoked, or never issued here; ask for a new one")
        })?;
        let account =
            accounts.iter().find(|account| account.token_sha256 == grant.token_sha256).cloned();
        let account = account.unwrap_or_else(|| {
            let account = Arc::new(Account {
                info: grant.info.clone(),
                token_sha256: grant.token_sha256,
                revoked: watch::Sender::new(false),
                connections: Arc::new(Semaphore::new(self.limits.ticket_connections)),
                bytes: Arc::new(Semaphore::new(TICKET_BYTES)),
                large_answers: Arc::new(Semaphore::new(TICKET_LARGE_ANSWERS)),
                queue: Arc::new(Semaphore::new(QUEUED_BYTES)),
                allowance: Mutex::new((
                    self.limits.ticket_requests_per_second.into(),
                    Instant::now(),
                )),
            });
            accounts.push(account.clone());
            account
        });
        let slot = |slots: &Arc<Semaphore>, whose: &str, limit: usize| {
            let full = |_| {
                RefusalKind::Busy.because(format!("{whose} is at its limit of {limit} connections"))
            };
            slots.clone().try_acquire_owned().map_err(full)
        };
        let permits = [
            slot(&account.connections, "the ticket", self.limits.ticket_connections)?,
            slot(&self.connections, "the server", self.limits.connections)?,
        ];
        Ok((
            ConnectionSlot { account, token: token.clone(), _permits: permits },
            keyring.broadcast_key.clone(),
        ))
    }

    /// Counts one request against the ticket's rate.
    pub(super) fn charge(&self, account: &Account) -> Result<(), Refusal> {
        let rate = f64::from(self.limits.ticket_requests_per_second);
        let (allowance, as_of) = &mut *account.allowance.lock();
        let elapsed = std::mem::replace(as_of, Instant::now());
        *allowance = rate.min(*allowance + (*as_of - elapsed).as_secs_f64() * rate);
        if *allowance < 1.0 {
            let cause = format!("the ticket is at its limit of {rate} requests a second");
            return Err(RefusalKind::Busy.because(cause));
        }
        *allowance -= 1.0;
        Ok(())
    }

    /// Waits until a large answer may be made.
    pub(super) async fn reserve_answer(&self, account: &Account) -> LargeReplyPermit {
        [acquire(&account.large_answers, 1).await, acquire(&self.large_answers, 1).await]
    }

    /// Waits until a large request may be read into memory.
    pub(super) async fn reserve(
        &self,
        account: &Account,
        bytes: usize,
    ) -> [OwnedSemaphorePermit; 2] {
        [acquire(&account.bytes, bytes).await, acquire(&self.bytes, bytes).await]
    }
}

pub(super) async fn acquire(semaphore: &Arc<Semaphore>, count: usize) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_many_owned(count as u32).await.expect("no semaphore is ever closed")
}

/// What the open connections and the waiting commits of a revoked ticket are told.
pub(super) fn revoked() -> Refusal {
    RefusalKind::Denied.because("the ticket was revoked; ask for a new one")
}
