//! The broadcast: reports, their repeats and pages, sharing one rate.

mod announcer;
mod blocks;
mod carousel;
mod deferred;
mod lane;
mod load;
mod pacer;
mod repeats;
mod reporter;
mod windows;

use std::time::Duration;

use bdisk_schedule::{Reports, Schedule};
use bdisk_txn::Protocol;
use bdisk_wire::air::{Message, Page, Stamp};
use bdisk_wire::block::{Lane, Run, Shape, Signer};
use bdisk_wire::{CommitId, KeyRange, Position, Time, Timestamp};

use self::announcer::Announcer;
use self::carousel::Carousel;
use self::deferred::DeferredValues;
use self::lane::LaneQueue;
pub(super) use self::load::Capacity;
use self::load::ValuePolicy;
use self::pacer::Pacer;
use self::repeats::Repeats;
use self::reporter::{Reported, Reporter, StateBeforeLongReport};
use self::windows::Windows;
use super::database::Database;
use crate::Status;
use crate::store::Accepted;

/// How much of the air may be waiting for reports before writers wait instead.
const BACKLOG_TIME: Duration = Duration::from_millis(25);
const MIN_BACKLOG_BYTES: usize = 16 << 10;
/// How much of the air one commit should put ahead of later reports.
const COMMIT_TIME: Duration = Duration::from_millis(250);

/// Datagrams that are due.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a> {
    /// Which lane they belong to, and so which group they go to.
    pub lane: Lane,
    /// The datagrams, back to back.
    pub datagrams: &'a [u8],
    /// The length of each.
    pub datagram_len: usize,
}

pub(super) struct Broadcaster {
    schedule: Schedule,
    signer: Signer,
    /// The generation and the secret that it encrypts with.
    key: Option<(u32, [u8; 32])>,
    reporter: Reporter,
    deferred: DeferredValues,
    /// While a long report is on the air: the state before it, and the number of the shard in which it ends.
    long_report: Option<(StateBeforeLongReport, u64)>,
    repeats: Repeats,
    carousel: Carousel,
    windows: Windows,
    pacer: Pacer,
    /// Indexed by [`Lane`].
    lanes: [LaneQueue; 3],
    announcer: Announcer,
    closed: bool,
}

impl Broadcaster {
    pub(super) fn new(
        now: Time,
        run: &Run,
        protocol: Protocol,
        schedule: Schedule,
        database: &Database,
    ) -> Self {
        let signer = Signer::new(run);
        let shard_bytes = signer.shard_bytes(shape(&schedule));
        Self {
            signer,
            key: None,
            reporter: Reporter::new(
                now,
                database.durable(),
                run.lineage.clone(),
                protocol.orders_by_timestamp(),
            ),
            deferred: DeferredValues::new(shard_bytes),
            long_report: None,
            repeats: Repeats::new(&schedule.repeats),
            carousel: Carousel::new(now, &schedule, database),
            windows: Windows::default(),
            pacer: Pacer::new(now, schedule.rate_bps),
            lanes: Lane::ALL.map(|_| LaneQueue::new(shard_bytes)),
            announcer: Announcer::new(now, &schedule),
            closed: false,
            schedule,
        }
    }

    pub(super) fn encrypt(&mut self, generation: u32, key: &[u8; 32]) {
        self.signer.encrypt(generation, key);
        self.key = Some((generation, *key));
        self.resize_shards();
    }

    pub(super) fn encrypt_like(&mut self, other: &Self) {
        other.key.inspect(|(generation, key)| self.encrypt(*generation, key));
    }

    /// Goes on in another run, with all that it has to repeat.
    pub(super) fn begin_run(&mut self, now: Time, run: &Run) {
        // Reports that are still queued name the old lineage, which agents would take for the new run's.
        self.lanes[Lane::Reports as usize].discard_queued();
        self.repeats.repeat_unaired(now);
        self.signer = Signer::new(run);
        self.reporter.begin_run(run.lineage.clone());
        self.key.inspect(|(generation, key)| self.signer.encrypt(*generation, key));
    }

    /// Says that the database that the server started with is sealed only up to `seal`.
    pub(super) fn start_unsealed(&mut self, seal: Timestamp) {
        self.reporter.start_unsealed(seal);
    }

    /// Every commit that was acknowledged before `time` has been published. Later ones may have been missed.
    pub(super) fn set_current_as_of(&mut self, time: Time) {
        self.reporter.set_current_as_of(time);
    }

    pub(super) fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    pub(super) fn reschedule(&mut self, now: Time, schedule: Schedule, database: &Database) {
        self.repeats.set_ages(&schedule.repeats);
        self.carousel.reschedule(now, &schedule, database);
        self.windows.reschedule();
        self.pacer = Pacer::new(now, schedule.rate_bps);
        self.announcer.reschedule(now, &schedule);
        self.schedule = schedule;
        self.resize_shards();
    }

    fn resize_shards(&mut self) {
        let shard_bytes = self.signer.shard_bytes(shape(&self.schedule));
        self.lanes.iter_mut().for_each(|lane| lane.packer.resize(shard_bytes));
        self.deferred.resize(shard_bytes);
    }

    /// How much may be queued for reports before writers wait.
    fn backlog_bytes(&self, database: &Database) -> usize {
        let between_reports = match self.schedule.reports {
            Reports::Immediate => 0,
            Reports::Every(period) => self.pacer.bytes_in(period) / 2,
            Reports::Cycle => database.rows().bytes() as usize,
        };
        self.pacer.bytes_in(BACKLOG_TIME).max(MIN_BACKLOG_BYTES) + between_reports
    }

    fn value_policy(&self, database: &Database) -> ValuePolicy {
        ValuePolicy {
            invalidate_only: self.schedule.invalidate_only,
            commit_bytes: self.pacer.bytes_in(COMMIT_TIME).max(self.backlog_bytes(database)),
        }
    }

    /// How many more commits the air can take.
    pub(super) fn capacity(&self, database: &Database) -> Capacity {
        let queued = self.lanes[Lane::Reports as usize].packer.bytes();
        Capacity {
            load: self.reporter.load(),
            air_bytes: match self.long_report {
                Some(_) => 0,
                None => self.backlog_bytes(database).saturating_sub(queued),
            },
            deferred_bytes: self.deferred.bytes_by_class(),
            policy: self.value_policy(database),
        }
    }

    /// Adds durable commits to the database. Their report follows when it is due.
    pub(super) fn publish(&mut self, now: Time, database: &mut Database, commits: Vec<Accepted>) {
        if !commits.is_empty() {
            self.reporter.add(now, &commits, self.value_policy(database));
            database.append(commits);
        }
    }

    /// Takes durable commits that nobody has been told of.
    ///
    /// If the last takes long to air, it must stay [unacknowledged](Self::unacknowledged_after) until it has left.
    /// Heartbeats then go on in between, and no agent grows old while it waits for the report.
    pub(super) fn publish_unacknowledged(
        &mut self,
        now: Time,
        database: &mut Database,
        mut commits: Vec<Accepted>,
    ) {
        let long = commits.pop_if(|commit| self.value_policy(database).is_long(commit));
        self.publish(now, database, commits);
        let Some(long) = long else { return };
        self.report(now, database);
        let before =
            self.reporter.before(now, self.repeats.kept_after(), long.receipt.point.timestamp);
        self.publish(now, database, vec![long]);
        self.report(now, database);
        self.long_report = Some((before, self.lanes[Lane::Reports as usize].shards_queued()));
    }

    /// The position before the long report that is on the air, if one is.
    pub(super) fn unacknowledged_after(&self) -> Option<Position> {
        self.long_report.as_ref().map(|(before, _)| before.position())
    }

    pub(super) fn reject(&mut self, ids: Vec<CommitId>) {
        self.reporter.reject(ids);
    }

    /// Takes the committer's promise that whatever it has not published yet is dated above `seal`.
    pub(super) fn offer_seal(&mut self, seal: Timestamp) {
        self.reporter.offer_seal(seal);
    }

    pub(super) fn pull(&mut self, now: Time, database: &Database, range: &KeyRange) -> Page {
        let stamp = self.stamp(now);
        self.carousel.pull(now, &self.schedule, database, stamp, range)
    }

    pub(super) fn request_repeats(&mut self, now: Time, after: Position, through: Position) {
        self.repeats.request(now, after, through);
    }

    pub(super) fn request_changes(&mut self, now: Time, database: &Database, since: Timestamp) {
        self.windows.request(now, database, since);
    }

    fn stamp(&mut self, now: Time) -> Stamp {
        self.reporter.stamp(now, self.repeats.kept_after())
    }

    pub(super) fn poll_transmit(
        &mut self,
        now: Time,
        database: &mut Database,
    ) -> Option<Transmit<'_>> {
        self.queue_reports(now, database);
        let lane = self.pacer.next_lane(now, self.waiting_lanes(now))?;
        if !self.lanes[lane as usize].is_airing() {
            self.start_block(now, database, lane)?;
        }
        let queue = &mut self.lanes[lane as usize];
        let sent = queue.advance(self.pacer.quantum_bytes());
        self.pacer.charge(now, lane, sent.len());
        if lane == Lane::Reports && !queue.is_airing() {
            self.repeats.aired(now, queue.shards_signed());
            self.long_report.take_if(|(_, last_shard)| *last_shard <= queue.shards_signed());
        }
        let block = queue.block();
        Some(Transmit { lane, datagrams: &block.bytes[sent], datagram_len: block.datagram_len })
    }

    /// Which lanes have something to send.
    fn waiting_lanes(&self, now: Time) -> [bool; 3] {
        let [reports, repeats, pages] = &self.lanes;
        [
            !reports.is_idle() || !self.deferred.is_empty(),
            !repeats.is_idle() || self.repeats.is_due(now),
            !pages.is_idle() || self.carousel.next_page_at(&self.schedule) <= now,
        ]
    }

    /// When the next datagram is due, unless a commit or a seal comes first.
    pub(super) fn next_deadline(&self, now: Time) -> Time {
        if !self.is_idle(now) {
            return self.pacer.ready_at();
        }
        let next = (self.reporter.next_heartbeat_at(self.schedule.heartbeat))
            .min(self.announcer.next_notice())
            .min(self.carousel.next_page_at(&self.schedule));
        self.repeats.next_repeat_at().map_or(next, |at| at.min(next)).max(self.pacer.ready_at())
    }

    /// Whether nothing waits for the rate, so that the next deadline may be far off.
    pub(super) fn is_idle(&self, now: Time) -> bool {
        !self.waiting_lanes(now).contains(&true)
    }

    pub(super) fn has_sealed_all(&self) -> bool {
        self.reporter.has_sealed_all()
    }

    fn queue_reports(&mut self, now: Time, database: &mut Database) {
        self.repeats.expire(now);
        if self.closed || self.reporter.is_due(now, self.schedule.reports) {
            self.report(now, database);
        }
        let queue = &mut self.lanes[Lane::Reports as usize];
        if queue.packer.shards() > 0 || queue.is_airing() && self.deferred.is_empty() {
            return;
        }
        let (interval, kept_after) = (self.schedule.heartbeat, self.repeats.kept_after());
        if let Some(heartbeat) = self.reporter.heartbeat(now, interval, kept_after) {
            queue.push(&Message::Report(heartbeat).encode(), self.reporter.position());
            if let Some(intervals) = self.announcer.intervals() {
                queue.push(&Message::Intervals(intervals).encode(), self.reporter.position());
            }
        }
        if self.announcer.poll_notice(now, &self.schedule) {
            let notice = Message::Notice(self.carousel.notice(&self.schedule, database));
            queue.push(&notice.encode(), self.reporter.position());
        }
    }

    /// Queues the reports of the unreported commits. Pages show those commits from then on.
    fn report(&mut self, now: Time, database: &mut Database) {
        let (kept_after, policy) = (self.repeats.kept_after(), self.value_policy(database));
        for commit in database.unreported() {
            self.carousel.update(now, &self.schedule, commit);
        }
        let reports = self.reporter.report(now, database, kept_after, policy);
        let queue = &mut self.lanes[Lane::Reports as usize];
        for Reported { report, large, deferred } in reports {
            let (previous, position) = (report.previous(), report.stamp.position);
            let large = large.into_iter().map(|value| (Message::Value(value), position));
            for (message, from) in [(Message::Report(report), previous)].into_iter().chain(large) {
                let bytes = message.encode();
                queue.push(&bytes, position);
                self.repeats.queue(bytes, from..position, queue.shards_queued());
            }
            for values in deferred {
                self.deferred.push(queue.shards_queued(), values);
            }
        }
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    pub(super) fn is_drained(&self) -> bool {
        self.reporter.is_drained() && self.lanes[Lane::Reports as usize].is_idle()
    }

    pub(super) fn describe(&self, database: &Database, status: &mut Status) {
        self.reporter.describe(status);
        (status.keys, status.data_bytes) = (database.rows().len(), database.rows().bytes());
        status.program = self.carousel.notice(&self.schedule, database);
        let [reports, repeats, pages] = &self.lanes;
        status.report_bytes = reports.sent_bytes;
        status.repeat_bytes = repeats.sent_bytes;
        status.page_bytes = pages.sent_bytes;
        status.window_bytes = self.windows.aired_bytes;
        status.repair_bytes = self.lanes.iter().map(|lane| lane.repair_bytes).sum();
        status.datagrams = self.lanes.iter().map(|lane| lane.sent_datagrams).sum();
        status.repairs_asked = self.repeats.asked;
        status.repairs_granted = self.repeats.granted;
    }
}

fn shape(schedule: &Schedule) -> Shape {
    Shape {
        datagram_bytes: schedule.datagram_bytes,
        redundancy_percent: schedule.redundancy_percent,
    }
}
