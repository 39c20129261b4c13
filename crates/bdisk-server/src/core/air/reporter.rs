//! Durable commits into reports, and the stamp that says how far they go.

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_schedule::Reports;
use bdisk_wire::air::{Content, Report, ReportedCommit, Stamp, Value, Written};
use bdisk_wire::uplink::{Point, Write};
use bdisk_wire::{CommitId, Lineage, Position, Time, Timestamp};

use super::load::{Load, ValuePolicy, is_worth_deferring};
use crate::Status;
use crate::core::database::Database;
use crate::store::Accepted;

/// A larger value follows its report, so that an agent that loses it is held up for that key alone.
const INLINE_VALUE_BYTES: usize = 8 << 10;
/// A report ends with the commit that takes it past this size.
const REPORT_BYTES: usize = 32 << 10;
/// More rejections are not aired. Their writers are told on the uplink like everyone.
const REJECTED_PER_REPORT: usize = 256;

/// A busy server sends no heartbeats, so this often a report has the lineage instead. New agents wait for that.
const LINEAGE_INTERVAL: Duration = Duration::from_millis(20);

/// What is to be aired for one report.
pub(super) struct Reported {
    pub(super) report: Report,
    /// The values that follow it at once.
    pub(super) large: Vec<Value>,
    /// The values that later reports may overtake, by commit.
    pub(super) deferred: Vec<Vec<Value>>,
}

/// The state before a commit that is not acknowledged until its report has been aired.
pub(super) struct StateBeforeLongReport {
    stamp: Stamp,
    /// The newest timestamp in that state.
    newest: Timestamp,
    /// No seal of that state may pass this.
    highest_seal: Timestamp,
}

impl StateBeforeLongReport {
    pub(super) fn position(&self) -> Position {
        self.stamp.position
    }
}

/// What the reporter knows of the database's unreported commits.
struct Pending {
    /// When the first was acknowledged. The air is not current past this.
    since: Time,
    lowest: Timestamp,
    load: Load,
}

pub(super) struct Reporter {
    /// The last position and the newest timestamp that reports have been made for.
    reported: Point,
    pending: Option<Pending>,
    rejected: Vec<CommitId>,
    offered_seal: Timestamp,
    /// Whether every timestamp below a seal is one too.
    seals_anywhere: bool,
    /// The seal of the last stamp.
    stamped_seal: Timestamp,
    /// The seal of the last report or heartbeat.
    aired_seal: Timestamp,
    /// For reports above the seal: their newest timestamp, and when their first commit was acknowledged.
    unsealed: VecDeque<(Timestamp, Time)>,
    /// Where other servers commit too, nothing is known of what they did after this.
    current_as_of: Time,
    last_report: Time,
    last_heartbeat: Option<Time>,
    lineage: Lineage,
    /// When a report last had the lineage.
    lineage_aired: Option<Time>,
    reports: u64,
}

impl Reporter {
    pub(super) fn new(now: Time, last: Point, lineage: Lineage, seals_anywhere: bool) -> Self {
        Self {
            reported: last,
            pending: None,
            rejected: Vec::new(),
            offered_seal: last.timestamp,
            seals_anywhere,
            stamped_seal: last.timestamp,
            aired_seal: last.timestamp,
            unsealed: VecDeque::new(),
            current_as_of: Time(u64::MAX),
            last_report: now,
            last_heartbeat: None,
            lineage,
            lineage_aired: None,
            reports: 0,
        }
    }

    /// Agents take nothing from a new run until they know its lineage, so a heartbeat is due at once.
    pub(super) fn begin_run(&mut self, lineage: Lineage) {
        (self.lineage, self.lineage_aired, self.last_heartbeat) = (lineage, None, None);
    }

    pub(super) fn start_unsealed(&mut self, seal: Timestamp) {
        (self.offered_seal, self.stamped_seal, self.aired_seal) = (seal, seal, seal);
        // When those commits were acknowledged is not known.
        self.unsealed.push_back((self.reported.timestamp, Time(0)));
    }

    pub(super) fn set_current_as_of(&mut self, time: Time) {
        self.current_as_of = time;
    }

    pub(super) fn position(&self) -> Position {
        self.reported.position
    }

    /// What the commits that have no report yet take up.
    pub(super) fn load(&self) -> Load {
        self.pending.as_ref().map(|pending| pending.load).unwrap_or_default()
    }

    pub(super) fn add(&mut self, now: Time, commits: &[Accepted], policy: ValuePolicy) {
        let pending = self.pending.get_or_insert_with(|| Pending {
            since: now.min(self.current_as_of),
            lowest: Timestamp::MAX,
            load: Load::default(),
        });
        for commit in commits {
            assert!(
                commit.receipt.point.timestamp > self.stamped_seal,
                "no commit is dated at or before a seal"
            );
            pending.lowest = pending.lowest.min(commit.receipt.point.timestamp);
            pending.load.add(commit, policy);
        }
    }

    pub(super) fn reject(&mut self, ids: Vec<CommitId>) {
        self.rejected.extend(ids.into_iter().take(REJECTED_PER_REPORT - self.rejected.len()));
    }

    pub(super) fn offer_seal(&mut self, seal: Timestamp) {
        self.offered_seal = seal;
    }

    /// The seal stays below every unreported commit. It also never passes the newest reported timestamp, which is
    /// stored: a server that restarts above that keeps every promise without having stored the seal.
    fn seal(&self) -> Timestamp {
        let pending = self.pending.as_ref().map_or(Timestamp::MAX, |pending| pending.lowest);
        let limit = self.reported.timestamp.min(Timestamp(pending.0 - 1));
        self.seal_up_to(limit).unwrap_or(self.stamped_seal)
    }

    fn seal_up_to(&self, limit: Timestamp) -> Option<Timestamp> {
        (self.offered_seal <= limit || self.seals_anywhere).then(|| self.offered_seal.min(limit))
    }

    /// The state that the reports so far lead to, which is also that of the pages.
    pub(super) fn stamp(&mut self, now: Time, kept_after: Option<Position>) -> Stamp {
        let seal = self.seal();
        assert!(seal >= self.stamped_seal, "the seal never goes back");
        self.stamped_seal = seal;
        while self.unsealed.front().is_some_and(|&(newest, _)| newest <= seal) {
            self.unsealed.pop_front();
        }
        let time =
            self.pending.as_ref().map_or(now.min(self.current_as_of), |pending| pending.since);
        let sealed_at = self.unsealed.front().map_or(time, |&(_, since)| since);
        Stamp {
            position: self.reported.position,
            seal,
            time,
            seal_age_us: time.since(sealed_at).as_micros() as u64,
            kept_after: kept_after.unwrap_or(self.reported.position),
        }
    }

    pub(super) fn is_due(&self, now: Time, timing: Reports) -> bool {
        match timing {
            Reports::Immediate => true,
            Reports::Every(period) => now >= self.last_report + period,
            Reports::Cycle => false,
        }
    }

    /// Applies the unreported commits to the database's rows, and returns their reports.
    pub(super) fn report(
        &mut self,
        now: Time,
        database: &mut Database,
        kept_after: Option<Position>,
        policy: ValuePolicy,
    ) -> Vec<Reported> {
        if self.pending.is_none() {
            return Vec::new();
        }
        // Until the last of these reports, only what held before them can be promised.
        let before = self.stamp(now, kept_after);
        self.pending = None;
        let mut commits = database.take_unreported().into_iter().peekable();
        let mut reports = Vec::new();
        while commits.peek().is_some() {
            let lineage = self.lineage_if_due(now);
            let report = Report {
                rejected: std::mem::take(&mut self.rejected),
                lineage,
                ..Report::default()
            };
            let mut reported = Reported { report, large: Vec::new(), deferred: Vec::new() };
            let mut load = Load::default();
            while load.report_bytes < REPORT_BYTES
                && let Some(commit) = commits.next()
            {
                load.add(&commit, policy);
                self.reported.raise(commit.receipt.point);
                reported.add(now, database, commit, policy);
            }
            let position = self.reported.position;
            reported.report.stamp = if commits.peek().is_some() {
                Stamp { position, ..before }
            } else {
                self.unsealed.push_back((self.reported.timestamp, before.time));
                self.stamp(now, Some(before.kept_after))
            };
            self.aired_seal = reported.report.stamp.seal;
            self.reports += 1;
            reports.push(reported);
        }
        (self.last_report, self.last_heartbeat) = (now, Some(now));
        reports
    }

    fn lineage_if_due(&mut self, now: Time) -> Option<Lineage> {
        self.lineage_aired.is_none_or(|last| now >= last + LINEAGE_INTERVAL).then(|| {
            self.lineage_aired = Some(now);
            self.lineage.clone()
        })
    }

    /// The present state, which a commit with this timestamp is about to follow.
    pub(super) fn before(
        &mut self,
        now: Time,
        kept_after: Option<Position>,
        next: Timestamp,
    ) -> StateBeforeLongReport {
        let newest = self.reported.timestamp;
        let highest_seal = newest.min(Timestamp(next.0 - 1));
        StateBeforeLongReport { stamp: self.stamp(now, kept_after), newest, highest_seal }
    }

    /// A heartbeat, if one is due, which says that nothing after `before` has been acknowledged even now.
    pub(super) fn interim_heartbeat(
        &mut self,
        now: Time,
        interval: Duration,
        before: &mut StateBeforeLongReport,
    ) -> Option<Report> {
        if self.last_heartbeat.is_some_and(|last| now < last + interval) {
            return None;
        }
        let stamp = &mut before.stamp;
        let sealed_at = stamp.time - Duration::from_micros(stamp.seal_age_us);
        stamp.seal = self.seal_up_to(before.highest_seal).unwrap_or(stamp.seal);
        stamp.time = now;
        stamp.seal_age_us = if stamp.seal >= before.newest { 0 } else { now.0 - sealed_at.0 };
        self.last_heartbeat = Some(now);
        Some(Report { stamp: *stamp, lineage: Some(self.lineage.clone()), ..Report::default() })
    }

    /// The intervals between heartbeats grow from the last report up to `interval`, in case the sealing one was lost.
    pub(super) fn next_heartbeat_at(&self, interval: Duration) -> Time {
        self.last_heartbeat.map_or(Time(0), |last| {
            last + (2 * last.since(self.last_report)).clamp(interval / 4, interval)
        })
    }

    /// A heartbeat, if its time has come or everything has just been sealed.
    pub(super) fn heartbeat(
        &mut self,
        now: Time,
        interval: Duration,
        kept_after: Option<Position>,
    ) -> Option<Report> {
        let seals_all = self.aired_seal < self.seal() && self.seal() == self.reported.timestamp;
        if !seals_all && now < self.next_heartbeat_at(interval) {
            return None;
        }
        let stamp = self.stamp(now, kept_after);
        (self.aired_seal, self.last_heartbeat) = (stamp.seal, Some(now));
        let (rejected, lineage) = (std::mem::take(&mut self.rejected), Some(self.lineage.clone()));
        Some(Report { stamp, commits: Vec::new(), rejected, lineage })
    }

    /// Whether every commit has been reported, and then sealed on the air.
    pub(super) fn has_sealed_all(&self) -> bool {
        self.pending.is_none() && self.aired_seal >= self.reported.timestamp
    }

    pub(super) fn is_drained(&self) -> bool {
        self.pending.is_none() && self.aired_seal == self.seal()
    }

    pub(super) fn describe(&self, status: &mut Status) {
        status.report = self.reported.position.0;
        status.timestamp = self.reported.timestamp.0;
        status.seal = self.seal().0;
        status.reports = self.reports;
    }
}

impl Reported {
    /// Writes a commit to the rows, and adds it to the report.
    fn add(&mut self, now: Time, database: &mut Database, commit: Accepted, policy: ValuePolicy) {
        let (version, defers) = (commit.receipt.point.timestamp, policy.defers(&commit.writes));
        let mut deferred = Vec::new();
        let writes = commit.writes.into_iter().map(|Write { key, value }| {
            let previous = database.write(now, &key, version, value.as_ref());
            let send_apart = |values: &mut Vec<Value>, value| {
                values.push(Value { key: key.clone(), version, value });
                Content::Elsewhere
            };
            let content = match value {
                None => Content::Absent,
                Some(_) if policy.invalidate_only => Content::Elsewhere,
                Some(value) if defers && is_worth_deferring(&key, &value) => {
                    send_apart(&mut deferred, value)
                }
                Some(value) if value.len() > INLINE_VALUE_BYTES => {
                    send_apart(&mut self.large, value)
                }
                Some(value) => Content::Value(value),
            };
            Written { key, previous, content }
        });
        let writes = writes.collect();
        self.deferred.extend(defers.then_some(deferred));
        let Accepted { receipt, reads, precedes, .. } = commit;
        self.report.commits.push(ReportedCommit {
            id: receipt.id,
            timestamp: version,
            reads,
            writes,
            precedes,
        });
    }
}
