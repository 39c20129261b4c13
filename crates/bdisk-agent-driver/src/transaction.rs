//! A transaction's handle.

use std::fmt;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bdisk_agent_core::{Committed, Core, Entry, Mark, Mode, Result, TxnId};
use bdisk_wire::{Blob, Span, Time};

use crate::running::Running;
use crate::shared::now;

/// A listing lets go of the agent after this many keys, so that reports and other readers do not wait for it.
const KEYS_PER_LOCK: usize = 256;
/// A commit that waits for a lease is sent again and again. If its time is up while one sending is under way, it
/// waits this long for that answer, so as not to end as unknown.
const LAST_ANSWER_TIME: Duration = Duration::from_secs(5);

/// A serializable transaction. It sees its own writes, and dropping it aborts it.
///
/// Its first error ends it: every later read and the commit give that error again. A transaction writes at most
/// 10,000 keys and 16 MiB, and an update reads at most 10,000 keys and prefixes; a key has up to 1 KiB, and a
/// value up to 1 MiB.
#[must_use = "a transaction is aborted unless it is committed"]
pub struct Transaction {
    agent: Arc<Running>,
    id: TxnId,
}

impl Transaction {
    pub(crate) fn new(agent: Arc<Running>, mode: Mode) -> Self {
        Self { id: agent.shared.with(|core| core.handle_begin(mode)), agent }
    }

    /// Reads one key.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let key = Span::Key(key.as_ref().into());
        self.wait(|core, now| core.poll_get(now, self.id, &key)).await
    }

    /// Reads the keys that start with `prefix`, in order. Keys that are absent count as read too: there are no
    /// phantoms.
    pub async fn scan(&mut self, prefix: impl AsRef<[u8]>) -> Result<Vec<Entry>> {
        let prefix = Span::Prefix(prefix.as_ref().into());
        self.wait(|core, now| core.poll_read(now, self.id, &prefix)).await
    }

    pub(crate) async fn list(
        self,
        prefix: &[u8],
        from: &[u8],
        mut visit: impl FnMut(&Blob) -> bool,
    ) -> Result<()> {
        let (prefix, mut from) = (Span::Prefix(prefix.into()), Blob::from(from));
        loop {
            let keys = self
                .wait(|core, now| core.poll_list(now, self.id, &prefix, &from, KEYS_PER_LOCK))
                .await?;
            if !keys.iter().all(&mut visit) || keys.len() < KEYS_PER_LOCK {
                return self.commit().await.map(drop);
            }
            from = keys[KEYS_PER_LOCK - 1].successor();
            tokio::task::yield_now().await;
        }
    }

    /// Writes a key at the commit. If that cannot be, the next read or the commit says why.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.write(key.as_ref(), Some(value.as_ref()));
    }

    /// Deletes a key at the commit. If that cannot be, the next read or the commit says why.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.write(key.as_ref(), None);
    }

    pub(crate) fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        let (key, value) = (key.into(), value.map(Into::into));
        self.agent.shared.with(|core| core.handle_write(self.id, key, value));
    }

    /// Makes the commit fail as [`Changed`](bdisk_agent_core::ErrorKind::Changed) if anyone has written `key` since `mark`.
    ///
    /// An ordinary read is more lenient: the commit may be dated before the write. The server decides this, so the
    /// transaction is sent even if it writes nothing.
    pub fn require_unchanged(&mut self, key: impl AsRef<[u8]>, mark: Mark) {
        self.agent
            .shared
            .with(|core| core.handle_require_unchanged(self.id, key.as_ref().into(), mark));
    }

    /// Says when the commit is due. A server that has commits waiting validates the earliest deadline first.
    ///
    /// The deadline is soft: a transaction that has missed it still commits. The agent's timeout ends a wait.
    pub fn set_deadline(&mut self, deadline: Instant) {
        let deadline = now() + deadline.saturating_duration_since(Instant::now());
        self.agent.shared.with(|core| core.handle_deadline(self.id, deadline));
    }

    /// Makes the commit fail at once, as a [`Timeout`](bdisk_agent_core::ErrorKind::Timeout), where it would wait for the lease of an
    /// offline transaction.
    pub fn fail_if_leased(&mut self) {
        self.agent.shared.with(|core| core.handle_fail_if_leased(self.id));
    }

    /// The error that has ended the transaction, if one has. It tells at once whether a write was taken.
    pub fn check(&self) -> Result<()> {
        self.agent.shared.with(|core| core.failure(self.id).cloned()).map_or(Ok(()), Err)
    }

    /// The age of what it reads, as [`Entry::age`], for a key that was absent too.
    pub fn age(&self) -> Option<Duration> {
        self.agent.shared.with(|core| core.age_of(now(), self.id))
    }

    /// Commits it: at the server if it wrote, and else here.
    ///
    /// It waits for the leases of offline transactions, up to the agent's timeout.
    ///
    /// The server never applies it after that timeout, so after [`Unknown`](bdisk_agent_core::ErrorKind::Unknown) a
    /// [`sync`](crate::Agent::sync) and a read tell for good what became of it. If this future is dropped before it is
    /// ready, the commit may still be applied until then.
    pub async fn commit(self) -> Result<Committed> {
        let (Running { shared, timeout, .. }, id) = (&*self.agent, self.id);
        shared.with(|core| core.handle_expiry(now(), id, *timeout));
        let expire = |core: &mut Core| {
            (!core.handle_fail_if_leased(id)).then(|| Err(core.handle_timeout(id)))
        };
        if let Some(outcome) = shared
            .wait(id.into(), *timeout, |core, now| core.poll_commit(now, id).map(Some), expire)
            .await
        {
            return outcome;
        }
        let expire = |core: &mut Core| Err(core.handle_timeout(id));
        shared
            .wait(id.into(), LAST_ANSWER_TIME, |core, now| core.poll_commit(now, id), expire)
            .await
    }

    async fn wait<T>(&self, poll: impl FnMut(&mut Core, Time) -> Poll<Result<T>>) -> Result<T> {
        self.agent.wait(self.id.into(), poll).await
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.agent.shared.end(self.id.into());
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}
