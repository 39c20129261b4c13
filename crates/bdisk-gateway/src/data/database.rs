//! Runs jobs as transactions of the agent.

use std::time::{Duration, Instant};

use bdisk_agent::{Agent, Error, ErrorKind, Level, Transaction};

use super::cursors::Cursors;
use super::job::{Call, Job};
use super::store::Store;
use crate::command::Op;

const LONGEST_RETRY_PAUSE_MS: u64 = 64;

pub(crate) struct Database {
    pub(crate) agent: Agent,
    cursors: Cursors,
}

impl Database {
    pub(crate) fn new(agent: Agent) -> Self {
        Self { agent, cursors: Cursors::new() }
    }

    fn store(&self, txn: Option<Transaction>) -> Store<'_> {
        Store::new(&self.agent, &self.cursors, txn)
    }

    /// When a job that starts now is no longer run again.
    pub(super) fn deadline(&self) -> Instant {
        const A_YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        Instant::now() + self.agent.timeout().min(A_YEAR)
    }

    /// Runs a job that does not write, and returns its reply. It takes no locks, and needs the server only if it
    /// watches keys.
    pub(crate) async fn read(&self, job: &Job) -> Vec<u8> {
        let (deadline, mut conflicts) = (self.deadline(), 0);
        loop {
            match self.try_read(job).await {
                Ok(reply) => return reply,
                Err(error) if error.kind() == ErrorKind::Conflict && Instant::now() < deadline => {
                    conflicts += 1;
                    pause_after(conflicts).await;
                }
                Err(error) => return job.failed(error),
            }
        }
    }

    async fn try_read(&self, job: &Job) -> Result<Vec<u8>, Error> {
        let is_watching = !job.watched.is_empty();
        if is_watching && !job.calls.is_empty() {
            self.agent.sync().await?;
        }
        let mut store = match &job.calls[..] {
            [Call { op: Op::Keys | Op::Scan | Op::Dbsize, .. }] => self.store(None),
            // One key alone is consistent at its latest version, with no wait for the seal.
            [call] if call.request.len() == 2 => {
                self.store(Some(self.agent.begin_latest(Level::Serializable)))
            }
            _ => self.store(Some(self.agent.begin_read())),
        };
        let reply = job.run(&mut store).await?;
        store.commit().await?;
        if is_watching {
            // Keys that are unchanged now were so when the block read, which was after WATCH.
            let mut check = self.store(Some(self.agent.begin()));
            job.guard(&mut check);
            check.commit().await?;
        }
        Ok(reply)
    }

    /// Runs `jobs`, in order, in one transaction that has yet to be committed. Returns a reply for each.
    pub(super) async fn prepare(&self, jobs: &[&Job]) -> Result<(Store<'_>, Vec<Vec<u8>>), Error> {
        self.agent.check_fresh()?;
        let mut is_synced = false;
        loop {
            // Clients share commits, so one that waited for a lease would hold up the others in it.
            let mut txn = self.agent.begin();
            txn.fail_if_leased();
            let mut store = self.store(Some(txn));
            let mut replies = Vec::with_capacity(jobs.len());
            for job in jobs {
                job.guard(&mut store);
                replies.push(job.run(&mut store).await?);
            }
            if is_synced || !store.has_read_without_writing() {
                return Ok((store, replies));
            }
            // The server rejects an old read of a key that is also written. Any other would only date the commit
            // back, and a DEL would miss a key whose SET another agent has already acknowledged.
            drop(store);
            self.agent.sync().await?;
            is_synced = true;
        }
    }
}

/// The winner's report has usually arrived already, and long pauses would let it win for ever.
pub(super) async fn pause_after(conflicts: u64) {
    match fastrand::u64(..=(conflicts / 4).min(LONGEST_RETRY_PAUSE_MS)) {
        0 => tokio::task::yield_now().await,
        pause_ms => tokio::time::sleep(Duration::from_millis(pause_ms)).await,
    }
}
