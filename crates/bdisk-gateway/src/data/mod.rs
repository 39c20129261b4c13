//! Commands on the data, as transactions of the agent.

mod cursors;
mod decimal;
mod listing;
mod store;
mod strings;
mod writer;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bdisk_agent::{Agent, Error, ErrorKind, Level, Mark};
use bdisk_wire::Blob;

use self::cursors::Cursors;
use self::store::Store;
pub(crate) use self::strings::plain;
pub(crate) use self::writer::{Receipt, Writer};
use crate::command::Op;
use crate::resp::{Protocol, Refusal, Replies, Request, is};

const LONGEST_RETRY_PAUSE_MS: u64 = 64;

pub(crate) struct Call {
    pub(crate) op: Op,
    pub(crate) request: Request,
}

impl Call {
    /// Whether this write replies with what the key held.
    pub(crate) fn returns_value(&self) -> bool {
        match self.op {
            Op::Set => self.request.starting_at(3).any(|option| is(option, "get")),
            op => matches!(op, Op::Getset | Op::Getdel),
        }
    }
}

/// What a client wants done as one transaction.
pub(crate) struct Job {
    pub(crate) calls: Vec<Call>,
    /// It is a MULTI block, whose reply is an array.
    pub(crate) is_block: bool,
    pub(crate) watched: BTreeMap<Blob, Mark>,
    pub(crate) protocol: Protocol,
}

impl Job {
    pub(crate) fn single(op: Op, request: &Request, protocol: Protocol) -> Self {
        let calls = vec![Call { op, request: request.clone() }];
        Self { calls, is_block: false, watched: BTreeMap::new(), protocol }
    }

    /// Makes the commit fail if a watched key was written.
    fn guard(&self, store: &mut Store<'_>) {
        self.watched.iter().for_each(|(key, &mark)| store.require_unchanged(key, mark));
    }

    async fn run(&self, store: &mut Store<'_>) -> Result<Vec<u8>, Error> {
        let mut out = Replies::new(self.protocol);
        if self.is_block {
            out.array(self.calls.len());
        }
        for call in &self.calls {
            // A long block never has to wait, and must still leave the thread to others.
            tokio::task::coop::consume_budget().await;
            match store.run(call, &mut out).await {
                Ok(()) => {}
                Err(Failure::Command(refusal)) => out.error(&refusal),
                Err(Failure::Transaction(error)) => return Err(error),
            }
        }
        Ok(out.bytes)
    }

    /// The reply when the transaction as a whole has failed.
    fn failed(&self, error: Error) -> Vec<u8> {
        let mut out = Replies::new(self.protocol);
        match error.kind() {
            ErrorKind::Changed => out.null_array(),
            _ => out.error(&error.into()),
        }
        out.bytes
    }
}

enum Failure {
    /// The command has no effect, and the rest of its block goes on, as in Redis.
    Command(Refusal),
    Transaction(Error),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Command(refusal)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Transaction(error)
    }
}

pub(crate) struct Database {
    pub(crate) agent: Agent,
    cursors: Cursors,
}

impl Database {
    pub(crate) fn new(agent: Agent) -> Self {
        Self { agent, cursors: Cursors::new() }
    }

    /// When a job that starts now is no longer run again.
    fn deadline(&self) -> Instant {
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
            [Call { op: Op::Keys | Op::Scan | Op::Dbsize, .. }] => Store::for_one_listing(self),
            // One key alone is consistent at its latest version, with no wait for the seal.
            [call] if call.request.len() == 2 => {
                Store::new(self, self.agent.begin_latest(Level::Serializable))
            }
            _ => Store::new(self, self.agent.begin_read()),
        };
        let reply = job.run(&mut store).await?;
        store.commit().await?;
        if is_watching {
            // Keys that are unchanged now were so when the block read, which was after WATCH.
            let mut check = Store::new(self, self.agent.begin());
            job.guard(&mut check);
            check.commit().await?;
        }
        Ok(reply)
    }

    /// Runs `jobs`, in order, in one transaction that has yet to be committed. Returns a reply for each.
    async fn prepare(&self, jobs: &[&Job]) -> Result<(Store<'_>, Vec<Vec<u8>>), Error> {
        self.agent.check_fresh()?;
        let mut is_synced = false;
        loop {
            // Clients share commits, so one that waited for a lease would hold up the others in it.
            let mut txn = self.agent.begin();
            txn.fail_if_leased();
            let mut store = Store::new(self, txn);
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
async fn pause_after(conflicts: u64) {
    match fastrand::u64(..=(conflicts / 4).min(LONGEST_RETRY_PAUSE_MS)) {
        0 => tokio::task::yield_now().await,
        pause_ms => tokio::time::sleep(Duration::from_millis(pause_ms)).await,
    }
}
