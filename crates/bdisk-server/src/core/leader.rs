//! What only the server that takes commits has: the committer, the offline coordinator for offline work, and the batch of the two.

use bdisk_txn::{Certifier, Settings};
use bdisk_wire::block::Run;
use bdisk_wire::offline::digest;
use bdisk_wire::uplink::{Lock, Reply};
use bdisk_wire::{CommitId, Time};

use super::air::Broadcaster;
use super::committer::Committer;
use super::offline::OfflineCoordinator;
use crate::Status;
use crate::store::{Batch, RecoveredState};

/// Whose a commit is.
pub(super) enum Origin<T> {
    Agent(T),
    Offline(CommitId),
}

pub(super) struct Leader<T> {
    pub(super) committer: Committer<Origin<T>>,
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

    /// A leased key is not locked, or one writer after another could keep the holder of the lease from committing.
    /// The writer's commit takes the locks that it lacks, and so meets the lease as under any other protocol.
    pub(super) fn lock(&mut self, now: Time, responder: T, mut lock: Lock) {
        lock.writes.retain(|key| !self.offline.bars_write(key));
        self.committer.lock(now, Origin::Agent(responder), lock);
    }

    pub(super) fn poll_batch(&mut self, now: Time, air: &mut Broadcaster) -> Option<Batch> {
        self.committer.tick(now);
        if self.is_storing || self.is_closed {
            return None;
        }
        self.serve_offline(now, air);
        let batch = self.committer.poll_batch(now, air.capacity(), |c| self.offline.obstacle(c));
        air.reject(self.committer.take_rejected());
        let batch = self.add_records(batch, air);
        self.is_storing = batch.is_some();
        batch
    }

    /// A batch with nothing in it, unless one is being stored.
    pub(super) fn empty_batch(&mut self) -> Option<Batch> {
        let was_storing = std::mem::replace(&mut self.is_storing, true);
        (!was_storing).then(|| Batch { last: self.committer.durable(), ..Batch::default() })
    }

    /// The offline coordinator's turn, before a batch is formed.
    fn serve_offline(&mut self, now: Time, air: &Broadcaster) {
        for commit in self.offline.turn(now) {
            self.committer.submit(now, Origin::Offline(commit.id), commit);
        }
        self.start_jobs(air);
    }

    fn start_jobs(&mut self, air: &Broadcaster) {
        self.sort_replies();
        self.offline.start_jobs(self.committer.durable(), |span| air.read(span));
    }

    /// Adds what the offline coordinator has to store to a batch of commits, or makes a batch of that alone.
    fn add_records(&mut self, batch: Option<Batch>, air: &Broadcaster) -> Option<Batch> {
        match &batch {
            Some(batch) => batch.commits.iter().for_each(|c| self.offline.accepted(c.receipt.id)),
            // No batch will wake the offline coordinator for a commit that was just rejected.
            None => self.start_jobs(air),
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

    pub(super) fn stored(&mut self, batch: &Batch) {
        self.is_storing = false;
        self.offline.stored();
        if !batch.commits.is_empty() {
            self.committer.stored(batch);
        }
    }

    pub(super) fn fail(&mut self, cause: String) {
        (self.is_storing, self.is_closed) = (false, true);
        self.offline.fail(&cause);
        self.committer.fail(cause);
    }

    pub(super) fn poll_reply(&mut self) -> Option<(T, Reply)> {
        self.sort_replies();
        self.offline.poll_reply()
    }

    fn sort_replies(&mut self) {
        while let Some((origin, reply)) = self.committer.poll_reply() {
            match origin {
                Origin::Agent(responder) => self.offline.relay(responder, reply),
                Origin::Offline(commit) => self.offline.answered(commit, reply),
            }
        }
    }

    pub(super) fn configure(&mut self, settings: &Settings) {
        self.committer.configure(settings);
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
    let digest = digest(&("desk", run.signing_seed, run.epoch, run.number, run.salt));
    std::array::from_fn(|i| digest.get(i).copied().unwrap_or_default())
}
