//! Puts what arrives into commit order: holds what is early, and decides when a gap is for good.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bdisk_wire::air::{Page, Report, ReportedCommit, Stamp, Value, Window};
use bdisk_wire::{Position, Time};

/// The most bytes of reports that are held behind a gap. Past this, the agent reloads.
const HELD_REPORT_BYTES: usize = 64 << 20;
/// Past this further pages are dropped. They come round again.
const HELD_DATA_BYTES: usize = 32 << 20;
const BOOKKEEPING_BYTES: usize = 96;

/// The next thing for the replica to do.
pub(crate) enum ReplicaUpdate {
    /// The feed goes on at a later position. What followed this stamp is lost.
    Restart(Option<Stamp>),
    /// Apply the commits that follow this position.
    Commits(Position, Vec<ReportedCommit>),
    /// The page is as of the feed's position or an earlier one.
    Page(Page),
    Value(Value),
    /// As of the feed's position or an earlier one, like a page.
    Window(Window),
}

#[derive(Default)]
pub(crate) struct Feed {
    /// The state that all that `poll` has returned leads to.
    stamp: Option<Stamp>,
    /// While the replica stays as it was before a lost report, its stamp and the last report that it lost. The feed
    /// then supplies its successor.
    frozen: Option<(Stamp, Position)>,
    /// Where the server was in the first new report, or pulled page, that was heard.
    joined_at: Option<Position>,
    /// The furthest stamp heard.
    newest: Stamp,
    /// Reports, by the position that each follows and the one that it leads to.
    reports: BTreeMap<(Position, Position), Report>,
    report_bytes: usize,
    /// Pages and values with their sizes, by the position that each waits for and then in order of arrival.
    data: BTreeMap<Position, VecDeque<(ReplicaUpdate, usize)>>,
    data_bytes: usize,
}

impl Feed {
    /// The stamp of the replica that is read.
    pub(crate) fn stamp(&self) -> Option<&Stamp> {
        self.frozen.as_ref().map(|(stamp, _)| stamp).or(self.received())
    }

    /// How far reports have been taken, which is further than the replica while that is frozen.
    pub(crate) fn received(&self) -> Option<&Stamp> {
        self.stamp.as_ref()
    }

    pub(crate) fn received_position(&self) -> Position {
        self.stamp.map_or(Position(0), |stamp| stamp.position)
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.frozen.is_some()
    }

    /// The replica stays at `stamp`, unless it is frozen already.
    pub(crate) fn freeze(&mut self, stamp: Stamp) {
        self.frozen.get_or_insert((stamp, self.received_position()));
    }

    /// The replica is at the received stamp again. Returns where it stood.
    pub(crate) fn unfreeze(&mut self) -> Option<Stamp> {
        self.frozen.take().map(|(stamp, _)| stamp)
    }

    /// The stamp, once it may be served. A page can be cut a while before it leaves, so a feed that started from
    /// one may lack commits that were reported before the agent even joined.
    pub(crate) fn live_stamp(&self) -> Option<&Stamp> {
        self.stamp().filter(|stamp| self.joined_at.is_some_and(|joined| stamp.position >= joined))
    }

    /// Notes a position that was the server's when it was sent.
    pub(crate) fn note_live_position(&mut self, position: Position) {
        self.joined_at.get_or_insert(position);
    }

    pub(crate) fn position(&self) -> Position {
        self.stamp().map_or(Position(0), |stamp| stamp.position)
    }

    /// The positions around the first reports that are missing.
    pub(crate) fn gap(&self) -> Option<(Position, Position)> {
        let next =
            self.reports.keys().next().map_or(self.newest.position, |&(previous, _)| previous);
        (next > self.stamp?.position).then(|| (self.received_position(), next))
    }

    /// The positions around the reports that a frozen replica has lost.
    pub(crate) fn lost(&self) -> Option<(Position, Position)> {
        self.frozen.map(|(stamp, through)| (stamp.position, through))
    }

    pub(crate) fn push_report(&mut self, report: Report) {
        self.hear(report.stamp);
        self.report_bytes += report_cost(&report);
        let place = (report.previous(), report.stamp.position);
        let stamp = report.stamp;
        if let Some(same) = self.reports.insert(place, report) {
            self.report_bytes -= report_cost(&same);
            self.reports.entry(place).and_modify(|report| report.stamp = later(stamp, same.stamp));
        }
    }

    pub(crate) fn push_page(&mut self, page: Page) {
        self.hear(page.stamp);
        let rows = page.rows.iter().map(|row| row.encoded_len() + BOOKKEEPING_BYTES);
        let cost = rows.sum::<usize>() + 4 * BOOKKEEPING_BYTES;
        self.hold(page.stamp.position, ReplicaUpdate::Page(page), cost);
    }

    pub(crate) fn push_window(&mut self, window: Window) {
        let cost = bdisk_wire::encoded_len(&window) + (window.rows.len() + 4) * BOOKKEEPING_BYTES;
        self.hold(window.position, ReplicaUpdate::Window(window), cost);
    }

    /// A value has no stamp. It follows what named it, so it waits for all that was heard before it.
    pub(crate) fn push_value(&mut self, value: Value) {
        let cost = value.key.len() + value.value.len() + BOOKKEEPING_BYTES;
        self.hold(self.newest.position, ReplicaUpdate::Value(value), cost);
    }

    fn hold(&mut self, until: Position, update: ReplicaUpdate, cost: usize) {
        if until <= self.received_position() || self.data_bytes + cost <= HELD_DATA_BYTES {
            self.data_bytes += cost;
            self.data.entry(until).or_default().push_back((update, cost));
        }
    }

    /// How far the server is, if that has been heard and the feed has yet to start there.
    pub(crate) fn first_heard(&self) -> Option<Stamp> {
        (self.stamp.is_none() && self.newest != Stamp::default()).then_some(self.newest)
    }

    /// Starts at an earlier stamp instead, which leaves a gap like any other.
    pub(crate) fn start_at(&mut self, stamp: Stamp) {
        // It may be from another cell's clock, and must not pass for newer than what has been heard.
        self.stamp = Some(Stamp { time: stamp.time.min(sealed_at(&self.newest)), ..stamp });
    }

    /// Starts at a stamp that may be served, before anything is heard.
    pub(crate) fn continue_from(&mut self, stamp: Stamp) {
        (self.stamp, self.newest, self.joined_at) = (Some(stamp), stamp, Some(stamp.position));
    }

    /// Takes the present gap to be for good.
    pub(crate) fn give_up(&mut self) {
        self.newest.kept_after = self.newest.position;
    }

    /// Notes how far the server is.
    pub(crate) fn hear(&mut self, stamp: Stamp) {
        self.newest = later(self.newest, stamp);
    }

    /// Ages are measured on another clock from now on, which is this far ahead.
    pub(crate) fn shift_time(&mut self, lead_us: i64) {
        let Some(stamp) = &mut self.stamp else { return };
        let held = self.reports.values_mut().map(|report| &mut report.stamp);
        let frozen = self.frozen.as_mut().map(|(stamp, _)| stamp);
        for Stamp { time, .. } in held.chain([stamp, &mut self.newest]).chain(frozen) {
            time.0 = time.0.saturating_add_signed(lead_us);
        }
    }

    pub(crate) fn poll(&mut self) -> Option<ReplicaUpdate> {
        let Some(stamp) = &mut self.stamp else {
            return (self.newest != Stamp::default()).then(|| self.restart());
        };
        if let Some(mut waiting) = self.data.first_entry().filter(|w| *w.key() <= stamp.position) {
            let (update, cost) = waiting.get_mut().pop_front().expect("an empty queue is removed");
            if waiting.get().is_empty() {
                waiting.remove();
            }
            self.data_bytes -= cost;
            return Some(update);
        }
        while let Some(next) = self.reports.first_entry().filter(|r| r.key().0 <= stamp.position) {
            let mut report = next.remove();
            self.report_bytes -= report_cost(&report);
            let before = stamp.position;
            *stamp = later(*stamp, report.stamp);
            if report.stamp.position > before {
                report.commits.drain(..(before.0 - report.previous().0) as usize);
                debug_assert_eq!(
                    before.0 + report.commits.len() as u64,
                    stamp.position.0,
                    "each commit takes one position"
                );
                return Some(ReplicaUpdate::Commits(before, report.commits));
            }
        }
        if self.newest.position == stamp.position {
            *stamp = self.newest;
            return None;
        }
        let is_lost =
            self.newest.kept_after > stamp.position || self.report_bytes > HELD_REPORT_BYTES;
        is_lost.then(|| self.restart())
    }

    fn restart(&mut self) -> ReplicaUpdate {
        ReplicaUpdate::Restart(self.stamp.replace(self.newest))
    }
}

/// The time on the server's clock as of which a snapshot at this stamp's seal is current.
pub(crate) fn sealed_at(stamp: &Stamp) -> Time {
    stamp.time - Duration::from_micros(stamp.seal_age_us)
}

/// All that two stamps say. What one promises holds at a later position too, where another cell may promise less.
fn later(a: Stamp, b: Stamp) -> Stamp {
    let time = a.time.max(b.time);
    Stamp {
        position: a.position.max(b.position),
        seal: a.seal.max(b.seal),
        time,
        seal_age_us: time.0 - sealed_at(&a).max(sealed_at(&b)).0,
        kept_after: a.kept_after.max(b.kept_after),
    }
}

fn report_cost(report: &Report) -> usize {
    let commit = |commit: &ReportedCommit| {
        let reads = commit.reads.iter().map(|span| span.bytes().len());
        let writes =
            commit.writes.iter().map(|w| w.key.len() + w.content.value().map_or(0, |v| v.len()));
        reads
            .chain(writes)
            .chain([commit.precedes.bytes()])
            .map(|bytes| bytes + BOOKKEEPING_BYTES)
            .sum::<usize>()
    };
    report.commits.iter().map(commit).sum::<usize>()
        + 16 * report.rejected.len()
        + 2 * BOOKKEEPING_BYTES
}
