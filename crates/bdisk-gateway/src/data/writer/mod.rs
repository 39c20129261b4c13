//! Commits the writes of all clients.
//!
//! Jobs that arrive while one commit is under way run, in order, as the next. So fifty INCRs of one key take one round
//! trip rather than fifty rounds of retries. The [`queue`] takes those that are large or in trouble out of the way.

mod footprint;
mod queue;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bdisk_agent::Error;
use bdisk_agent_driver::Task;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use self::queue::{Batch, LONGEST_HOLD, Outcome, Queue, Queued};
use super::database::{Database, pause_after};
use super::job::Job;

/// Gives the reply to a job.
pub(crate) type Receipt = oneshot::Receiver<Vec<u8>>;

pub(crate) struct Writer {
    database: Arc<Database>,
    /// Each connection bounds its own part, so that none can fill it for the others.
    arrivals: mpsc::UnboundedSender<(u64, Queued)>,
    _task: Task,
}

impl Writer {
    pub(crate) fn start(database: Arc<Database>) -> Self {
        let (arrivals, receiver) = mpsc::unbounded_channel();
        Self { _task: Task::spawn(drive(database.clone(), receiver)), database, arrivals }
    }

    /// The jobs of one client take effect in the order of these calls.
    pub(crate) fn submit(&self, client: u64, job: Job) -> Receipt {
        let (reply, receipt) = oneshot::channel();
        // If the task has gone, the receipt says so.
        _ = self.arrivals.send((client, Queued { job, deadline: self.database.deadline(), reply }));
        receipt
    }
}

async fn drive(database: Arc<Database>, mut arrivals: mpsc::UnboundedReceiver<(u64, Queued)>) {
    let (mut queue, mut running) = (Queue::default(), JoinSet::new());
    loop {
        let deadline = queue.deadline().map(Instant::from_std);
        tokio::select! {
            arrival = arrivals.recv() => {
                let Some((client, queued)) = arrival else { return };
                queue.push(client, queued);
            }
            Some(ended) = running.join_next() => {
                let Ok((batch, outcome)) = ended else { return };
                queue.finish(batch, outcome);
            }
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {}
        }
        for _ in 0..arrivals.len() {
            let Ok((client, queued)) = arrivals.try_recv() else { break };
            queue.push(client, queued);
        }
        for batch in queue.start(Instant::now().into_std()) {
            let database = database.clone();
            running.spawn(async move {
                let outcome = attempt(&database, &batch).await.unwrap_or_else(Outcome::Failed);
                (batch, outcome)
            });
        }
    }
}

async fn attempt(database: &Database, batch: &Batch) -> Result<Outcome, Error> {
    if batch.conflicts > 0 {
        pause_after(batch.conflicts).await;
    }
    let jobs: Vec<_> = batch.jobs().collect();
    let prepared = database.prepare(&jobs);
    let prepared = match batch.must_be_quick {
        true => timeout(LONGEST_HOLD, prepared).await,
        false => Ok(prepared.await),
    };
    let Ok(prepared) = prepared else { return Ok(Outcome::Slow) };
    let (store, replies) = prepared?;
    // No timer of the gateway's runs from here on: only the agent knows when a commit can no longer be applied.
    store.commit().await?;
    Ok(Outcome::Committed(replies))
}
