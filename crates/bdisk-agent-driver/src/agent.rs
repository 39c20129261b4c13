//! The handle.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bdisk_agent_core::{Core, Entry, ErrorKind, Mark, Mode, Result, Stats, Waiter};
use bdisk_txn::Level;

use crate::backoff::Backoff;
use crate::running::Running;
use crate::shared::{Shared, now};
use crate::ticket::Ticket;
use crate::transaction::Transaction;
use crate::watch::Watch;

const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(200);

/// A fresh copy of a database, and the transactions on it.
///
/// An agent never goes back in time, and sees its own commits. Clones are the same agent, and cheap. It stops
/// listening when the last of them, and of its transactions and watches, is dropped.
#[derive(Clone)]
pub struct Agent(pub(crate) Arc<Running>);

impl Agent {
    /// The latest value of one key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = key.as_ref();
        let mut retry = Retry::new(self);
        loop {
            let mut txn = self.begin_latest(Level::Serializable);
            let result = txn.get(key).await;
            if let Some(result) = retry.finish(txn, result).await {
                return result;
            }
        }
    }

    /// The keys that start with `prefix`, in order, from one snapshot.
    pub async fn scan(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<Entry>> {
        let prefix = prefix.as_ref();
        let mut retry = Retry::new(self);
        loop {
            let mut txn = self.begin_read();
            let result = txn.scan(prefix).await;
            if let Some(result) = retry.finish(txn, result).await {
                return result;
            }
        }
    }

    /// Writes one key, and returns once that is durable.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref())).await
    }

    /// Deletes one key, if it is there, and returns once that is durable.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None).await
    }

    async fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let mut retry = Retry::new(self);
        loop {
            let mut txn = self.begin();
            txn.write(key, value);
            if let Some(result) = retry.finish(txn, Ok(())).await {
                return result;
            }
        }
    }

    /// Runs `body` on a consistent snapshot, and commits it here: the server never hears of it.
    ///
    /// On a mirror it runs once, unless reports are lost for good meanwhile. If it has to wait for keys outside
    /// the mirrors and they have moved on, it runs again.
    pub async fn read<T>(&self, body: impl AsyncFnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.run(Mode::Snapshot, body).await
    }

    /// Runs `body` and commits what it wrote, serializably. After a conflict it runs again, with growing pauses,
    /// until the agent's timeout. Any other error ends it with nothing committed, except
    /// [`Unknown`](ErrorKind::Unknown).
    ///
    /// Inside `tokio::spawn`, write `async move |txn|` and let the closure own what it uses: the compiler cannot
    /// yet prove that an async closure which borrows is `Send`.
    pub async fn update<T>(
        &self,
        body: impl AsyncFnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.run(Mode::Update, body).await
    }

    async fn run<T>(
        &self,
        mode: Mode,
        mut body: impl AsyncFnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut retry = Retry::new(self);
        loop {
            let mut txn = Transaction::new(self.0.clone(), mode);
            let result = body(&mut txn).await;
            if let Some(result) = retry.finish(txn, result).await {
                return result;
            }
        }
    }

    /// Starts an update that the caller commits, and runs again after a conflict.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.0.clone(), Mode::Update)
    }

    /// Starts a read-only transaction. Its snapshot is taken at its first read.
    pub fn begin_read(&self) -> Transaction {
        Transaction::new(self.0.clone(), Mode::Snapshot)
    }

    /// Starts a read-only transaction on the latest versions. It is fresher than a snapshot, but can conflict.
    pub fn begin_latest(&self, level: Level) -> Transaction {
        Transaction::new(self.0.clone(), Mode::Latest(level))
    }

    /// Follows the keys that start with `prefix`: first their state, then every transaction on them.
    pub fn watch(&self, prefix: impl AsRef<[u8]>) -> Result<Watch> {
        Watch::new(self.0.clone(), prefix.as_ref())
    }

    /// Asks the server how far it is. Reads that start afterwards see every commit that was acknowledged, to
    /// anyone, before this call, and every one that had ended as [`Unknown`](ErrorKind::Unknown) and is ever applied.
    ///
    /// That is also its error while a server whose store has failed cannot tell what became of its last commits.
    pub async fn sync(&self) -> Result<()> {
        struct EndOnDrop<'a>(&'a Shared, Waiter);

        impl Drop for EndOnDrop<'_> {
            fn drop(&mut self) {
                self.0.end(self.1);
            }
        }

        let call = self.0.shared.with(|core| core.handle_sync(now()))?;
        let _end = EndOnDrop(&self.0.shared, call.into());
        self.0.wait(call.into(), |core, now| core.poll_sync(now, call)).await
    }

    /// Marks the present moment, for [`Transaction::require_unchanged`].
    pub async fn mark(&self) -> Result<Mark> {
        self.0.wait(Waiter::Mark, Core::poll_mark).await
    }

    /// Waits until the server has been heard and every mirror is loaded. However long a cycle takes, it fails only
    /// if the broadcast is stale.
    pub async fn ready(&self) -> Result<()> {
        let expire = |core: &mut Core| Err(core.handle_timeout(Waiter::Ready));
        self.0.shared.wait(Waiter::Ready, Duration::MAX, Core::poll_ready, expire).await
    }

    /// The age of the replica: it has every commit that was acknowledged longer ago than this. `None` until the
    /// server has been heard.
    pub fn age(&self) -> Option<Duration> {
        self.0.shared.with(|core| core.age(now()))
    }

    /// Whether it may talk to the server, and not only listen.
    pub fn has_uplink(&self) -> bool {
        self.0.uplink_driver.is_some()
    }

    /// Fails as [`Stale`](ErrorKind::Stale) if a read would now. It never waits.
    pub fn check_fresh(&self) -> Result<()> {
        self.0.shared.with(|core| core.check_fresh(now()))
    }

    /// The ticket that it was made with.
    pub fn ticket(&self) -> &Ticket {
        &self.0.ticket
    }

    /// How long one read or commit may wait, as given to [`Builder::timeout`](crate::Builder::timeout).
    pub fn timeout(&self) -> Duration {
        self.0.timeout
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        let mut stats = self.0.shared.with(|core| core.stats(now()));
        self.0.receiver.describe(&mut stats);
        stats.uplink_bytes = self.0.shared.uplink_bytes.load(Ordering::Relaxed);
        stats
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Agent").field("age", &self.age()).finish_non_exhaustive()
    }
}

/// Decides whether a transaction runs again.
struct Retry {
    deadline: bdisk_wire::Time,
    backoff: Backoff,
}

impl Retry {
    fn new(agent: &Agent) -> Self {
        Self {
            deadline: now() + agent.0.timeout,
            backoff: Backoff::new(FIRST_RETRY_PAUSE, LONGEST_RETRY_PAUSE),
        }
    }

    /// Commits an attempt whose body gave `result`. `None` asks for another.
    async fn finish<T>(&mut self, txn: Transaction, result: Result<T>) -> Option<Result<T>> {
        let error = match result {
            Ok(value) => match txn.commit().await {
                Ok(_) => return Some(Ok(value)),
                Err(error) => error,
            },
            Err(error) => {
                drop(txn);
                error
            }
        };
        if error.kind() != ErrorKind::Conflict || now() >= self.deadline {
            return Some(Err(error));
        }
        self.backoff.wait().await;
        None
    }
}
