//! What only the server that takes commits has: the committer, the offline coordinator, and the batch of the two.

use bdisk_txn::Certifier;
use bdisk_wire::Time;
use bdisk_wire::block::Run;
use bdisk_wire::offline::digest;
use bdisk_wire::uplink::{Commit, Lock, Refusal};

use super::air::Capacity;
use super::committer::{Committer, Origin};
use super::database::Database;
use super::offline::OfflineCoordinator;
use super::replies::Replies;
use crate::Status;
use crate::store::{Batch, RecoveredState};

pub(super) struct Leader<T> {
    pub(super) committer: Committer<T>,
    pub(super) offline: OfflineCoordinator<T>,
    is_storing: bool,
    /// No further batch is formed.
    is_closed: bool,
}

impl<T> Leader<T> {
    pub(super) fn new(
        now: Time,
        run: &Run,
        certifier: Box<dyn Certifier>,
        recovered: RecoveredState,
    ) -> Self {
        Self {
            committer: Committer::new(run.epoch, certifier, recovered.last, recovered.receipts),
            offline: OfflineCoordinator::new(now, run.epoch, secret(run), recovered.records),
            is_storing: false,
            is_closed: false,
        }
    }

    /// The next batch: the commits that are certified now, and the records of offline work that go with them.
    pub(super) fn poll_batch(
        &mut self,
        now: Time,
        capacity: Capacity,
        database: &Database,
        replies: &mut Replies<T>,
    ) -> Option<Batch> {
        self.committer.tick(now, replies);
        let mut batch = None;
        if !self.is_storing && !self.is_closed {
            for commit in self.offline.poll_commits(now) {
                self.committer.submit(now, Origin::Offline(commit.id), commit, replies);
            }
            self.start_jobs(database, replies);
            let lease_refusal = |commit: &Commit| self.offline.lease_refusal(commit);
            let commits = self.committer.poll_batch(now, capacity, lease_refusal, replies);
            batch = self.add_records(commits, database, replies);
            self.is_storing = batch.is_some();
        }
        self.settle_offline(replies);
        batch
    }

    /// A batch with nothing in it, unless one is being stored.
    pub(super) fn empty_batch(&mut self) -> Option<Batch> {
        let was_storing = std::mem::replace(&mut self.is_storing, true);
        (!was_storing).then(|| Batch { last: self.committer.durable(), ..Batch::default() })
    }

    /// The batch is durable.
    pub(super) fn stored(&mut self, batch: &Batch, replies: &mut Replies<T>) {
        self.is_storing = false;
        self.offline.stored();
        self.settle_offline(replies);
        if !batch.commits.is_empty() {
            self.committer.stored(batch, replies);
            self.settle_offline(replies);
        }
    }

    /// The store could not take the batch, and will take no other.
    pub(super) fn fail(&mut self, cause: String, replies: &mut Replies<T>) {
        (self.is_storing, self.is_closed) = (false, true);
        self.offline.fail(&cause);
        self.settle_offline(replies);
        self.committer.fail(cause, replies);
    }

    /// A leased key is not locked, or one writer after another could keep the holder of the lease from committing.
    /// The writer's commit takes the locks that it lacks, and so meets the lease as under any other protocol.
    pub(super) fn lock(
        &mut self,
        now: Time,
        responder: T,
        mut lock: Lock,
        replies: &mut Replies<T>,
    ) {
        lock.writes.retain(|key| !self.offline.bars_write(key));
        self.committer.lock(now, Origin::Agent(responder), lock, replies);
    }

    /// Refuses the waiting commits whose responders `is_refused` picks.
    pub(super) fn refuse_waiting(
        &mut self,
        now: Time,
        is_refused: impl Fn(&T) -> bool,
        refusal: Refusal,
        replies: &mut Replies<T>,
    ) {
        let is_dropped = |origin: &Origin<T>, _: &Commit| matches!(origin, Origin::Agent(responder) if is_refused(responder));
        self.committer.drop_waiting(now, is_dropped, &refusal.into(), replies);
    }

    fn start_jobs(&mut self, database: &Database, replies: &mut Replies<T>) {
        self.settle_offline(replies);
        self.offline.start_jobs(self.committer.durable(), |span| database.read(span));
    }

    /// Adds what the offline coordinator has to store to a batch of commits, or makes a batch of that alone.
    fn add_records(
        &mut self,
        batch: Option<Batch>,
        database: &Database,
        replies: &mut Replies<T>,
    ) -> Option<Batch> {
        match &batch {
            Some(batch) => batch.commits.iter().for_each(|c| self.offline.accepted(c.receipt.id)),
            // No batch will give the coordinator another turn for a commit that was just rejected.
            None => self.start_jobs(database, replies),
        }
        let records = self.offline.take_records();
        match batch {
            Some(batch) => Some(Batch { records, ..batch }),
            None if records.is_empty() => {
                self.offline.stored();
                None
            }
            None => Some(Batch { records, last: self.committer.durable(), ..Batch::default() }),
        }
    }

    /// Tells the offline coordinator what became of its commits, and passes on its replies to offline agents.
    fn settle_offline(&mut self, replies: &mut Replies<T>) {
        while let Some((commit, outcome)) = self.committer.poll_offline_outcome() {
            self.offline.answered(commit, outcome);
        }
        replies.extend(std::iter::from_fn(|| self.offline.poll_reply()));
    }

    pub(super) fn close(&mut self) {
        self.is_closed = true;
        self.committer.close();
    }

    /// The offline coordinator can act only between batches, and the end of one is an input.
    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.offline.next_deadline().filter(|_| !self.is_storing && !self.is_closed)
    }

    pub(super) fn is_storing(&self) -> bool {
        self.is_storing
    }

    pub(super) fn describe(&self, status: &mut Status) {
        self.committer.describe(status);
        self.offline.describe(status);
    }
}

/// A secret that no other run has.
fn secret(run: &Run) -> [u8; 32] {
    let digest = digest(&("offline", run.signing_seed, run.epoch, run.number, run.salt));
    std::array::from_fn(|i| digest.get(i).copied().unwrap_or_default())
}
