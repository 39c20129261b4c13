//! Shards into events, with every commit told once however often it was aired.

use std::ops::Range;

use bdisk_wire::air::{Message, Notice, Page, Report, ReportedCommit, Value};
use bdisk_wire::block::{Lane, Shard, Unpacker};
use bdisk_wire::{Blob, CommitId, Lineage, Position};
use rangemap::RangeSet;
use serde::Serialize;

/// Past this many open gaps, the oldest is taken to be for good.
const OPEN_GAPS: usize = 4096;
const LISTED_GAPS: usize = 10;

/// One thing that the server said.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// The database was restored, or went back to an older copy: positions and timestamps start anew.
    Restored,
    /// A report with commits in it, of which at least one is new. Its verdicts follow.
    Report,
    /// A report without commits.
    Heartbeat,
    /// A commit, and its place in commit order.
    Accepted(Position, ReportedCommit),
    /// A commit that failed validation.
    Rejected(CommitId),
    /// A page.
    Page(Page),
    /// A large value, and the lane that carried it.
    Value(Value, Lane),
    /// What the server says of its disks.
    Notice(Notice),
}

impl Event {
    /// The keys whose values this event airs from the carousel. A key that a page only names is not among them.
    pub fn airings(&self) -> impl Iterator<Item = &Blob> {
        let (rows, large) = match self {
            Self::Page(page) => (&page.rows[..], None),
            Self::Value(value, Lane::Pages) => (&[][..], Some(&value.key)),
            _ => (&[][..], None),
        };
        rows.iter().filter(|row| row.value.is_some()).map(|row| &row.key).chain(large)
    }
}

/// The commits that did not come in their turn.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Gaps {
    /// Commits that a repeat brought.
    pub recovered: u64,
    /// Commits that were made during the trace and are not in it.
    pub missing: u64,
    /// The first and last report number of the first few runs of those.
    pub first_missing: Vec<(u64, u64)>,
}

impl Gaps {
    fn give_up(&mut self, gap: &Range<u64>) {
        self.missing = self.missing.saturating_add(gap.end - gap.start);
        if self.first_missing.len() < LISTED_GAPS {
            self.first_missing.push((gap.start + 1, gap.end));
        }
    }
}

/// Repairs and unpacks the shards of one database.
#[derive(Default)]
pub struct Decoder {
    unpacker: Unpacker,
    epoch: Option<u64>,
    lineage: Option<Lineage>,
    /// The furthest position that a report has spoken of.
    reached: Option<u64>,
    /// For each commit up to there that has not been heard, the position before it.
    unheard: RangeSet<u64>,
    gaps: Gaps,
}

impl Decoder {
    /// The events that a shard completes.
    pub fn push(&mut self, shard: &Shard) -> Vec<Event> {
        let (mut messages, mut events) = (Vec::new(), Vec::new());
        let header = &shard.header;
        if self.unpacker.push(shard, &mut messages).is_err() && messages.is_empty() {
            return events;
        }
        if self.epoch.replace(header.epoch).is_some_and(|epoch| epoch != header.epoch) {
            self.start_over(&mut events);
        }
        for message in messages {
            match message {
                Message::Report(report) => self.report(report, header.lane, &mut events),
                Message::Page(page) => events.push(Event::Page(page)),
                Message::Value(value) => events.push(Event::Value(value, header.lane)),
                Message::Notice(notice) => events.push(Event::Notice(notice)),
                Message::Intervals(_) | Message::Window(_) => {}
            }
        }
        events
    }

    fn start_over(&mut self, events: &mut Vec<Event>) {
        self.gaps = self.gaps();
        (self.lineage, self.reached, self.unheard) = (None, None, RangeSet::new());
        events.push(Event::Restored);
    }

    /// A store that went back within its epoch uses report numbers again, which would look like repeats.
    fn follow_lineage(&mut self, lineage: Lineage, events: &mut Vec<Event>) {
        if let (Some(earlier), Some(reached)) = (&self.lineage, self.reached)
            && lineage.continues(earlier, Position(reached)) == Some(false)
        {
            self.start_over(events);
        }
        self.lineage = Some(lineage);
    }

    fn report(&mut self, mut report: Report, lane: Lane, events: &mut Vec<Event>) {
        if let Some(lineage) = report.lineage.take().filter(|_| lane == Lane::Reports) {
            self.follow_lineage(lineage, events);
        }
        let covered = report.previous().0..report.stamp.position.0;
        // Repeats at the start of a trace are of reports from before it, and must not open a gap.
        if self.reached.is_none() && lane == Lane::Repeats {
            return;
        }
        self.reach(&covered);
        if covered.is_empty() {
            events.push(Event::Heartbeat);
        } else if self.unheard.overlaps(&covered) {
            events.push(Event::Report);
            for (before, commit) in covered.clone().zip(report.commits) {
                if self.unheard.contains(&before) {
                    self.gaps.recovered += u64::from(lane == Lane::Repeats);
                    events.push(Event::Accepted(Position(before).next(), commit));
                }
            }
            self.unheard.remove(covered);
        } else {
            return;
        }
        events.extend(report.rejected.into_iter().map(Event::Rejected));
        while self.unheard.len() > OPEN_GAPS
            && let Some(oldest) = self.unheard.first().cloned()
        {
            self.gaps.give_up(&oldest);
            self.unheard.remove(oldest);
        }
    }

    fn reach(&mut self, covered: &Range<u64>) {
        let reached = self.reached.get_or_insert(covered.start);
        if *reached < covered.end {
            self.unheard.insert(*reached..covered.end);
            *reached = covered.end;
        }
    }

    /// The gaps, if the trace ends here.
    pub fn gaps(&self) -> Gaps {
        let mut gaps = self.gaps.clone();
        self.unheard.iter().for_each(|gap| gaps.give_up(gap));
        gaps
    }

    /// How many lost datagrams repair has rebuilt.
    pub fn rebuilt_datagrams(&self) -> u64 {
        self.unpacker.rebuilt_shards()
    }
}
