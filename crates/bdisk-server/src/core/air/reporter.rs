//! Durable commits into reports, and the stamp that says how far they go.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bdisk_schedule::{Reports, Schedule};
use bdisk_wire::air::{Committed, Content, Message, Report, Stamp, Value, Written};
use bdisk_wire::uplink::Point;
use bdisk_wire::{CommitId, Position, Time, Timestamp};

use super::carousel::Carousel;
use crate::Status;
use crate::store::Accepted;

/// A larger value follows its report, so that an agent that loses it is held up for that key alone.
const INLINE_VALUE_BYTES: usize = 8 << 10;
/// A report ends with the commit that takes it past this size.
const REPORT_BYTES: usize = 32 << 10;
/// How much may wait for a report, or be in one batch.
const PENDING_BYTES: usize = 16 << 20;
/// More rejections are not aired. Their writers are told on the uplink like everyone.
const REJECTED_PER_REPORT: usize = 256;

/// What commits take up.
#[derive(Clone, Copy, Default)]
struct Load {
    /// Their ids, timestamps and keys.
    name_bytes: usize,
    value_bytes: usize,
}

impl Load {
    fn add(&mut self, commit: &Accepted) {
        let reads = commit.reads.iter().map(|span| span.bytes().len() + 2);
        let keys = commit.writes.iter().map(|write| write.key.len() + 10);
        self.name_bytes += 25 + commit.precedes.bytes() + reads.chain(keys).sum::<usize>();
        self.value_bytes +=
            commit.writes.iter().flat_map(|w| &w.value).map(|v| v.len()).sum::<usize>();
    }

    fn on_air(self, invalidate_only: bool) -> usize {
        self.name_bytes + if invalidate_only { 0 } else { self.value_bytes }
    }
}

/// How many more commits may be certified before writers have to wait for the air.
pub(in crate::core) struct Room {
    load: Load,
    air_bytes: usize,
    invalidate_only: bool,
}

impl Room {
    pub(in crate::core) fn take(&mut self, commit: &Accepted) {
        self.load.add(commit);
    }

    pub(in crate::core) fn bytes(&self) -> usize {
        let on_air = self.load.on_air(self.invalidate_only);
        let values = PENDING_BYTES.saturating_sub(self.load.value_bytes);
        self.air_bytes.min(PENDING_BYTES).saturating_sub(on_air).min(values)
    }

    pub(in crate::core) fn is_full(&self) -> bool {
        self.bytes() == 0
    }
}

/// Commits that are durable and not yet reported.
struct Pending {
    commits: Vec<Accepted>,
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
    vouched_until: Time,
    last_report: Time,
    last_heartbeat: Option<Time>,
    reports: u64,
}

impl Reporter {
    pub(super) fn new(now: Time, last: Point, seals_anywhere: bool) -> Self {
        Self {
            reported: last,
            pending: None,
            rejected: Vec::new(),
            offered_seal: last.timestamp,
            seals_anywhere,
            stamped_seal: last.timestamp,
            aired_seal: last.timestamp,
            unsealed: VecDeque::new(),
            vouched_until: Time(u64::MAX),
            last_report: now,
            last_heartbeat: None,
            reports: 0,
        }
    }

    pub(super) fn start_unsealed(&mut self, seal: Timestamp) {
        (self.offered_seal, self.stamped_seal, self.aired_seal) = (seal, seal, seal);
        // When those commits were acknowledged is not known.
        self.unsealed.push_back((self.reported.timestamp, Time(0)));
    }

    pub(super) fn vouch(&mut self, time: Time) {
        self.vouched_until = time;
    }

    pub(super) fn position(&self) -> Position {
        self.reported.position
    }

    pub(super) fn room(&self, air_bytes: usize, invalidate_only: bool) -> Room {
        let load = self.pending.as_ref().map(|pending| pending.load).unwrap_or_default();
        Room { load, air_bytes, invalidate_only }
    }

    pub(super) fn add(&mut self, now: Time, commits: Vec<Accepted>) {
        let pending = self.pending.get_or_insert_with(|| Pending {
            commits: Vec::new(),
            since: now.min(self.vouched_until),
            lowest: Timestamp::MAX,
            load: Load::default(),
        });
        for commit in commits {
            pending.lowest = pending.lowest.min(commit.receipt.point.timestamp);
            pending.load.add(&commit);
            pending.commits.push(commit);
        }
    }

    pub(super) fn unreported(&self) -> &[Accepted] {
        self.pending.as_ref().map_or(&[], |pending| &pending.commits)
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
        match self.reported.timestamp.min(Timestamp(pending.0 - 1)) {
            limit if self.offered_seal <= limit => self.offered_seal,
            limit if self.seals_anywhere => limit,
            _ => self.stamped_seal,
        }
    }

    /// The state that the carousel holds.
    pub(super) fn stamp(&mut self, now: Time, kept_after: Option<Position>) -> Stamp {
        let seal = self.seal();
        self.stamped_seal = seal;
        while self.unsealed.front().is_some_and(|&(newest, _)| newest <= seal) {
            self.unsealed.pop_front();
        }
        let time =
            self.pending.as_ref().map_or(now.min(self.vouched_until), |pending| pending.since);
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

    /// Applies the pending commits to the carousel. Returns their reports, each followed by its large values,
    /// and for each message the positions that it leads from and to.
    pub(super) fn report(
        &mut self,
        now: Time,
        schedule: &Schedule,
        carousel: &mut Carousel,
        kept_after: Option<Position>,
    ) -> Vec<(Message, Range<Position>)> {
        if self.pending.is_none() {
            return Vec::new();
        }
        // Until the last of these reports, only what held before them can be promised.
        let before = self.stamp(now, kept_after);
        let mut commits = self.pending.take().into_iter().flat_map(|p| p.commits).peekable();
        let mut messages = Vec::new();
        while commits.peek().is_some() {
            let previous = self.reported.position;
            let mut report =
                Report { rejected: std::mem::take(&mut self.rejected), ..Report::default() };
            let mut large = Vec::new();
            let mut load = Load::default();
            while load.on_air(schedule.invalidate_only) < REPORT_BYTES
                && let Some(commit) = commits.next()
            {
                load.add(&commit);
                self.reported.raise(commit.receipt.point);
                report.commits.push(apply(now, schedule, carousel, commit, &mut large));
            }
            let position = self.reported.position;
            report.stamp = if commits.peek().is_some() {
                Stamp { position, ..before }
            } else {
                self.unsealed.push_back((self.reported.timestamp, before.time));
                self.stamp(now, Some(before.kept_after))
            };
            self.aired_seal = report.stamp.seal;
            self.reports += 1;
            messages.push((Message::Report(report), previous..position));
            messages.extend(large.into_iter().map(|v| (Message::Value(v), position..position)));
        }
        (self.last_report, self.last_heartbeat) = (now, Some(now));
        messages
    }

    /// A heartbeat, if one is due: when everything has just been sealed, and else at intervals that grow from the
    /// last report up to `interval`, in case the sealing one was lost.
    pub(super) fn heartbeat(
        &mut self,
        now: Time,
        interval: Duration,
        kept_after: Option<Position>,
    ) -> Option<Report> {
        let seals_all = self.aired_seal < self.seal() && self.seal() == self.reported.timestamp;
        let is_due = self.last_heartbeat.is_none_or(|last| {
            now >= last + (2 * last.since(self.last_report)).clamp(interval / 4, interval)
        });
        if !(seals_all || is_due) {
            return None;
        }
        let stamp = self.stamp(now, kept_after);
        (self.aired_seal, self.last_heartbeat) = (stamp.seal, Some(now));
        Some(Report { stamp, commits: Vec::new(), rejected: std::mem::take(&mut self.rejected) })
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

/// Writes a commit to the carousel, and returns it as it is reported.
fn apply(
    now: Time,
    schedule: &Schedule,
    carousel: &mut Carousel,
    commit: Accepted,
    large: &mut Vec<Value>,
) -> Committed {
    let version = commit.receipt.point.timestamp;
    let writes = commit.writes.into_iter().map(|write| {
        let previous = carousel.write(now, schedule, &write.key, version, write.value.as_ref());
        let content = match write.value {
            None => Content::Absent,
            Some(_) if schedule.invalidate_only => Content::Elsewhere,
            Some(value) if value.len() <= INLINE_VALUE_BYTES => Content::Value(value),
            Some(value) => {
                large.push(Value { key: write.key.clone(), version, value });
                Content::Elsewhere
            }
        };
        Written { key: write.key, previous, content }
    });
    let writes = writes.collect();
    let Accepted { receipt, reads, precedes, .. } = commit;
    Committed { id: receipt.id, timestamp: version, reads, writes, precedes }
}
