//! An offline agent: the real queue of a workspace, with its hoard taken straight from the virtual disk.

use std::sync::Arc;

use bdisk_offline_core::{Hoard, Outcome, Queue, Transaction};
use bdisk_wire::offline::{Answer, Mark, OfflineRequest};
use bdisk_wire::uplink::{Reply, Request};
use bdisk_wire::{Blob, CommitId, Time};
use fastrand::Rng;

use crate::world::Disk;

/// How long a commit waits for leases.
const PATIENCE_US: u64 = 150_000;

/// What a sync does after a reply.
pub(crate) enum Next {
    Send(Request),
    /// The server was busy, or has failed.
    GiveUp,
    Done(Vec<Outcome>),
}

pub(crate) struct Device {
    hoard: Hoard,
    pub(crate) queue: Queue,
    mark: Mark,
}

impl Device {
    /// How a sync begins.
    pub(crate) const FIRST_REQUEST: Request = Request::Offline(OfflineRequest::Mark);

    pub(crate) fn new(disk: &Disk) -> Self {
        let hoard = Hoard { prefixes: [Blob::default()].into(), ..Hoard::default() };
        let mut device = Self { hoard, queue: Queue::default(), mark: Mark::default() };
        device.refresh(disk);
        device
    }

    pub(crate) fn refresh(&mut self, disk: &Disk) {
        let rows = disk.rows().iter().map(|(key, row)| (key.clone(), row.value.clone()));
        self.hoard.rows = Arc::new(rows.collect());
        self.queue.refreshed();
    }

    pub(crate) fn run(
        &mut self,
        rng: &mut Rng,
        stage: Transaction,
        commit: bool,
    ) -> bdisk_agent_core::Result<()> {
        let id = CommitId(std::array::from_fn(|_| rng.u8(..)));
        self.queue.run(&self.hoard, id, stage, commit)
    }

    /// Takes the reply to its last request.
    pub(crate) fn hear(&mut self, now: Time, disk: &Disk, reply: Reply) -> Next {
        let goes_on = match reply {
            Reply::Offline(Answer::Mark(mark)) => {
                self.mark = mark;
                true
            }
            Reply::Offline(answer) => {
                let goes_on =
                    self.queue.answered(answer, now).expect("the answer fits the request");
                if goes_on && self.queue.wants_mark() {
                    return Next::Send(Request::Offline(OfflineRequest::Mark));
                }
                goes_on
            }
            _ => return Next::GiveUp,
        };
        if goes_on && let Some(submission) = self.queue.send(&self.mark) {
            return Next::Send(Request::Offline(OfflineRequest::Submit {
                submission,
                patience_us: PATIENCE_US,
            }));
        }
        self.refresh(disk);
        Next::Done(self.queue.take_outcomes(now))
    }
}
