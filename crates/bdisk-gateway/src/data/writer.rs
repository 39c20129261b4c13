//! The queue of everything that goes to the server.
//!
//! Jobs that arrive while one commit is under way run, in order, as the next. So the clients of one gateway never
//! conflict with each other, and fifty INCRs of one key take one round trip rather than fifty rounds of retries.

use std::sync::Arc;
use std::time::Instant;

use bdisk_agent::ErrorKind;
use bdisk_agent::internals::Task;
use tokio::sync::{mpsc, oneshot};

use super::{Database, Job, Retry};
use crate::resp::{Refusal, Replies};

/// Past this, clients wait their turn to join the queue.
const QUEUED_JOBS: usize = 4096;
/// A batch stays well inside the limits of a transaction, unless it is one job.
const BATCH_ARGUMENTS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

/// Gives the reply to a job.
pub(crate) type Receipt = oneshot::Receiver<Vec<u8>>;

struct Queued {
    job: Job,
    deadline: Instant,
    reply: oneshot::Sender<Vec<u8>>,
}

pub(crate) struct Writer {
    database: Arc<Database>,
    queue: mpsc::Sender<Queued>,
    _task: Task,
}

impl Writer {
    pub(crate) fn start(database: Arc<Database>) -> Self {
        let (queue, jobs) = mpsc::channel(QUEUED_JOBS);
        Self { _task: Task::spawn(drain(database.clone(), jobs)), database, queue }
    }

    /// Jobs take effect in the order of these calls.
    pub(crate) async fn submit(&self, job: Job) -> Receipt {
        let (reply, receipt) = oneshot::channel();
        // A job that watches keys may fail alone, so it shares no commit. It queues only after losing to one.
        if !job.watched.is_empty() {
            match self.database.try_update(&[&job]).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => {
                    _ = reply.send(outcome.map_or_else(|e| job.failed(e), |mut r| r.remove(0)));
                    return receipt;
                }
            }
        }
        // If the task has gone, the receipt says so.
        _ = self.queue.send(Queued { job, deadline: self.database.deadline(), reply }).await;
        receipt
    }
}

async fn drain(database: Arc<Database>, mut queue: mpsc::Receiver<Queued>) {
    let mut waiting = Vec::new();
    while !waiting.is_empty() || queue.recv_many(&mut waiting, QUEUED_JOBS).await > 0 {
        let batch: Vec<_> = waiting.drain(..batch_len(&waiting)).collect();
        for alone in commit(&database, batch).await {
            commit(&database, vec![alone]).await;
        }
    }
}

/// How many jobs at the head of the queue go together. At least one.
fn batch_len(waiting: &[Queued]) -> usize {
    let (mut arguments, mut bytes) = (0, 0);
    let fits = |queued: &&Queued| {
        for call in &queued.job.calls {
            arguments += call.request.len();
            bytes += call.request.size();
        }
        queued.job.watched.is_empty() && arguments <= BATCH_ARGUMENTS && bytes <= BATCH_BYTES
    };
    waiting.iter().take_while(fits).count().max(1)
}

/// Commits a batch and answers its jobs. Returns them instead if one may have spoilt it for the others.
async fn commit(database: &Database, mut batch: Vec<Queued>) -> Vec<Queued> {
    let now = Instant::now();
    batch.extract_if(.., |queued| queued.deadline <= now).for_each(expire);
    let Some(oldest) = batch.first() else { return batch };
    let mut retry = Retry::until(oldest.deadline);
    let jobs: Vec<_> = batch.iter().map(|queued| &queued.job).collect();
    let replies = loop {
        match database.try_update(&jobs).await {
            Ok(replies) => break replies,
            Err(error) if retry.allows(&error).await => {}
            Err(error) if jobs.len() > 1 && is_one_jobs_fault(error.kind()) => return batch,
            // It has met a lease: any other timeout takes the whole time.
            Err(error)
                if jobs.len() > 1
                    && error.kind() == ErrorKind::Timeout
                    && Instant::now() < oldest.deadline =>
            {
                return batch;
            }
            Err(error) => break jobs.iter().map(|job| job.failed(error.clone())).collect(),
        }
    };
    for (queued, reply) in batch.drain(..).zip(replies) {
        // The client may have gone.
        _ = queued.reply.send(reply);
    }
    batch
}

fn is_one_jobs_fault(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::Denied | ErrorKind::Invalid | ErrorKind::Aborted)
}

fn expire(queued: Queued) {
    let mut out = Replies::new(queued.job.protocol);
    out.error(&Refusal::new(
        "TIMEOUT timed out with nothing committed: earlier writes are still waiting for the server",
    ));
    _ = queued.reply.send(out.bytes);
}
